"""Average probabilities, overall, in subgroups or on a grid; and comparisons of two of them."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..data.columns import Column
from ..data.labels import combined, occurring
from ..errors import DataWarning, OptionError
from ..results.fit import Fit
from ..results.targets import given_subgroups, shown
from ..utils.arguments import require_choice
from ..utils.notes import collecting, warn
from ..utils.phrases import listing, suggestion
from ..utils.types import Array, Level, Seed
from .counterfactuals import Setting
from .estimation import estimate
from .parameters import Parameters
from .populations import Population
from .quantities import (
    Quantities,
    are_vague,
    log_risks,
    of_outcomes,
    ratio_sds,
    ratio_table,
    summarized,
)
from .subsampling import FEW_ROWS, Estimand, Job
from .variables import Scenarios, Variable

_MOST_CELLS = 10_000  # subgroups × points of the grid; more is a continuous variable by mistake

Subgroups: TypeAlias = str | pd.Series | Sequence[str | pd.Series] | None
Values: TypeAlias = Level | Sequence[Level] | Array | None
Grid: TypeAlias = Mapping[str, Values] | pd.DataFrame | None
Key = tuple[Hashable, ...]  # a part of a row's label


@dataclass(frozen=True)
class Averaged:
    """A table's worth of averages or comparisons. Those of ratios are held as logarithms."""

    index: pd.Index
    quantities: Quantities
    comparison: str | None = None
    notes: Sequence[str] = ()
    ratio_sd: Array | None = None

    def table(self, q: Array) -> Array:
        """The estimates, their sds, and their quantiles at `q`."""
        found = self.quantities
        if self.ratio_sd is None:
            bounds = np.clip(found.quantiles(q), -1 if self.comparison else 0, 1)
            return np.column_stack([found.mean, found.sd, bounds])
        return ratio_table(found, self.ratio_sd, q)


def vague_ratio_note(which: str) -> str:
    return (
        f"The data hardly bound the ratio for {which}: one of its probabilities may be almost 0 or "
        "1. If a level has only one outcome, the prior sets the ratio. Report the difference, or "
        "only the ratio's bound that is nearer to 1."
    )


class _Axis(NamedTuple):
    """The subgroups, the points of a grid, or the contrasts: some levels of the table's index."""

    names: list[str]
    keys: list[Key]
    items: list[Any]


def _subgroups(scenarios: Scenarios, by: Subgroups) -> _Axis:
    """The cells of each combination that occurs, in the order of the variables' levels."""
    training, schema, columns = scenarios.training, scenarios.spec.schema, {}
    for item in by if isinstance(by, list | tuple) else [] if by is None else [by]:
        if isinstance(item, pd.Series):
            name = "subgroup" if item.name is None else str(item.name)
            column = given_subgroups(training, item)
        elif isinstance(item, Hashable) and str(item) in schema:
            name, column = str(item), scenarios.variable(item).column
        else:
            known = isinstance(item, str) and item not in training.header
            hint = suggestion(str(item), schema) if known else ""
            raise OptionError(
                f"by= takes variables of the model ({listing(schema)}), or for any other column a "
                f"Series with the data's index, as in by=data['site']; not {item!r:.60}.{hint}"
            )
        if name in columns:
            raise OptionError(f"by= has {name!r} twice.")
        columns[name] = occurring(column)
    if not columns:
        return _Axis([], [()], [None])
    codes = combined([column.values for column in columns.values()], sort=True)
    _require_few(int(codes.max()) + 1)
    cells = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    keys = [tuple(column.cell(own[0]) for column in columns.values()) for own in cells]
    return _Axis(list(columns), keys, list(cells))


