"""Marginal effects on the probability: a slope or a discrete change for each variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import DataWarning, OptionError
from ..formula.factors import Categorical, Factor
from ..results.fit import Fit
from ..results.targets import Groups
from ..utils.arguments import require_choice
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.notes import Note, give
from ..utils.phrases import listing
from ..utils.types import Array, Level, Seed
from .counterfactuals import Setting, is_step
from .estimation import Request, estimate, make_request
from .measures import Measure, choose_measure
from .parameters import Parameters
from .populations import Population, choose_population
from .subsampling import Estimand, Job, can_subsample
from .sums import Slope
from .tables import Averaged, Recipe, Scale
from .variables import Scenarios, Variable

_AT_ONCE = CACHED_BLOCK // 1000  # plain slopes in one estimand, at 1,000 draws or more of each


def _slope(measure: Measure, averages: Array, draws: Parameters) -> Array:
    return measure.changes(averages[0])


def _jump(measure: Measure, units: float, averages: Array, draws: Parameters) -> Array:
    return measure.changes(averages[1] - averages[0]) / units


def _plain_slopes(
    measure: Measure, columns: Array, rates: Array, averages: Array, draws: Parameters
) -> Array:
    """Return the slopes of plain main effects: each one's coefficient times the average density."""
    slopes = draws.scaled(columns, measure.changes(averages[0])) * rates[:, None, None]
    return slopes.reshape(-1, draws.size)


class _Plan:
    """The rows of the table of effects, and the jobs that fill them."""

    def __init__(
        self, population: Population, measure: Measure, names: Sequence[str] | None
    ) -> None:
        self._population, self._scenarios = population, population.scenarios
        self._measure = measure
        self.labels: list[str] = []
        self.discrete: list[str] = []
        self.slopes: dict[Slope, int] = {}  # each with its first position in the table
        self._estimands: list[Estimand] = []
        self._factor_jobs: list[Job] = []
        self._plain: list[tuple[int, float, Array]] = []
        steps: set[str] = set()
        for variable in map(self._scenarios.variable, list(names or self._scenarios.users)):
            if variable.states is not None:
                self.discrete.append(variable.name)
                self._add_discrete(variable)
                continue
            jumps = {factor.label: factor for factor in variable.factors if is_step(factor)}
            self._add_slope(variable, bool(jumps))
            for label in [label for label in jumps if label not in steps]:
                self._add_step(jumps[label])
            steps.update(jumps)

    def _add_row(self, label: str) -> Array:
        """Add a label to the table, and return the positions of its numbers."""
        self.labels.append(label)
        return (len(self.labels) - 1) * len(self._measure) + np.arange(len(self._measure))

    def _add_slope(self, variable: Variable, has_steps: bool) -> None:
        main, *others = self._scenarios.rewriters
        sole = main.sole_column(variable.name)
        if sole is not None and not any(other.uses(variable.name) for other in others):
            self._plain.append((*sole, self._add_row(variable.name)))
            return
        flat = self._scenarios.is_flat(variable)
        if not (flat and has_steps):
            slope = Slope(variable.name, variable.span, "it acts only in jumps" if flat else "")
            rows = self._add_row(variable.name)
            self.slopes[slope] = rows[0]
            self._estimands.append(Estimand([slope], partial(_slope, self._measure), rows))

    def _jumps(
        self, labels: list[str], settings: list[Setting], units: float = 1.0
    ) -> list[Estimand]:
        """Add a row for the change from the first setting to each other, over so many units."""
        pairs, value = zip(labels, settings[1:], strict=True), partial(_jump, self._measure, units)
        return [Estimand([settings[0], other], value, self._add_row(k)) for k, other in pairs]

    def _add_step(self, factor: Factor) -> None:
        """Add the jumps of a factor such as I(age > 40), which the slope in age passes over."""
        codes, labels = [0, 1], [factor.label]
        if isinstance(factor, Categorical):
            codes = sorted(range(len(factor.levels)), key=lambda k: k != factor.reference)
            labels = [f"{factor.label}[T.{factor.levels[k]}]" for k in codes[1:]]
        self._estimands += self._jumps(labels, [Setting(steps={factor.label: k}) for k in codes])

    def _add_discrete(self, variable: Variable) -> None:
        name, states, population = variable.name, variable.states, self._population
        assert states is not None
        count = len(states.values)
        settings = [Setting({name: states.take(slice(k, k + 1))}) for k in range(count)]
        if variable.labelled:
            estimands = self._jumps(
                [f"{name}[T.{states.cell(k)}]" for k in range(1, count)], settings
            )
        else:
            estimands = self._jumps([name], settings, float(np.ptp(states.values)))
        # From the rows as they are, each level changes all the factor's columns. From rows that
        # are all at the reference it changes one, but those rows must first be encoded.
        dearer = count * count > len(self._scenarios.spec.encoder.index)
        if estimands and dearer and population.at == "overall" and can_subsample(population):
            self._factor_jobs.append(
                Job(population.holding(settings[0].values).distinct(), estimands)
            )
        else:
            self._estimands += estimands

    def jobs(self) -> list[Job]:
        """Return the jobs. All the plain main effects share one average density."""
        estimands, density = list(self._estimands), Slope()
        for span in spans(len(self._plain), _AT_ONCE):
            columns, rates, rows = map(np.array, zip(*self._plain[span], strict=True))
            value = partial(_plain_slopes, self._measure, columns, rates)
            estimands.append(Estimand([density], value, rows.ravel()))
        shared = [Job(self._population.distinct(), estimands)] if estimands else []
        return shared + self._factor_jobs


