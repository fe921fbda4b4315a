"""The probability along a variable, and the observed shares to set beside it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..data.columns import Column
from ..design.outcomes import make_outcome
from ..design.spec import Rows
from ..design.training import Training
from ..results.coefficients import tail_points
from ..results.fit import Fit
from ..results.predictions import Prediction
from ..results.targets import Targets, shown
from ..results.units import cell_counts, merged, sample_counts, sums_by
from ..utils.types import Array, Level
from .counterfactuals import Setting
from .estimation import estimate
from .parameters import Parameters
from .populations import Population
from .quantities import are_vague, log_risks, of_outcomes, ratio_sds, ratio_table, summarized
from .subsampling import FEW_ROWS, Estimand, Job
from .variables import Scenarios

_FEWEST = 10  # observations behind a share that is to give away no single one


def shown_outcomes(training: Training) -> Array:
    """The positions of the outcomes that plots show: the event, or every ordered category."""
    return make_outcome(training.response).reported


def probability_curve(
    fit: Fit, scenarios: Scenarios, fixed: Mapping[str, Column], alpha: float, averaged: bool
) -> Array:
    """The mean and bounds, (3, points, shown outcomes), at each row of the `fixed` columns.

    The other variables are at their means, or if `averaged` as they are in the rows used. Group
    effects are averaged over the population of groups.
    """
    size, q = len(next(iter(fixed.values())).values), tail_points(alpha)[0]
    spec, outcomes = scenarios.spec, len(shown_outcomes(fit.training))
    if not (averaged or spec.groups):  # each is then a prediction, which needs no draws
        table, inputs = scenarios.typical("mean", fixed, size)
        rows = Rows(spec.design(inputs), spec.encoder.offset(table), table.index)
        frame = Prediction(fit, Targets(rows), "mean").summary_frame(alpha)
        return frame.to_numpy().reshape(size, 4, outcomes).swapaxes(0, 1)[[0, 2, 3]]
    points = [{k: v.take(slice(i, i + 1)) for k, v in fixed.items()} for i in range(size)]
    places = np.arange(size * outcomes).reshape(size, outcomes)
    estimands = [
        Estimand([Setting(point)], lambda averages, _: of_outcomes(averages[0], 1.0), place)
        for point, place in zip(points, places, strict=True)
    ]
    population = Population.of(scenarios) if averaged else Population.typical(scenarios, "mean")
    if not (averaged and population.wide):
        population = population.holding(points[0])
    values, basis = estimate(fit, [Job(population.distinct(), estimands)], None, 0)
    found = summarized(values, fit.posterior, basis)
    return np.clip([found.mean, *found.quantiles(q).T], 0, 1).reshape(3, size, outcomes)


def observed_shares(training: Training, cells: Array, bins: Array) -> tuple[Array, Array]:
    """For some cells in bins numbered from 0: the counts, and the shown outcomes' shares."""
    counts = cell_counts(training)[cells]
    hits = training.response.y[cells, None] == shown_outcomes(training)
    totals = np.bincount(bins, counts)
    return totals, sums_by(bins, hits * counts[:, None]) / totals[:, None]


def _sizes(training: Training, cells: Array, bins: Array) -> Array:
    """The observations in each bin, over the fewest allowed."""
    return np.bincount(bins, sample_counts(training)[cells]) / _FEWEST


def are_anonymous(training: Training, cells: Array, bins: Array) -> Array:
    """Whether each bin holds enough for its share to say nothing of a single observation."""
    return _sizes(training, cells, bins) >= 1


def pooled(training: Training, cells: Array, bins: Array) -> Array:
    """The bins, merged until each is anonymous, if all together are."""
    return merged(bins, _sizes(training, cells, bins))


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
