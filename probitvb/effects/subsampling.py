"""Averages over many rows at many draws, at the cost of the rows plus that of the draws.

A first-order expansion over all the rows serves as a control variate for a subsample. For an
average Q(ψ) with the tangent A(ψ) at the posterior mean, and the same two of M rows,

    Q ≈ Q_M + A − A_M.

The tangent takes one pass over the rows. The remainder Q − A is small and changes smoothly from row
to row, so a few rows that are spread over the linear predictor measure it. Each estimand gets more
of them until its values stop moving, and in the end all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..utils.types import Array
from .parameters import Parameters
from .populations import Population
from .samples import Sample
from .sums import Counterfactual, Slope, linear_predictors, normal_density, sums, tangents

_FIRST, _GROWTH = 16, 4  # rows in the first subsample, and how many times more in each next one
FEW_ROWS = 2 * _FIRST * _GROWTH  # up to here, taking all costs about what two subsamples would
# A subsample will do when its values are this close to the last one's, in root mean square over
# the draws and in posterior sds. Errors fall at least as 1/√rows, so its own is then below 0.02.
_TOLERANCE = 0.04
# Kept group effects also add noise that is independent from draw to draw. It may be this many
# times the tolerance: the subsample's own is then 0.1 sd, which widens an interval by 0.5%.
_NOISE = 5
TRIAL_DRAWS = 100  # on which those are measured, to within 10%
_GAUGE_DRAWS = 16  # from which a row's posterior variance is gauged, to within a factor of two
_UNUSUAL = 4  # times the mean variance. Rows beyond it, as in a rare level, are picked more often
_ROOM = 8  # divides a tall model's blocks of rows, so that they stay in the processor's cache
_INSIDE = (1e-300, 1 - 1e-16)  # probabilities whose probit is finite


@dataclass(frozen=True, eq=False)
class Estimand:
    """Some reported numbers, as a function of averages (counterfactuals, cutpoints, draws).

    Its settings must all name the same variables: in a wide model, only those are drawn jointly.
    """

    counterfactuals: Sequence[Counterfactual]
    value: Callable[[Array, Parameters], Array]  # gives (numbers, draws)
    rows: Array  # the numbers' positions in the table


def counterfactual_positions(estimands: Sequence[Estimand]) -> dict[Counterfactual, int]:
    """Number the counterfactuals that some estimands need, each once."""
    needed = dict.fromkeys(item for estimand in estimands for item in estimand.counterfactuals)
    return {counterfactual: k for k, counterfactual in enumerate(needed)}


@dataclass(frozen=True, eq=False)
class Job:
    """Estimands that are averages over one population."""

    population: Population
    estimands: Sequence[Estimand]
    below: bool = False  # whether the averages are to include the outcomes below each cutpoint


class _ControlVariate(NamedTuple):
    """Each counterfactual's tangent at `centre`: over all the rows, and over a subsample."""

    centre: Array
    whole: Array
    part: Array


@dataclass(frozen=True, eq=False)
class Stage:
    """Some estimands of a job, with rows that are enough for them."""

    job: Job
    estimands: Sequence[Estimand]
    rows: Population
    control: _ControlVariate | None = None  # None if the rows are all the job's

    @property
    def cost(self) -> int:
        """How many values of Φ one draw takes, for each cutpoint. All slopes share one."""
        items = counterfactual_positions(self.estimands)
        settings = sum(not isinstance(item, Slope) for item in items)
        return len(self.rows) * (settings + (settings < len(items))) * (1 + self.job.below)

    def values(self, draws: Parameters) -> Iterator[Array]:
        """Yield the values of each estimand at these draws."""
        position = counterfactual_positions(self.estimands)
        task = partial(sums, counterfactuals=list(position), draws=draws, below=self.job.below)
        width = draws.size * len(draws.cuts) * (1 if self.rows.wide else _ROOM)
        raw = np.asarray(sum(self.rows.map(task, width)))
        averages = raw if self.control is None else self._corrected(list(position), raw, draws)
        for estimand in self.estimands:
            needed = [position[item] for item in estimand.counterfactuals]
            values = estimand.value(averages[needed], draws)
            if averages is not raw and draws.marginal is not draws.joint:  # keep point masses at 0
                values[estimand.value(raw[needed], draws) == 0] = 0
            yield values

    def unseen(self, centre: Parameters) -> set[Estimand]:
        """Return the estimands that are zero only because the few rows they act in were missed."""
        assert self.control is not None
        position = counterfactual_positions(self.estimands)

        def zeros(estimand: Estimand, tangent: Array) -> Array:
            needed = [position[item] for item in estimand.counterfactuals]
            return estimand.value(tangent[needed, :, :1], centre) == 0

        _, whole, part = self.control
        return {e for e in self.estimands if np.any(zeros(e, part) & ~zeros(e, whole))}

    def _corrected(self, items: list[Counterfactual], raw: Array, draws: Parameters) -> Array:
        """Add A − A_M. For probabilities it is on the probit scale, so they stay within (0, 1)."""
        assert self.control is not None
        centre, whole, part = self.control
        level = np.array([not isinstance(item, Slope) for item in items])
        shortfall = whole - part
        shortfall[level] = _on_probit_scale(whole[level]) - _on_probit_scale(part[level])
        gradients = shortfall[..., 1:].reshape(-1, len(centre))
        averages = (gradients @ draws.vector - gradients @ centre).reshape(raw.shape)
        averages += shortfall[..., :1]
        averages[level] = ndtr(averages[level] + ndtri(np.clip(raw[level], *_INSIDE)))
        averages[~level] += raw[~level]
        return averages