def _require_few(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise OptionError(
            f"by= and at= ask for {cells:,} averages, and at most {_MOST_CELLS:,} are made. Give "
            "a continuous variable a few values with at=, or cut it: by=pd.qcut(data['x'], 4)."
        )


def _values(scenarios: Scenarios, name: str, values: Any) -> Column:
    listed = list(values) if is_list_like(values) else [values]
    if not listed or isinstance(values, Mapping | pd.DataFrame) or any(map(is_list_like, listed)):
        raise OptionError(f"Give {name!r} one value or a list of values, not {values!r:.60}.")
    return scenarios.given(name, listed)


def _first(column: Column) -> Hashable:
    """A given value, which may lie between those of a column of whole numbers."""
    cell = column.cell(0)
    return float(column.values[0]) if column.numeric and cell != column.values[0] else cell


def _grid(scenarios: Scenarios, at: Grid) -> _Axis:
    """Every combination of a mapping's values, or the rows of a frame."""
    if at is None:
        return _Axis([], [()], [{}])
    if not isinstance(at, Mapping | pd.Series | pd.DataFrame):
        raise OptionError(
            f"at= must give variables their values, as in at={{'age': [30, 50]}}; not {at!r:.60}. "
            "For effects at the means, use get_margeff(at='mean')."
        )
    names = [scenarios.require_predictor(name).name for name, _ in at.items()]
    columns = [_values(scenarios, k, v) for k, (_, v) in zip(names, at.items(), strict=True)]
    sizes = [len(column.values) for column in columns]
    if isinstance(at, pd.DataFrame):
        points = [(row,) * len(names) for row in range(len(at))]
    else:
        _require_few(int(np.prod(sizes, dtype=float)))
        points = list(itertools.product(*map(range, sizes)))
    rows = [[c.take(slice(k, k + 1)) for c, k in zip(columns, p, strict=True)] for p in points]
    keys = [tuple(map(_first, row)) for row in rows]
    return _Axis(names, keys, [dict(zip(names, row, strict=True)) for row in rows])


def _states(scenarios: Scenarios, variable: Variable, values: Values) -> dict[str, Setting]:
    """What the variable is set to, by label; the others are compared with the first."""
    name, states = variable.name, variable.states
    if states is None and not is_list_like(values):
        step = 1 if values is None else values
        if (
            isinstance(step, bool)
            or not isinstance(step, numbers.Real)
            or not 0 < abs(step) < np.inf
        ):
            raise OptionError(
                f"values= for the number {name!r} must be an amount to add, or two values to "
                f"compare, as in (30, 50); not {values!r:.60}."
            )
        label = f"({name} {'+' if step > 0 else '-'} {shown(abs(float(step)))})"
        # Settings that are compared must name the same variables, to be drawn jointly.
        return {name: Setting(added={name: 0.0}), label: Setting(added={name: float(step)})}
    if isinstance(values, set | frozenset):
        raise OptionError("values= needs an order, with the reference first: use a list.")
    given = states if values is None else _values(scenarios, name, values)
    assert given is not None
    rows = [given.take(slice(k, k + 1)) for k in range(len(given.values))]
    if values is not None and len(rows) == 1 and states is not None:
        rows.insert(0, states.take(slice(1)))
    found = {shown(_first(row)): Setting({name: row}) for row in rows}
    if len(found) < max(len(rows), 2):
        raise OptionError(
            f"A comparison needs different values of {name!r}, the reference first, but has "
            f"{listing(map(_first, rows))}."
        )
    return found


def _probability(averages: Array, draws: Parameters) -> Array:
    return of_outcomes(averages[0], 1.0)


def _compared(comparison: str, averages: Array, draws: Parameters) -> Array:
    if comparison == "difference":
        return of_outcomes(averages[1] - averages[0], 0.0)
    logs = log_risks(averages, odds=comparison == "odds_ratio")
    return logs[1] - logs[0]


def _jobs(
    scenarios: Scenarios,
    axes: tuple[_Axis, _Axis, _Axis],
    value: Callable[[Array, Parameters], Array],
    outcomes: int,
    below: bool,
) -> list[Job]:
    """One for each subgroup. A contrast is a list of settings, to which the grid adds its own."""
    subgroups, grid, contrasts = axes
    scenes = []
    for point in grid.items:
        own = {s: replace(s, values={**point, **s.values}) for c in contrasts.items for s in c}
        scenes += [[own[setting] for setting in contrast] for contrast in contrasts.items]
    jobs, positions = [], itertools.count(0, outcomes)
    for cells in subgroups.items:
        population = Population.of(scenarios, cells)
        if len(population) > FEW_ROWS and not population.wide:
            population = population.holding(scenes[0][0].values)
        estimands = [
            Estimand(some, value, next(positions) + np.arange(outcomes)) for some in scenes
        ]
        jobs.append(Job(population.distinct(), estimands, below))
    return jobs


def _index(axes: Sequence[_Axis]) -> pd.Index:
    names = [name for axis in axes for name in axis.names]
    keys = [sum(parts, ()) for parts in itertools.product(*(axis.keys for axis in axes))]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(keys, names=names)
    return pd.Index([key[0] for key in keys], name=names[0]) if names else pd.Index(["overall"])


def _averaged(
    fit: Fit,
    scenarios: Scenarios,
    axes: tuple[_Axis, _Axis, _Axis],
    comparison: str | None,
    size: int | None,
    seed: Seed,
) -> Averaged:
    subgroups, grid, _ = axes
    if both := [name for name in subgroups.names if name in grid.names]:
        raise OptionError(
            f"{both[0]!r} is in both by= and at=. by= averages over the rows that have each value, "
            "and at= gives each value to all the rows. Choose one."
        )
    _require_few(len(subgroups.keys) * len(grid.keys))
    categories, ratio = fit.outcome.axis, comparison not in (None, "difference")
    value = _probability if comparison is None else partial(_compared, comparison)
    jobs = _jobs(scenarios, axes, value, len(categories) or 1, ratio)
    with collecting(DataWarning) as heard:
        values, basis = estimate(fit, jobs, size, seed)
    notes = [note.message for note in heard] + [
        f"by={name!r} only chooses the rows. The averages are still over the whole population of "
        "groups, without each one's own effect; for that, average predict() or posterior_epred()."
        for name in subgroups.names
        if name in scenarios.spec.groupings
    ]
    outcome = _Axis([fit.training.response.name], [(level,) for level in categories], [])
    index = _index([*axes, outcome] if categories else axes)
    found = summarized(values, fit.posterior, basis)
    if ratio and (vague := index[are_vague(found)]).size:
        notes.append(vague_ratio_note(listing(vague.tolist(), 3)))
    for note in notes:
        warn("vague-ratio", note, DataWarning)
    return Averaged(index, found, comparison, notes, ratio_sds(values) if ratio else None)


def average_predictions(
    fit: Fit, by: Subgroups, at: Grid, size: int | None, seed: Seed
) -> Averaged:
    scenarios = Scenarios(fit.training)
    axes = _subgroups(scenarios, by), _grid(scenarios, at), _Axis([], [()], [[Setting()]])
    return _averaged(fit, scenarios, axes, None, size, seed)


def average_comparisons(
    fit: Fit,
    variable: str,
    values: Values,
    comparison: str,
    by: Subgroups,
    at: Grid,
    size: int | None,
    seed: Seed,
) -> Averaged:
    require_choice("comparison", comparison, ("difference", "ratio", "odds_ratio"))
    scenarios = Scenarios(fit.training)
    compared, grid = scenarios.require_predictor(variable), _grid(scenarios, at)
    if compared.name in grid.names:
        raise OptionError(
            f"{compared.name!r} is the variable that is compared, so at= cannot hold it. Give its "
            "values as the second argument."
        )
    (reference, first), *others = _states(scenarios, compared, values).items()
    sign = "-" if comparison == "difference" else "/"
    keys: list[Key] = [(f"{label} {sign} {reference}",) for label, _ in others]
    contrasts = _Axis(["contrast"], keys, [[first, setting] for _, setting in others])
    return _averaged(
        fit, scenarios, (_subgroups(scenarios, by), grid, contrasts), comparison, size, seed
    )
