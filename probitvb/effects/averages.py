"""Average predictions, overall, in subgroups or on a grid; and comparisons of two of them.

An average prediction is Σ wᵢ P(y | xᵢ) over weighted rows, with some variables set in every row.
Epidemiologists call it standardization, and survey researchers poststratification.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import DataWarning, OptionError
from ..results.fit import Fit
from ..results.targets import Groups
from ..utils.arguments import require_choice
from ..utils.notes import Note, collecting, give
from ..utils.phrases import listing
from ..utils.types import Array, ColumnOrValues, Data, Seed
from .axes import (
    Axis,
    Grid,
    Subgroups,
    Values,
    label_axis,
    read_compared,
    read_grid,
    read_subgroups,
    require_few,
    table_index,
)
from .contrasts import COMPARISONS
from .counterfactuals import Setting
from .estimation import Request, estimate, make_request
from .measures import Measure, choose_measure
from .parameters import Parameters
from .populations import Population, choose_population, open_newdata
from .subsampling import Estimand, Job, can_subsample
from .tables import RATIO, Averaged, Recipe, Scale, vague_ratio_notes
from .variables import Scenarios


def prepared(population: Population, first: Setting) -> Population:
    """Make rows ready for settings like `first`, without changing any average under them.

    Rows that are held at its values are more often alike, and change in fewer columns.
    """
    if can_subsample(population):
        population = population.holding(first.values)
    return population.distinct()


def _value(measure: Measure, comparison: str | None, averages: Array, _: Parameters) -> Array:
    """Return a prediction, or the comparison of two, from the averages of its settings."""
    if comparison is None:
        return measure.levels(averages[0])
    if comparison == "difference":
        return measure.changes(averages[1] - averages[0])
    logs = measure.logs(averages, odds=comparison == "odds_ratio")
    return logs[1] - logs[0]


@dataclass(frozen=True, eq=False)
class _Layout:
    """The rows of a table of averages. Each item of `contrasts` is a list of settings."""

    fit: Fit
    subgroups: Axis
    grid: Axis
    contrasts: Axis
    measure: Measure
    comparison: str | None

    @property
    def _scale(self) -> Scale:
        low, high = self.measure.limits
        if self.comparison is None:
            return Scale((low, high))
        return Scale((low - high, high - low)) if self.comparison == "difference" else RATIO

    def _jobs(self, population: Population) -> list[Job]:
        """Return a job for each subgroup, in which the grid adds its values to each setting."""
        contrasts, pairs = self.contrasts.items, []
        for point in self.grid.items:
            moved = {s: replace(s, values={**point, **s.values}) for c in contrasts for s in c}
            pairs += [[moved[setting] for setting in contrast] for contrast in contrasts]
        value, count = partial(_value, self.measure, self.comparison), len(self.measure)
        jobs, starts = [], itertools.count(0, count)
        for rows in self.subgroups.items:
            estimands = [Estimand(pair, value, next(starts) + np.arange(count)) for pair in pairs]
            subgroup = prepared(population.take(rows), pairs[0][0])
            jobs.append(Job(subgroup, estimands, below=self._scale.logged))
        return jobs

    def __call__(self, request: Request) -> Averaged:
        fit, labels = self.fit, self.measure.labels
        with collecting(DataWarning) as notes:
            estimates = estimate(fit, self._jobs(request.population), request)
        categories = label_axis(fit.outcome.name, labels)
        index = table_index([self.subgroups, self.grid, self.contrasts, categories])
        notes += _group_notes(request.population, self.subgroups.names)
        if self._scale.logged and self.measure.name != "score":
            notes += vague_ratio_notes(index, estimates.values)
        recipe = Recipe(self, request)
        return Averaged(index, estimates, fit.posterior, self._scale, recipe, notes, len(labels))


def _group_notes(population: Population, subgroups: list[str]) -> list[Note]:
    """Say where the fitted effect of a group is not what an average uses."""
    groups, notes = population.groups, []
    for name in subgroups:
        if name in population.scenarios.spec.groupings and name not in groups.variables:
            message = (
                f"by={name!r} only chooses the rows. The averages are without each one's own "
                "effect; to use those, pass groups='known'."
            )
            notes.append(Note("group-effects-unused", message, DataWarning, name))
    for k in {groups.terms[k].factor: k for k in groups.levels}.values():
        term = groups.terms[k]
        if count := groups.levels[k] - len(term.levels):
            share = population.weights @ (population.source.codes[k] >= len(term.levels))
            message = (
                f"The fit did not see {count:,} of the levels of {term.factor} in newdata, with "
                f"{share:.0%} of the weight. Their effects are drawn from the population."
            )
            if none_known := population.source.codes[k].min() >= len(term.levels):
                message += f" It saw {listing(term.levels, 3)}: check that the labels agree."
            notes.append(Note("unseen-groups", message, DataWarning if none_known else None))
    return notes


def average_comparisons(
    fit: Fit,
    variable: str | None,
    values: Values = None,
    comparison: str | None = "difference",
    by: Subgroups = None,
    at: Grid = None,
    size: int | None = None,
    seed: Seed = 0,
    *,
    newdata: Data = None,
    weights: ColumnOrValues = None,
    groups: Groups = "new",
    outcome: str = "category",
) -> Averaged:
    """Compute what `avg_comparisons` reports; or, with no comparison, `avg_predictions`."""
    scenarios, measure = Scenarios(fit.training), choose_measure(fit.outcome, outcome)
    grid, contrasts = read_grid(scenarios, at, groups), Axis([], [()], [[Setting()]])
    if comparison is not None:
        _require_comparable(measure, comparison)
        compared = scenarios.require_predictor(variable, groups)
        if compared.name in grid.names:
            raise OptionError(
                f"{compared.name!r} is the variable that is compared, so at= cannot hold it. Give "
                "its values as the second argument."
            )
        (reference, first), *others = read_compared(scenarios, compared, values).items()
        sign = "-" if comparison == "difference" else "/"
        contrasts = label_axis("contrast", [f"{label} {sign} {reference}" for label, _ in others])
        contrasts = contrasts._replace(items=[[first, setting] for _, setting in others])
    frame, supplied = open_newdata(fit, newdata), {**grid.items[0], **contrasts.items[0][0].values}
    population = choose_population(fit, scenarios, groups, frame, weights, supplied)
    subgroups = read_subgroups(population, by, frame)
    if both := [name for name in subgroups.names if name in grid.names]:
        raise OptionError(
            f"{both[0]!r} is in both by= and at=. by= averages over the rows that have each value, "
            "and at= gives each value to all the rows. Choose one."
        )
    require_few(len(subgroups.keys) * len(grid.keys))
    layout = _Layout(fit, subgroups, grid, contrasts, measure, comparison)
    table = layout(make_request(population, size, seed))
    give(table.notes)
    return table


def _require_comparable(measure: Measure, comparison: str) -> None:
    require_choice("comparison", comparison, COMPARISONS)
    if measure.name == "score" and comparison == "odds_ratio":
        raise OptionError("A score has no odds. For odds ratios, use outcome='cumulative'.")
    if comparison == "ratio" and measure.limits[0] < 0:
        raise OptionError("The score can be negative, so its ratio means little. Use a difference.")
