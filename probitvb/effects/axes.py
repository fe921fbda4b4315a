"""The arguments that lay out a table of averages: `by=`, `at=`, and the values to compare."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..data.columns import Column, row_label
from ..data.containers import Frame
from ..data.labels import combined, occurring, read_labels
from ..data.table import read_argument
from ..design.outcomes import shown
from ..errors import DataError, OptionError
from ..results.targets import Groups, read_cell_values
from ..utils.phrases import listing, suggestion
from ..utils.types import Array, Level
from .counterfactuals import Setting
from .populations import Population
from .variables import Scenarios, Variable

MOST_AVERAGES = 10_000  # in one table; more is a continuous variable by mistake

Subgroups: TypeAlias = str | pd.Series | Sequence[str | pd.Series] | None
Values: TypeAlias = Level | Sequence[Level] | Array | None
Grid: TypeAlias = Mapping[str, Values] | pd.DataFrame | None


class Axis(NamedTuple):
    """Some levels of a table's index, as for its subgroups, and what each label stands for."""

    names: list[str]
    keys: list[tuple[Hashable, ...]]
    items: list[Any]


def table_index(axes: Sequence[Axis]) -> pd.Index:
    """Label a table that has a row for each combination of these axes' keys."""
    names = [name for axis in axes for name in axis.names]
    keys = [sum(parts, ()) for parts in itertools.product(*(axis.keys for axis in axes))]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(keys, names=names)
    return pd.Index([key[0] for key in keys], name=names[0]) if names else pd.Index(["overall"])


def label_axis(name: str, labels: Sequence[Hashable]) -> Axis:
    """Return an axis of these labels. Without any, it adds no level to the index."""
    return Axis([name], [(k,) for k in labels], list(labels)) if labels else Axis([], [()], [None])


def require_few(count: int) -> None:
    if count > MOST_AVERAGES:
        raise OptionError(
            f"by= and at= ask for {count:,} averages, and at most {MOST_AVERAGES:,} are made. Give "
            "a continuous variable a few values with at=, or cut it: by=pd.qcut(data['x'], 4)."
        )


def _is_series(item: Any) -> bool:
    """Whether an item of `by=` is a series of pandas, polars or Dask, and not a name."""
    return hasattr(item, "name") and hasattr(item, "dtype")


def _training_labels(scenarios: Scenarios, item: Any) -> Column:
    """Read one item of `by=` for the cells of the fit."""
    training, schema = scenarios.training, scenarios.spec.schema
    if _is_series(item):
        return read_cell_values(training, item)
    if isinstance(item, Hashable) and str(item) in schema:
        return scenarios.variable(item).column
    misspelt = isinstance(item, str) and item not in training.header
    raise OptionError(
        f"by= takes variables of the model ({listing(schema)}), or for any other column a Series "
        f"with the data's index, as in by=data['site']; not {item!r:.60}."
        + (suggestion(str(item), schema) if misspelt else "")
    )


def _new_labels(frame: Frame, used: Array, name: str, item: Any) -> Column:
    """Read one item of `by=` for the `used` rows of new data."""
    if not (_is_series(item) or isinstance(item, Hashable)):
        raise OptionError(f"by= takes columns of newdata, or a Series; not {item!r:.60}.")
    column = read_argument("by", item if _is_series(item) else name, frame, read_labels).take(used)
    if (missing := column.missing()).any():
        raise DataError(
            f"by= has no value of {name!r} for row "
            f"{row_label(frame.index[used], int(missing.argmax()))} of newdata. Fill in its "
            "missing values, with a label such as 'unknown'."
        )
    return column


