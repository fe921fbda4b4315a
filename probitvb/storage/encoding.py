"""How a file without rows holds what the formula learnt from them: levels, knots and scaling.

On loading, the formula is parsed again, and each of its parts takes over its saved state in place
of learning from rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Column, match_levels
from ..data.table import Header, Table
from ..design.groups import Grouping, GroupTerm
from ..design.matrix import MatrixSpec
from ..design.options import DataOptions
from ..design.predictors import Predictors
from ..design.spec import Spec, grouping_variables
from ..design.tally import Tally
from ..design.training import Training
from ..errors import DataError, ProbitVBError
from ..formula import terms as algebra
from ..formula.encoder import Encoder
from ..formula.expressions.expression import Expression
from ..formula.factors import Factor, restore_factor
from ..formula.learn import Kept
from ..formula.parse import Parsed, parse
from ..formula.response import Response
from ..utils.notes import collecting
from ..utils.types import Array
from .absent import ABSENT, Landmarks, TrainingWithoutRows
from .labels import storable
from .rows import TOLERANCE

_LANDMARKS = np.linspace(-1.5, 1.5, 7)  # in sds from a continuous variable's mean
_COMPARED_ROWS = 200  # on which a restored encoding is compared with the fit's before it is saved
_OPTIONAL_ARRAYS = ("weights", "clusters", "strata")  # whether a Training has each is kept


def encoding_content(training: Training) -> dict[str, Any]:
    """Return what a file holds in place of the training rows."""
    spec, response = training.spec, training.response
    schema = {name: _public_form(training, name) for name in spec.schema}
    landmarks = {
        name: _landmarks(training, name)
        for name, column in schema.items()
        if name not in spec.groupings and (column.numeric or column.levels)
    }
    return {
        "response": {
            "name": response.name,
            "levels": storable(response.levels),
            "of_counts": response.trials is not None,
        },
        "arrays": [name for name in _OPTIONAL_ARRAYS if getattr(training, name) is not None],
        "tally": training.tally._asdict(),
        "observations": training.observations,
        "dropped": training.dropped,
        "schema": _columns_content(schema),
        "landmarks": _columns_content(landmarks),
        "expressions": [_expression_state(expression) for expression in training.expressions],
        "population": _predictors_content(spec),
        "groups": [
            {
                "position": term.position,
                "levels": _columns_content(term.grouping.one_row_of_each_level()),
                **_predictors_content(term.predictors),
            }
            for term in spec.groups
        ],
        "probes": _probes(spec, landmarks),
    }


def _public_form(training: Training, name: str) -> Column:
    """Return a variable's kind and levels, without levels that would list people or free text.

    A grouping's levels are kept with its term, and those of rows that were dropped are not needed.
    """
    spec, column = training.spec, training.spec.schema[name]
    if column.numeric:
        return column
    users = [f.source.expression for f in _all_factors(spec) if name in f.source.variables]
    is_hashed = all(expression and expression.function == "hashed" for expression in users)
    is_free_text = column.kind == "text" and 2 * len(column.levels) > training.tally.rows
    if is_hashed or (is_free_text and None not in users):
        return Column(column.kind, column.values)
    if column.kind == "text" and training.has_rows:
        return Column("text", column.values, training.outline.column(name).labelled().levels)
    return column


def _all_factors(spec: Spec) -> list[Factor]:
    return [*spec.factors, *spec.encoder.offsets]


def _landmarks(training: Training, name: str) -> Column:
    """Return a discrete variable's distinct values, or points about a continuous one's mean."""
    column = training.outline.column(name)
    if not training.has_rows:
        return column
    distinct = column.take(np.unique(column.values, return_index=True)[1])
    if not column.numeric:
        return distinct.labelled() if column.kind == "text" else distinct
    own_levels = (f.levels for f in training.spec.factors if f.source.variables == (name,))
    if len(distinct.values) <= 2 or any(
        len(levels) >= len(distinct.values)
        and np.all(match_levels(distinct.labelled().levels, levels) >= 0)
        for levels in own_levels
    ):
        return distinct
    return Column("number", column.values.mean() + column.values.std() * _LANDMARKS)


def _columns_content(columns: Mapping[str, Column]) -> dict[str, list]:
    return {name: [c.kind, c.values.tolist(), storable(c.levels)] for name, c in columns.items()}


def _restore_columns(saved: Mapping[str, list]) -> dict[str, Column]:
    return {name: Column(kind, np.array(v), levels) for name, (kind, v, levels) in saved.items()}


def _with_storable_labels(state: Any) -> Any:
    """Return some learnt state with each level in a form that a file can hold."""
    if isinstance(state, dict):
        return {
            key: type(value)(map(storable, value))
            if key == "levels" and isinstance(value, list | tuple)
            else _with_storable_labels(value)
            for key, value in state.items()
        }
    return state


def _expression_state(expression: Expression) -> dict:
    return _with_storable_labels(expression.state())


def _predictors_content(predictors: Predictors) -> dict[str, Any]:
    encoder = predictors.encoder
    return {
        "factors": [_with_storable_labels(f.state()) for f in (*encoder.factors, *encoder.offsets)],
        "names": encoder.names,
        "column": encoder.column,
        "scaling": predictors.state(),
    }


def _probe(factor: Factor, landmarks: Mapping[str, Column], point: int) -> list[float]:
    """Return a factor's values at one made-up row, which has a landmark of each variable."""
    row = {
        name: landmarks[name].take(np.array([point + k]) % len(landmarks[name].values))
        for k, name in enumerate(factor.source.variables)
    }
    with collecting():
        return np.ravel(factor.values(Table(row, pd.RangeIndex(1)))).tolist()


