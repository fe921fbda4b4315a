"""Averages over many rows at many draws, at the cost of the rows plus that of the draws.

An average is its tangent at the posterior mean, plus a remainder. The tangent takes one pass over
all the rows. The remainder is small and much the same from row to row, so a few rows that are
spread over the linear predictor measure it. Each estimand gets more of them until its values stop
moving, and in the end all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..utils.types import Array
from .parameters import Parameters
from .populations import Population
from .sums import Counterfactual, Slope, normal_density, sums, tangents

_FIRST, _GROWTH = 16, 4  # rows in the first sample, and how many times more in each next one
FEW_ROWS = 2 * _FIRST * _GROWTH  # up to here, taking all costs about what two samples would
# A sample will do when its values are this close to the last one's, in root mean square over the
# draws and in posterior sds. Errors fall at least as 1/√rows, so its own is then below 0.02.
_TOLERANCE = 0.04
_TRIAL_DRAWS = 100  # on which that is measured, to within 10%
_GAUGE_DRAWS = 16  # from which a row's posterior variance is gauged, to within a factor of two
_UNUSUAL = 4  # times the mean variance. Rows beyond it, as in a rare level, are picked more often
_INSIDE = (1e-300, 1 - 1e-16)  # probabilities whose probit is finite


@dataclass(frozen=True, eq=False)
class Estimand:
    """Some reported numbers, as a function of some scenes' averages (scenes, cutpoints, S).

    Its settings must all name the same variables: in a wide model, only those are drawn jointly.
    """

    scenes: Sequence[Counterfactual]
    value: Callable[[Array, Parameters], Array]  # gives (numbers, S)
    rows: Array  # the numbers' positions in the table


@dataclass(frozen=True, eq=False)
class Job:
    population: Population
    estimands: Sequence[Estimand]
    below: bool = False  # whether the averages are to include the outcomes below each cutpoint

    def scenes(self, estimands: Sequence[Estimand]) -> list[Counterfactual]:
        return list(dict.fromkeys(scene for estimand in estimands for scene in estimand.scenes))


@dataclass(frozen=True, eq=False)
class Stage:
    """Some estimands, on rows that are enough for them."""

    job: Job
    estimands: Sequence[Estimand]
    rows: Population
    # Of a sample: the centre of the tangents, and for each scene those of all rows and of these.
    correction: tuple[Array, Array, Array] | None = None

    def values(self, draws: Parameters) -> Iterator[Array]:
        """Of each estimand in turn."""
        scenes = self.job.scenes(self.estimands)
        samples = self.rows.samples(draws.size * len(draws.cuts))
        raw = sums(next(samples), scenes, draws, self.job.below)
        for sample in samples:
            raw += sums(sample, scenes, draws, self.job.below)
        averages = raw if self.correction is None else self._corrected(scenes, raw, draws)
        position = {scene: k for k, scene in enumerate(scenes)}
        for estimand in self.estimands:
            own = [position[scene] for scene in estimand.scenes]
            values = estimand.value(averages[own], draws)
            if averages is not raw and draws.own is not draws.joint:  # a point mass stays one
                values[estimand.value(raw[own], draws) == 0] = 0
            yield values

    def blind(self, centre: Parameters) -> set[Estimand]:
        """The estimands that are zero only because the sample lacks the few rows they act in."""
        assert self.correction is not None
        position = {scene: k for k, scene in enumerate(self.job.scenes(self.estimands))}

        def zeros(estimand: Estimand, tangent: Array) -> Array:
            return (
                estimand.value(tangent[[position[s] for s in estimand.scenes], :, :1], centre) == 0
            )

        _, whole, part = self.correction
        return {e for e in self.estimands if np.any(zeros(e, part) & ~zeros(e, whole))}

    def _corrected(self, scenes: list[Counterfactual], raw: Array, draws: Parameters) -> Array:
        """Probabilities are corrected on the probit scale, and so stay between 0 and 1."""
        assert self.correction is not None
        centre, whole, part = self.correction
        level = np.array([not isinstance(scene, Slope) for scene in scenes])
        gap = whole - part
        gap[level] = _on_probit_scale(whole[level]) - _on_probit_scale(part[level])
        steps = np.vstack([np.ones(draws.size), draws.vector - centre])
        found = (gap.reshape(-1, len(steps)) @ steps).reshape(raw.shape)
        found[level] = ndtr(found[level] + ndtri(np.clip(raw[level], *_INSIDE)))
        found[~level] += raw[~level]
        return found


def _on_probit_scale(tangent: Array) -> Array:
    probit = ndtri(np.clip(tangent[..., :1], *_INSIDE))
    return np.concatenate([probit, tangent[..., 1:] / normal_density(probit)], axis=-1)


def _survey(job: Job, draws: Parameters) -> tuple[Array, Array, Array]:
    """One pass: the scenes' tangents, the rows in order of η, and their claims to be picked."""
    scenes, centre, gauge = (
        job.scenes(job.estimands),
        draws.centre(),
        draws.take(slice(_GAUGE_DRAWS)),
    )
    whole, means, variances = np.zeros(1), [], []
    for sample in job.population.samples(2 * len(scenes) * len(draws.cuts) + _GAUGE_DRAWS):
        whole = whole + tangents(sample, scenes, centre, job.below)
        mean = centre.linear(sample.design)
        variances.append(np.mean((gauge.linear(sample.design) - mean) ** 2, axis=1))
        means.append(mean[:, 0] + sample.offset)
    variance = np.minimum(np.concatenate(variances), 1.0)  # beyond it, Φ's range is the limit
    usual = _UNUSUAL * (job.population.weights @ variance)
    claims = np.maximum(variance / usual, 1.0) if usual > 0 else np.ones(len(variance))
    return whole, np.argsort(np.concatenate(means)), claims


