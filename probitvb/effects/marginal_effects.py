"""Marginal effects on the probability: a slope or a discrete change for each variable."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import DataWarning, OptionError
from ..formula.factors import Categorical, Factor
from ..results.fit import Fit
from ..utils.arguments import require_choice
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array, Level, Seed
from .counterfactuals import Setting, is_step
from .estimation import estimate
from .parameters import Parameters
from .populations import Population
from .quantities import Quantities, of_outcomes, summarized
from .subsampling import FEW_ROWS, Estimand, Job
from .sums import Counterfactual, Slope
from .variables import Scenarios, Variable

_AT_ONCE = CACHED_BLOCK // 1000  # plain slopes in one estimand, at 1,000 draws or more of each


class Effects(NamedTuple):
    index: pd.Index
    quantities: Quantities
    where: str
    notes: list[str]


def _slope(averages: Array, draws: Parameters) -> Array:
    return of_outcomes(averages[0], 0.0)


def _jump(per: float, averages: Array, draws: Parameters) -> Array:
    return of_outcomes(averages[1] - averages[0], 0.0) / per


def _plain_slopes(columns: Array, rates: Array, averages: Array, draws: Parameters) -> Array:
    slopes = draws.scaled(columns, of_outcomes(averages[0], 0.0)) * rates[:, None, None]
    return slopes.reshape(-1, draws.size)


class _Plan:
    """The rows of the table of effects, and the jobs that fill them."""

    def __init__(self, population: Population, outcomes: int) -> None:
        self._population, self._scenarios = population, population.scenarios
        self._outcomes = outcomes
        self.labels: list[str] = []
        self.discrete: list[str] = []
        self.slopes: list[Slope] = []
        self._estimands: list[Estimand] = []
        self._own_jobs: list[Job] = []
        self._plain: list[tuple[int, float, Array]] = []
        steps: set[str] = set()
        for variable in map(self._scenarios.variable, list(self._scenarios.users)):
            if variable.states is not None:
                self.discrete.append(variable.name)
                self._add_discrete(variable)
                continue
            jumps = {factor.label: factor for factor in variable.factors if is_step(factor)}
            self._add_slope(variable, bool(jumps))
            for label in [label for label in jumps if label not in steps]:
                self._add_step(jumps[label])
            steps.update(jumps)

    def _rows(self, label: str) -> Array:
        self.labels.append(label)
        return (len(self.labels) - 1) * self._outcomes + np.arange(self._outcomes)

    def _estimand(
        self, label: str, scenes: list[Counterfactual], value: Callable[[Array, Parameters], Array]
    ) -> Estimand:
        return Estimand(scenes, value, self._rows(label))

    def _add_slope(self, variable: Variable, has_steps: bool) -> None:
        own, *others = self._scenarios.rewriters
        sole = own.sole_column(variable.name)
        if sole is not None and not any(other.uses(variable.name) for other in others):
            self._plain.append((*sole, self._rows(variable.name)))
            return
        flat = self._scenarios.is_flat(variable)
        if not (flat and has_steps):
            self.slopes.append(Slope(variable, "it acts only in jumps" if flat else ""))
            self._estimands.append(self._estimand(variable.name, [self.slopes[-1]], _slope))

    def _jumps(
        self, labels: list[str], settings: list[Setting], per: float = 1.0
    ) -> list[Estimand]:
        pairs = zip(labels, settings[1:], strict=True)
        return [self._estimand(k, [settings[0], other], partial(_jump, per)) for k, other in pairs]

    def _add_step(self, factor: Factor) -> None:
        """The jumps of a factor such as I(age > 40), which the slope in age passes over."""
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
        if estimands and dearer and len(population) > FEW_ROWS and not population.wide:
            self._own_jobs.append(Job(population.holding(settings[0].values).distinct(), estimands))
        else:
            self._estimands += estimands

    def jobs(self) -> list[Job]:
        """A plain main effect is its coefficient times an average density, which all share."""
        estimands, density = list(self._estimands), Slope(None)
        for span in spans(len(self._plain), _AT_ONCE):
            columns, rates, rows = map(np.array, zip(*self._plain[span], strict=True))
            estimands.append(
                Estimand([density], partial(_plain_slopes, columns, rates), rows.ravel())
            )
        shared = [Job(self._population.distinct(), estimands)] if estimands else []
        return shared + self._own_jobs


def marginal_effects(
    fit: Fit, at: str, atexog: Mapping[str, Level] | None, size: int | None, seed: Seed, dummy: bool
) -> Effects:
    require_choice("at", at, ("overall", "mean", "median"))
    scenarios = Scenarios(fit.training)
    if atexog is not None and not (
        isinstance(atexog, Mapping | pd.Series)
        and not any(is_list_like(v) for _, v in atexog.items())
    ):
        raise OptionError(
            "atexog must give one value for each variable, as in {'age': 40}. For several values, "
            "use avg_comparisons(variable, at=...)."
        )
    given = {} if atexog is None else dict(atexog.items())
    fixed = {scenarios.require_predictor(k).name: scenarios.given(k, v) for k, v in given.items()}
    rows = Population.of(scenarios) if at == "overall" else Population.typical(scenarios, at)
    categories = fit.outcome.axis
    plan = _Plan(rows.holding(fixed), len(categories) or 1)
    if not plan.labels:
        raise OptionError("The model has no predictor, so there is no effect to report.")
    values, basis = estimate(fit, plan.jobs(), size, seed)
    notes = [
        f"The effect of {slope.variable.name} is not defined: {slope.undefined}. Compare two of "
        "its values with avg_comparisons() instead."
        for slope in plan.slopes
        if slope.undefined and slope.variable is not None
    ]
    if plan.discrete and not dummy:
        notes.append(
            f"dummy=False changes nothing. The effects of {listing(plan.discrete)} are discrete "
            "changes, as with statsmodels' dummy=True, since a level has no slope."
        )
    for note in notes:
        warn("no-slope", note, DataWarning)
    index = fit.outcome.expand(pd.Index(plan.labels, name="variable" if categories else None))
    where = ", ".join([at, *(f"{name} = {value}" for name, value in given.items())])
    return Effects(index, summarized(values, fit.posterior, basis), where, notes)