def _on_probit_scale(tangent: Array) -> Array:
    probit = ndtri(np.clip(tangent[..., :1], *_INSIDE))
    return np.concatenate([probit, tangent[..., 1:] / normal_density(probit)], axis=-1)


def _survey_block(
    sample: Sample, items: list[Counterfactual], centre: Parameters, gauge: Parameters, below: bool
) -> tuple[Array, Array, Array]:
    """Return the tangents over some rows, and the mean and variance of each row's η."""
    mean = linear_predictors(sample, centre)
    variance = np.mean((linear_predictors(sample, gauge) - mean) ** 2, axis=1)
    return tangents(sample, items, centre, below), mean[:, 0], variance


def _survey(job: Job, draws: Parameters) -> tuple[Array, Array, Array]:
    """Pass over all the rows, for the tangents, the rows' order in η, and their sampling sizes."""
    items, gauge = list(counterfactual_positions(job.estimands)), draws.take(slice(_GAUGE_DRAWS))
    task = partial(_survey_block, items=items, centre=draws.centre, gauge=gauge, below=job.below)
    whole, means, variances = np.zeros(1), [], []
    width = 2 * len(items) * len(draws.cuts) + _GAUGE_DRAWS
    for tangent, mean, variance in job.population.map(task, width):
        whole = whole + tangent
        means.append(mean)
        variances.append(variance)
    variance = np.minimum(np.concatenate(variances), 1.0)  # beyond it, Φ's range is the limit
    usual = _UNUSUAL * (job.population.weights @ variance)
    sizes = np.maximum(variance / usual, 1.0) if usual > 0 else np.ones(len(variance))
    return whole, np.argsort(np.concatenate(means)), sizes


def _subsample(population: Population, order: Array, sizes: Array, count: int) -> Population:
    """Take a systematic sample along `order`, with probability proportional to weight × size."""
    mass = np.cumsum((population.weights * sizes)[order])
    steps = (np.arange(count) + 0.5) * mass[-1] / count
    rows, times = np.unique(order[np.searchsorted(mass, steps)], return_counts=True)
    return population.take(rows, times / sizes[rows]).fetched()


def _is_settled(values: Array, before: Array, tolerance: float, noise: float) -> bool:
    """Whether one subsample's values are near enough to the last one's. NaN, for no slope, is."""
    moved, allowed = values - before, tolerance * values.std(axis=1)
    biased = np.abs(moved.mean(axis=1)) > allowed
    biased |= np.abs(values.std(axis=1) - before.std(axis=1)) > allowed
    return not np.any(biased | (np.sqrt(np.mean(moved**2, axis=1)) > noise * allowed))


def can_subsample(population: Population) -> bool:
    """Whether a subsample may save work. In a wide model no row says anything of another."""
    return len(population) > FEW_ROWS and not population.wide


def stages(job: Job, trial: Parameters, precision: float = 1.0) -> list[Stage]:
    """Give each estimand the fewest rows that meet `precision` × the tolerance at `trial` draws."""
    population, waiting, count, centre = job.population, list(job.estimands), _FIRST, trial.centre
    limits = precision * _TOLERANCE, _NOISE if population.groups.levels else 1
    whole, order, sizes = _survey(job, trial)
    position = counterfactual_positions(job.estimands)

    def stage(estimands: list[Estimand], rows: Population) -> Stage:
        items = list(counterfactual_positions(estimands))
        task = partial(tangents, counterfactuals=items, centre=centre, below=job.below)
        part = np.asarray(sum(rows.map(task, len(items))))
        control = _ControlVariate(centre.vector, whole[[position[item] for item in items]], part)
        return Stage(job, estimands, rows, control)

    planned: list[Stage] = []
    last: dict[Estimand, Array] = {}
    while waiting and 2 * count <= len(population):
        rows = _subsample(population, order, sizes, count)
        tried = stage(waiting, rows)
        values, unseen = dict(zip(waiting, tried.values(trial), strict=True)), tried.unseen(centre)
        judged = (e for e in waiting if e in last and e not in unseen)
        if done := [e for e in judged if _is_settled(values[e], last[e], *limits)]:
            planned.append(stage(done, rows))
        waiting, last, count = [e for e in waiting if e not in done], values, count * _GROWTH
    return [*planned, Stage(job, waiting, population)] if waiting else planned