def read_subgroups(population: Population, by: Subgroups, newdata: Frame | None) -> Axis:
    """Read `by=`. The items are the positions in the population of each subgroup that occurs."""
    columns, used = {}, population.source.used
    for item in by if isinstance(by, list | tuple) else [] if by is None else [by]:
        name = getattr(item, "name", item)
        name = "subgroup" if name in (None, "") else str(name)
        if newdata is None or used is None:
            column = _training_labels(population.scenarios, item).take(population.cells)
        else:
            column = _new_labels(newdata, used, name, item)
        if name in columns:
            raise OptionError(f"by= has {name!r} twice.")
        columns[name] = occurring(column)
    if not columns:
        return Axis([], [()], [slice(None)])
    codes = combined([column.values for column in columns.values()], sort=True)
    require_few(int(codes.max()) + 1)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    keys = [tuple(column.cell(rows[0]) for column in columns.values()) for rows in members]
    return Axis(list(columns), keys, list(members))


def _read_values(scenarios: Scenarios, name: str, values: Any) -> Column:
    listed = list(values) if is_list_like(values) else [values]
    if not listed or isinstance(values, Mapping | pd.DataFrame) or any(map(is_list_like, listed)):
        raise OptionError(f"Give {name!r} one value or a list of values, not {values!r:.60}.")
    return scenarios.read_values(name, listed)


def _label(column: Column) -> Hashable:
    """Return a column's one value, which may lie between those of a column of whole numbers."""
    cell = column.cell(0)
    return float(column.values[0]) if column.numeric and cell != column.values[0] else cell


def read_grid(scenarios: Scenarios, at: Grid, groups: Groups) -> Axis:
    """Read `at=`. The items are each combination of a mapping's values, or each row of a frame."""
    if at is None:
        return Axis([], [()], [{}])
    if not isinstance(at, Mapping | pd.Series | pd.DataFrame):
        raise OptionError(
            f"at= must give variables their values, as in at={{'age': [30, 50]}}; not {at!r:.60}. "
            "For effects at the means, use get_margeff(at='mean')."
        )
    names = [scenarios.require_predictor(name, groups).name for name, _ in at.items()]
    columns = [_read_values(scenarios, k, v) for k, (_, v) in zip(names, at.items(), strict=True)]
    sizes = [len(column.values) for column in columns]
    if isinstance(at, pd.DataFrame):
        points = [(row,) * len(names) for row in range(len(at))]
    else:
        require_few(int(np.prod(sizes, dtype=float)))
        points = list(itertools.product(*map(range, sizes)))
    rows = [[c.take(slice(k, k + 1)) for c, k in zip(columns, p, strict=True)] for p in points]
    keys = [tuple(map(_label, row)) for row in rows]
    return Axis(names, keys, [dict(zip(names, row, strict=True)) for row in rows])


def read_compared(scenarios: Scenarios, variable: Variable, values: Values) -> dict[str, Setting]:
    """Read what a variable is set to, by label. The others are compared with the first."""
    name, states = variable.name, variable.states
    if states is None and not is_list_like(values):
        step = 1 if values is None else values
        is_number = isinstance(step, numbers.Real) and not isinstance(step, bool)
        if not (is_number and 0 < abs(step) < np.inf):  # type: ignore[arg-type]
            raise OptionError(
                f"values= for the number {name!r} must be an amount to add, or two values to "
                f"compare, as in (30, 50); not {values!r:.60}."
            )
        amount = float(step)  # type: ignore[arg-type]
        label = f"({name} {'+' if amount > 0 else '-'} {shown(abs(amount))})"
        # Settings that are compared must name the same variables, to be drawn jointly.
        return {name: Setting(added={name: 0.0}), label: Setting(added={name: amount})}
    if isinstance(values, set | frozenset):
        raise OptionError("values= needs an order, with the reference first: use a list.")
    column = states if values is None else _read_values(scenarios, name, values)
    assert column is not None
    rows = [column.take(slice(k, k + 1)) for k in range(len(column.values))]
    if values is not None and len(rows) == 1 and states is not None:
        rows.insert(0, states.take(slice(1)))
    settings = {shown(_label(row)): Setting({name: row}) for row in rows}
    if len(settings) < max(len(rows), 2):
        raise OptionError(
            f"A comparison needs different values of {name!r}, the reference first, but has "
            f"{listing(map(_label, rows))}."
        )
    return settings