def _probes(spec: Spec, landmarks: Mapping[str, Column]) -> list[list]:
    """Return values of the factors that call the user's code, by which to tell if it changes."""
    probes = []
    for position, factor in enumerate(_all_factors(spec)):
        expression = factor.source.expression
        if expression and expression.context and landmarks.keys() >= set(expression.variables):
            for point in range(len(_LANDMARKS)):
                with suppress(ProbitVBError):  # a made-up value may be outside its domain
                    probes.append([position, point, _probe(factor, landmarks, point)])
    return probes


def restore_training(saved: dict[str, Any], context: Mapping[str, Any]) -> Training:
    """Return the training of a file that has no rows."""
    content, options = saved["encoding"], DataOptions(**saved["options"])
    schema, response = _restore_columns(content["schema"]), content["response"]
    parsed = None
    if saved["formula"] is None:
        intercept = next((k for k, name in enumerate(saved["header"]) if name not in schema), None)
        spec: Spec = MatrixSpec(saved["header"], intercept, options)
        spec.schema = schema
    else:
        header = Header(pd.DataFrame(columns=saved["header"]))
        with collecting():  # its warnings were given when the model was fitted
            parsed = parse(saved["formula"], header, context, -1, options.edition, options.columns)
        spec = _restore_spec(parsed, content, schema, options)
    spec.restore(content["population"]["scaling"])
    of_counts = ABSENT if response["of_counts"] else None
    return TrainingWithoutRows(
        spec,
        ABSENT,
        Response(response["name"], ABSENT, response["levels"], of_counts, of_counts),
        Landmarks(_restore_columns(content["landmarks"])),
        Kept(ABSENT, saved["gaps"]),
        options=options,
        formula=saved["formula"],
        table=ABSENT,
        header=saved["header"],
        context=parsed.context if parsed else {},
        expressions=tuple(parsed.expressions) if parsed else (),
        saved_tally=Tally(**content["tally"]),
        saved_observations=content["observations"],
        saved_dropped=content["dropped"],
        **dict.fromkeys(content["arrays"], ABSENT),
    )


def _restore_spec(
    parsed: Parsed, content: dict[str, Any], schema: dict[str, Column], options: DataOptions
) -> Spec:
    for expression, state in zip(parsed.expressions, content["expressions"], strict=True):
        expression.restore(state)
    # The cutpoints of an ordered outcome are intercepts, whether or not the formula has one.
    terms = algebra.union(algebra.INTERCEPT, parsed.terms) if options.ordered else parsed.terms
    encoder = _restore_encoder(parsed, terms, content["population"])
    spec = Spec(encoder, schema, options.standardize, parsed.edition)
    groups = []
    for saved in content["groups"]:
        group = parsed.groups[saved["position"]]
        encoder = _restore_encoder(group.effects, group.effects.terms, saved)
        predictors = Predictors(encoder, options.standardize, group.effects.edition)
        predictors.restore(saved["scaling"])
        columns = _restore_columns(saved["levels"])
        levels = Table(columns, pd.RangeIndex(len(columns[group.by[0]].values)))
        groups.append(GroupTerm(Grouping(group.by, levels), predictors, saved["position"]))
    spec.groups, spec.groupings = tuple(groups), grouping_variables(parsed)
    return spec


def _restore_encoder(parsed: Parsed, terms: Array, saved: dict[str, Any]) -> Encoder:
    sources, count = [*parsed.sources, *parsed.offsets], len(parsed.sources)
    factors = [restore_factor(*pair) for pair in zip(sources, saved["factors"], strict=True)]
    encoder = Encoder(factors[:count], terms, factors[count:], column=saved["column"])
    if encoder.names != saved["names"]:
        raise DataError("The saved formula does not give the coefficients that it gave at the fit.")
    return encoder


def same_functions(training: Training, saved: dict[str, Any]) -> bool:
    """Whether the user's code that the formula calls gives what it gave when it was saved."""
    factors, content = _all_factors(training.spec), saved["encoding"]
    landmarks = _restore_columns(content["landmarks"])
    return all(
        _close(_probe(factors[position], landmarks, point), values)
        for position, point, values in content["probes"]
    )


def same_encoding(restored: Training, original: Training) -> bool:
    """Whether two trainings encode some of the original's rows alike."""
    if not original.has_rows:
        return True
    outline, schema = original.outline, original.spec.schema
    count = len(outline.column(next(iter(schema))).values) if schema else 1
    table = outline.take(slice(None, None, 1 + count // _COMPARED_ROWS))

    def numbers(spec: Spec) -> Array:
        with collecting():
            rows = spec.encoded(table.replace(spec.conformed(table.only(schema)).columns))
        memberships = (part for membership in rows.groups for part in membership)
        return np.column_stack([rows.design.dense(), rows.offset, *memberships])

    return _close(numbers(restored.spec), numbers(original.spec))


def _close(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, TOLERANCE, TOLERANCE)