def _table(fit: Fit, dummy: bool, variables: Sequence[str] | None, request: Request) -> Averaged:
    plan = _Plan(request.population, choose_measure(fit.outcome), variables)
    if not plan.labels:
        raise OptionError("The model has no predictor, so there is no effect to report.")
    estimates, notes = estimate(fit, plan.jobs(), request), []
    for slope, row in plan.slopes.items():
        if np.isnan(estimates.values[row, 0]):  # a cluster's workers keep the cause to themselves
            message = (
                f"The effect of {slope.name} is not defined: "
                f"{slope.undefined or 'its slope is infinite in some row'}. Compare two of its "
                "values with avg_comparisons() instead."
            )
            notes.append(Note("no-slope", message, DataWarning, str(slope.name)))
    if plan.discrete and not dummy:
        message = (
            f"dummy=False changes nothing. The effects of {listing(plan.discrete)} are discrete "
            "changes, as with statsmodels' dummy=True, since a level has no slope."
        )
        notes.append(Note("dummy-ignored", message, DataWarning))
    index = fit.outcome.expand(pd.Index(plan.labels, name="variable" if fit.outcome.axis else None))
    recipe = Recipe(partial(_table, fit, dummy, variables), request)
    return Averaged(index, estimates, fit.posterior, Scale(), recipe, notes)


def marginal_effects(
    fit: Fit,
    at: str = "overall",
    atexog: Mapping[str, Level] | None = None,
    size: int | None = None,
    seed: Seed = 0,
    dummy: bool = True,
    groups: Groups = "new",
    variables: Sequence[str] | None = None,
) -> Averaged:
    """Compute what `get_margeff` reports, of all variables or some, and give its warnings."""
    require_choice("at", at, ("overall", "mean", "median"))
    scenarios, atexog = Scenarios(fit.training), {} if atexog is None else atexog
    if not isinstance(atexog, Mapping | pd.Series) or any(
        is_list_like(v) for _, v in atexog.items()
    ):
        raise OptionError(
            "atexog must give one value for each variable, as in {'age': 40}. For several values, "
            "use avg_comparisons(variable, at=...)."
        )
    fixed = {
        scenarios.require_predictor(name, groups).name: scenarios.read_values(name, value)
        for name, value in atexog.items()
    }
    population = choose_population(fit, scenarios, groups).holding(fixed)
    table = _table(fit, dummy, variables, make_request(replace(population, at=at), size, seed))
    give(table.notes)
    return table