def _picked(population: Population, order: Array, claims: Array, count: int) -> Population:
    """The rows at equal steps of weight × claim along `order`, reweighted to stand for all."""
    mass = np.cumsum((population.weights * claims)[order])
    steps = (np.arange(count) + 0.5) * mass[-1] / count
    rows, times = np.unique(order[np.searchsorted(mass, steps)], return_counts=True)
    return population.take(rows, times / claims[rows])


def _settled(values: Array, before: Array) -> bool:
    moved = np.sqrt(np.mean((values - before) ** 2, axis=1))
    return not np.any(moved > _TOLERANCE * values.std(axis=1))  # NaN, for no slope, is settled


def stages(job: Job, draws: Parameters) -> list[Stage]:
    """The job's estimands, each on the fewest rows that give it to within the tolerance."""
    population, waiting, count = job.population, list(job.estimands), _FIRST
    if len(population) <= FEW_ROWS or population.wide:
        return [Stage(job, waiting, population)]
    centre, trial = draws.centre(), draws.take(slice(_TRIAL_DRAWS))
    whole, order, claims = _survey(job, draws)
    position = {scene: k for k, scene in enumerate(job.scenes(job.estimands))}

    def stage(estimands: list[Estimand], rows: Population) -> Stage:
        scenes = job.scenes(estimands)
        part = sum(tangents(s, scenes, centre, job.below) for s in rows.samples(len(scenes)))
        own = whole[[position[scene] for scene in scenes]]
        return Stage(job, estimands, rows, (centre.vector, own, np.asarray(part)))

    found: list[Stage] = []
    last: dict[Estimand, Array] = {}
    while waiting and 2 * count <= len(population):
        rows = _picked(population, order, claims, count)
        tried = stage(waiting, rows)
        values, blind = dict(zip(waiting, tried.values(trial), strict=True)), tried.blind(centre)
        done = [e for e in last if e in values and _settled(values[e], last[e]) and e not in blind]
        if done:
            found.append(stage(done, rows))
        waiting, last, count = [e for e in waiting if e not in done], values, count * _GROWTH
    return [*found, Stage(job, waiting, population)] if waiting else found
