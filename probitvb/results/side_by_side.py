"""A variable's average probabilities together with their comparisons, so that they add up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array, Level
from ..design.changes import Setting
from ..design.populations import Population
from ..design.scenarios import Scenarios
from .averaging.estimate import estimate
from .averaging.outcomes import log_risks, of_outcomes
from .averaging.parameters import Parameters
from .averaging.quantities import are_vague, ratio_sds, ratio_table, summarized
from .averaging.thinning import FEW_ROWS, Estimand, Job
from .curves import shown_outcomes
from .fit import Fit
from .targets import shown


class SideBySide(NamedTuple):
    """The average probability at each value, and each later one against the first.

    The arrays are (values, outcomes, 4), of estimates, sds and bounds.
    """

    labels: list[str]
    probabilities: Array
    differences: Array
    ratios: Array
    vague: Array  # for each later value, whether the data hardly bound the last outcome's ratio

    def clearest(self, count: int) -> SideBySide:
        """With only the comparisons whose sign is clearest, for the last outcome."""
        estimates, sds = self.differences[:, -1, :2].T
        kept = np.sort(np.argsort(-np.abs(estimates) / np.maximum(sds, 1e-300))[:count])
        values = np.r_[0, kept + 1]
        labels = [self.labels[k] for k in values]
        return SideBySide(labels, self.probabilities[values], *(part[kept] for part in self[2:]))


def _all_three(averages: Array, draws: Parameters) -> Array:
    """The probabilities, the differences and the log ratios, one after another."""
    p, logs = of_outcomes(averages[:, : len(draws.cuts)], 1.0), log_risks(averages, odds=False)
    return np.concatenate([p, p[1:] - p[0], logs[1:] - logs[0]]).reshape(-1, draws.size)


def side_by_side(
    fit: Fit, scenarios: Scenarios, name: str, values: list[Level], q: Array
) -> SideBySide:
    """What `avg_predictions` and `avg_comparisons` give, from one set of rows and of draws."""
    given, k, outcomes = (
        scenarios.given(name, values),
        len(values),
        len(shown_outcomes(fit.training)),
    )
    settings = [Setting({name: given.take(slice(i, i + 1))}) for i in range(k)]
    population = Population.of(scenarios)
    if len(population) > FEW_ROWS and not population.wide:
        population = population.holding(settings[0].values)
    estimand = Estimand(settings, _all_three, np.arange((3 * k - 2) * outcomes))
    drawn, basis = estimate(fit, [Job(population.distinct(), [estimand], below=True)], None, 0)
    plain, logs = np.split(drawn, [(2 * k - 1) * outcomes])
    found = summarized(plain, fit.posterior, basis)
    table = np.column_stack([found.mean, found.sd, found.quantiles(q)]).reshape(-1, outcomes, 4)
    logged = summarized(logs, fit.posterior, basis)
    ratios, vague = ratio_table(logged, ratio_sds(logs), q), are_vague(logged)
    parts = np.clip(table[:k], 0, 1), np.clip(table[k:], -1, 1), ratios.reshape(-1, outcomes, 4)
    return SideBySide([shown(value) for value in values], *parts, vague[outcomes - 1 :: outcomes])
