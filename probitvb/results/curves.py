"""The probability along a variable, and the observed shares to set beside it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._typing import Array
from ..design.changes import Setting
from ..design.populations import Population
from ..design.scenarios import Scenarios
from ..design.spec import Rows
from ..design.training import Training
from ..formula.data.columns import Column
from .averaging.estimate import estimate
from .averaging.outcomes import of_outcomes
from .averaging.quantities import summarized
from .averaging.thinning import Estimand, Job
from .coefficients import tail_points
from .fit import Fit
from .predictions import Prediction
from .targets import Targets
from .units import cell_counts, merged, sample_counts, sums_by

_FEWEST = 10  # observations behind a share that is to give away no single one


def shown_outcomes(training: Training) -> Array:
    """The positions of the outcomes that plots show: the event, or every ordered category."""
    response = training.response
    return np.arange(len(response.levels)) if response.ordered else np.ones(1, dtype=np.intp)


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
