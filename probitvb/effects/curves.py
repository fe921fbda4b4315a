"""Numbers for plots and the report: the probability along a variable, and observed shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.columns import Column
from ..design.outcomes import shown
from ..design.spec import Rows
from ..design.training import Training
from ..results.coefficients import tail_points
from ..results.fit import Fit
from ..results.predictions import Prediction
from ..results.targets import Groups, Targets, kept_terms
from ..results.units import cell_counts, merged, sample_counts, sums_by
from ..utils.types import Array, Level
from .averages import prepared
from .counterfactuals import Setting
from .estimation import Request, estimate
from .measures import Measure, choose_measure
from .parameters import Parameters
from .populations import choose_population
from .quantities import summarized
from .subsampling import Estimand, Job
from .tables import RATIO, are_vague, median_table
from .variables import Scenarios

_FEWEST = 10  # observations behind a share that is to give away no single one
_FOR_THE_EYE = 4.0  # the `precision` of a curve, whose band then errs by about a line's width


def _probabilities(measure: Measure, averages: Array, _: Parameters) -> Array:
    return measure.levels(averages[0])


def probability_curve(
    fit: Fit,
    scenarios: Scenarios,
    fixed: Mapping[str, Column],
    alpha: float,
    averaged: bool,
    groups: Groups = "new",
) -> Array:
    """Return the mean and bounds, (3, points, categories), at each row of the `fixed` columns.

    The other variables are at their means, or if `averaged` as they are in the rows used.
    """
    size, q = len(next(iter(fixed.values())).values), tail_points(alpha)[0]
    spec, measure = scenarios.spec, choose_measure(fit.outcome)
    kept_terms(spec, groups)  # refuses a bad value in a model without group terms too
    if not (averaged or spec.groups):  # each is then a prediction, which needs no draws
        table, inputs = scenarios.typical("mean", fixed, size)
        rows = Rows(spec.design(inputs), spec.encoder.offset(table), table.index)
        frame = Prediction(fit, Targets(rows), "mean").summary_frame(alpha)
        return frame.to_numpy().reshape(size, 4, len(measure)).swapaxes(0, 1)[[0, 2, 3]]
    points = [Setting({k: v.take(slice(i, i + 1)) for k, v in fixed.items()}) for i in range(size)]
    value, places = (
        partial(_probabilities, measure),
        np.arange(size * len(measure)).reshape(size, -1),
    )
    estimands = [Estimand([point], value, k) for point, k in zip(points, places, strict=True)]
    population = choose_population(fit, scenarios, groups)
    if averaged:
        population = prepared(population, points[0])
    else:
        population = replace(population, at="mean").holding(points[0].values).distinct()
    request = Request(population, precision=_FOR_THE_EYE)
    values, basis, _ = estimate(fit, [Job(population, estimands)], request)
    curve = summarized(values, fit.posterior, basis)
    return np.clip([curve.mean, *curve.quantiles(q).T], 0, 1).reshape(3, size, -1)


def observed_shares(training: Training, cells: Array, bins: Array) -> tuple[Array, Array]:
    """Return the count in each bin of some cells, and the shares of the reported categories."""
    counts = cell_counts(training)[cells]
    hits = training.response.y[cells, None] == training.outcome.reported
    totals = np.bincount(bins, counts)
    return totals, sums_by(bins, hits * counts[:, None]) / totals[:, None]


def _sizes(training: Training, cells: Array, bins: Array) -> Array:
    """Return the observations in each bin, as a multiple of the fewest allowed."""
    return np.bincount(bins, sample_counts(training)[cells]) / _FEWEST


def are_anonymous(training: Training, cells: Array, bins: Array) -> Array:
    """Whether each bin holds enough for its share to say nothing of a single observation."""
    return _sizes(training, cells, bins) >= 1


def pooled(training: Training, cells: Array, bins: Array) -> Array:
    """Merge neighbouring bins until each is anonymous, if all together are."""
    return merged(bins, _sizes(training, cells, bins))


class SideBySide(NamedTuple):
    """The average probability at each value of a variable, and each later one against the first.

    The arrays are (values, outcomes, 4), of estimates, sds and bounds.
    """

    labels: list[str]
    probabilities: Array
    differences: Array
    ratios: Array
    vague: Array  # for each later value, whether the data hardly bound the last outcome's ratio

    def clearest(self, count: int) -> SideBySide:
        """Keep only the comparisons whose sign is clearest, for the highest category."""
        estimates, sds = self.differences[:, -1, :2].T
        kept = np.sort(np.argsort(-np.abs(estimates) / np.maximum(sds, 1e-300))[:count])
        values = np.r_[0, kept + 1]
        labels = [self.labels[k] for k in values]
        return SideBySide(labels, self.probabilities[values], *(part[kept] for part in self[2:]))


def _all_three(measure: Measure, averages: Array, draws: Parameters) -> Array:
    """Return the probabilities, the differences and the log ratios, one after another."""
    p, logs = measure.levels(averages[:, : len(draws.cuts)]), measure.logs(averages, odds=False)
    return np.concatenate([p, p[1:] - p[0], logs[1:] - logs[0]]).reshape(-1, draws.size)


def side_by_side(
    fit: Fit, scenarios: Scenarios, name: str, values: list[Level], q: Array, groups: Groups = "new"
) -> SideBySide:
    """Compute what `avg_predictions` and `avg_comparisons` give, from one set of rows and draws."""
    column, measure = scenarios.read_values(name, values), choose_measure(fit.outcome)
    k, categories = len(values), len(measure)
    settings = [Setting({name: column.take(slice(i, i + 1))}) for i in range(k)]
    population = prepared(choose_population(fit, scenarios, groups), settings[0])
    estimand = Estimand(settings, partial(_all_three, measure), np.arange((3 * k - 2) * categories))
    drawn, basis, _ = estimate(fit, [Job(population, [estimand], below=True)], Request(population))
    plain, logs = np.split(drawn, [(2 * k - 1) * categories])
    risks = summarized(plain, fit.posterior, basis)
    table = np.column_stack([risks.mean, risks.sd, risks.quantiles(q)]).reshape(-1, categories, 4)
    ratios = median_table(logs, summarized(logs, fit.posterior, basis), RATIO, q)
    parts = np.clip(table[:k], 0, 1), np.clip(table[k:], -1, 1), ratios.reshape(-1, categories, 4)
    vague = are_vague(logs)[categories - 1 :: categories]
    return SideBySide([shown(value) for value in values], *parts, vague)
