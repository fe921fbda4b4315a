"""The exact posterior, as a Markov chain's own draws of the unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...design.base import ALL, Design
from ...design.unknowns import Unknowns, split
from ...errors import NotAvailableError
from ...linalg.factorizations import symmetric_root
from ...utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ...utils.progress import track
from ...utils.types import Array
from ..distributions import Mixtures
from ..posterior import Batches, Posterior, SUNParameters, normal_batches
from ..problem import Problem
from .coordinates import Coordinates, PopulationModel, coordinates_of, population_of
from .sampled import FEW, NORMAL_SHARE, binned, by_chain, exact_sun, require_chains

# Smoothing may move a 95% bound by this many sds over √draws. The draws' own error is 2.7.
_SMOOTHING_ERROR = 1.0
_LEAST_BANDWIDTH = 0.6  # times draws^(−1/5): two thirds of Silverman's, which blurs a wall
_FEWEST_FOR_SHAPE = 256  # draws from which a skewness is ever taken


class Record(NamedTuple):
    """The draws, as (unknowns, steps × chains): every chain's first, and so on."""

    chains: int
    coordinates: Array  # of the population coefficients
    hyper: Array  # the unknowns from `Unknowns.gaussian` on
    effects: Array  # the group effects, of every `stride`-th step alone
    effects_mean: Array  # over all steps
    stride: int = 1


class _Parts(NamedTuple):
    """Functionals, split as a `Record` is."""

    population: Design
    effects: sparse.csr_matrix
    hyper: sparse.csr_matrix

    def take(self, rows: Array | slice) -> _Parts:
        return _Parts(self.population.take(rows), self.effects[rows], self.hyper[rows])


class DrawnPosterior(Posterior):
    """A functional is known by its values at the draws: at fewer if it has group effects."""

    kind = "drawn"

    def __init__(
        self, model: PopulationModel, unknowns: Unknowns, coordinates: Coordinates, record: Record
    ) -> None:
        self._model, self._unknowns = model, unknowns
        self._coordinates, self._record = coordinates, record

    def arrays(self) -> dict[str, Any]:
        return {"record": self._record._asdict(), "coordinates": self._coordinates.arrays()}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        coordinates = coordinates_of(population_of(problem), arrays["coordinates"])
        return cls(problem, problem.unknowns, coordinates, Record(**arrays["record"]))

    @cached_property
    def mean(self) -> Array:
        record = self._record
        population = self._coordinates.mean(record.coordinates.mean(axis=1))
        parts = [population, record.effects_mean, record.hyper.mean(axis=1)]
        return self._with_intercept(np.concatenate(parts))

    def _with_intercept(self, unknowns: Array) -> Array:
        """In place, with the true intercept for the chain's: see `population_of`."""
        unknowns[0] += unknowns[self._unknowns.cuts].sum(axis=0) / self._unknowns.cutpoints
        return unknowns

    @property
    def hyper_draws(self) -> Array:
        return self._record.hyper if len(self._record.hyper) else super().hyper_draws

    @cached_property
    def _joint(self) -> Array:
        """The positions of the draws whose group effects were kept."""
        record = self._record
        steps = np.arange(record.coordinates.shape[1]).reshape(-1, record.chains)
        return steps[:: record.stride].ravel()

    @cached_property
    def _spread(self) -> tuple[Array, Array, Array]:
        """The covariance of the coordinates, theirs with the hyperparameters, and the latter's."""
        first, second = (_centred(part) for part in (self._record.coordinates, self._record.hyper))
        count = first.shape[1]
        return first @ first.T / count, first @ second.T / count, second @ second.T / count

    def _parts(self, functionals: Design) -> _Parts:
        p, first_hyper = self._unknowns.p, self._unknowns.gaussian
        if self._unknowns.size == p:
            nothing = sparse.csr_matrix((functionals.shape[0], 0))
            return _Parts(functionals, nothing, nothing)
        population, rest = split(functionals, p)
        hyper, cutpoints = rest[:, first_hyper - p :], self._unknowns.cutpoints
        if cutpoints > 1:  # as `_with_intercept` does
            shares = sparse.csr_matrix((np.arange(hyper.shape[1]) < cutpoints - 1) / cutpoints)
            hyper = hyper + sparse.csr_matrix(population.block(ALL, np.arange(1))) @ shares
        return _Parts(population, rest[:, : first_hyper - p], hyper)

    def _count(self, parts: _Parts) -> int:
        return len(self._joint) if parts.effects.nnz else self._record.coordinates.shape[1]

    def _values(self, parts: _Parts, joint: bool, every: int = 1) -> Iterator[tuple[slice, Array]]:
        """Some functionals at a time, at every so many draws, less their mean over those."""
        record = self._record
        chosen = self._joint[::every] if joint else slice(None, None, every)
        coordinates, hyper = _centred(record.coordinates[:, chosen]), record.hyper[:, chosen]
        step = max(16, CACHED_BLOCK // coordinates.shape[1])
        for rows in spans(parts.effects.shape[0], step):
            values = self._coordinates.times(parts.population.take(rows), coordinates)
            if parts.hyper.nnz:
                values += _centred(parts.hyper[rows] @ hyper)
            if parts.effects.nnz:
                weights = parts.effects[rows]
                used = np.unique(weights.indices)
                values += _centred(weights[:, used] @ record.effects[used, ::every])
            yield rows, values

    def _variance(self, parts: _Parts) -> Array:
        if parts.effects.nnz:
            found = self._coordinates.left_open(parts.population)
            for rows, values in self._values(parts, joint=True):
                found[rows] += np.einsum("kd,kd->k", values, values) / values.shape[1]
            return found
        own, crossed, hyper = self._spread
        found = self._coordinates.variance(parts.population, own)
        if parts.hyper.nnz:
            pulled = 2 * self._coordinates.times(parts.population, crossed) + parts.hyper @ hyper
            found += np.asarray(parts.hyper.multiply(pulled).sum(axis=1)).ravel()
        return np.maximum(found, 0.0)

    def _by_draws_used(self, functionals: Design) -> Iterator[tuple[Array, _Parts]]:
        """The functionals without group effects and those with, each with their positions."""
        parts = self._parts(functionals)
        joint = np.diff(parts.effects.indptr) > 0
        for members in ~joint, joint:
            if members.any():
                positions = np.flatnonzero(members)
                yield positions, parts if members.all() else parts.take(positions)

    def variance(self, functionals: Design) -> Array:
        found = np.empty(functionals.shape[0])
        for positions, parts in self._by_draws_used(functionals):
            found[positions] = self._variance(parts)
        return found

    def _all_values(self, parts: _Parts) -> Array:
        blocks = [values for _, values in self._values(parts, bool(parts.effects.nnz))]
        return np.vstack(blocks) if blocks else np.empty((0, self._count(parts)))

    def covariance(self, functionals: Design) -> Array:
        parts, own = self._parts(functionals), self._spread[0]
        if not parts.effects.nnz and not parts.hyper.nnz:
            return self._coordinates.covariance(parts.population, own)
        values = self._all_values(parts)
        left_open = self._coordinates.covariance(parts.population, np.zeros_like(own))
        return values @ values.T / values.shape[1] + left_open

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        for positions, parts in self._by_draws_used(functionals):
            for members, found in self._marginals(parts, means[positions], noise):
                yield positions[members], found

    def _marginals(self, parts: _Parts, means: Array, noise: float) -> Batches:
        total = np.maximum(self._variance(parts) + noise, 1e-300)
        share = 1 - (self._coordinates.left_open(parts.population) + noise) / total
        yield from normal_batches(np.flatnonzero(share <= NORMAL_SHARE), means, total)
        # The mean and variance are known, so the draws give the shape alone. Their skewness counts
        # share^(3/2) in the whole, so share³ of them tell it as well as all do at a share of one.
        count = self._count(parts)
        needed = np.maximum(count * share**3, min(count, _FEWEST_FOR_SHAPE))
        strides = np.where(
            share > NORMAL_SHARE, 3 ** np.floor(np.log(count / needed) / np.log(3)), 0
        )
        for stride in np.unique(strides[strides > 0]):
            members = np.flatnonzero(strides == stride)
            for rows, values in self._values(
                parts.take(members), parts.effects.nnz > 0, int(stride)
            ):
                k = members[rows]
                for some, found in _smoothed(values, means[k], total[k], share[k], count):
                    yield k[some], found

    def _whole(self, kept: Array, rng: np.random.Generator) -> Array:
        """All the unknowns, at these of the draws whose group effects were kept."""
        record, at = self._record, self._joint[kept]
        population = self._coordinates.draw(record.coordinates[:, at], rng)
        parts = [population, record.effects[:, kept], record.hyper[:, at]]
        return self._with_intercept(np.vstack(parts))

    def _blocks(self, size: int) -> list[slice]:
        width = max(self._unknowns.size, self._model.design.shape[0])
        return list(
            spans(size, max(LARGE_BLOCK // width, 1 if width > self._unknowns.size else 32))
        )

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        order, blocks = _shuffled(len(self._joint), size, rng), self._blocks(size)
        for block in track(blocks, "draws", len(blocks)):
            yield self._whole(order[block], rng)

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        parts = self._parts(functionals)
        return self._at(parts, _shuffled(self._count(parts), size, rng), rng)

    def chains(self, functionals: Design) -> Array:
        parts = self._parts(functionals)
        require_chains(functionals.shape[0], count := self._count(parts))
        values = self._at(parts, np.arange(count), np.random.default_rng(0))
        return by_chain(values, self._record.chains)

    def _at(self, parts: _Parts, chosen: Array, rng: np.random.Generator) -> Array:
        """The functionals at some of the draws that they are known by."""
        record, population, k = self._record, parts.population, parts.population.shape[0]
        at = self._joint[chosen] if parts.effects.nnz else chosen
        coordinates = record.coordinates[:, at]
        if 0 < k <= FEW and self._coordinates.size < self._unknowns.p:
            centre = coordinates.mean(axis=1)
            left_open = self._coordinates.covariance(population, np.zeros_like(self._spread[0]))
            values = symmetric_root(left_open) @ rng.standard_normal((k, len(at)))
            values += self._coordinates.times(population, coordinates - centre[:, None])
            values += population.matvec(self._coordinates.mean(centre))[:, None]
        else:
            drawn = (self._coordinates.draw(coordinates[:, b], rng) for b in self._blocks(len(at)))
            values = np.hstack([population.matvec(block) for block in drawn])
        if parts.hyper.nnz:
            values += parts.hyper @ record.hyper[:, at]
        if parts.effects.nnz:
            used = np.unique(parts.effects.indices)
            values += parts.effects[:, used] @ record.effects[np.ix_(used, chosen)]
        return values

    def sun(self, functionals: Design) -> SUNParameters:
        if self._unknowns.size > self._unknowns.p:
            raise NotAvailableError(
                "With group terms or an ordered outcome the posterior is not a unified "
                "skew-normal; see params and cov_params()."
            )
        return exact_sun(self._model, functionals)


def _shuffled(count: int, size: int, rng: np.random.Generator) -> Array:
    """Positions among `count` draws. None is repeated until all have been used."""
    return np.concatenate([rng.permutation(count) for _ in range(-(-size // count))])[:size]


def _centred(values: Array) -> Array:
    return values - values.mean(axis=1, keepdims=True)


def _smoothed(values: Array, means: Array, variances: Array, shares: Array, count: int) -> Batches:
    """Distributions with these moments, of which the centred draws make up `shares`.

    The draws are shrunk toward their mean, and a normal kernel gives the variance back. That costs
    some skewness and kurtosis, so the kernel is as wide as an error well below that of `count`
    draws allows. Beyond the last draw the tails are those of one more component: the normal of
    the same moments, whose weight is slight unless the draws are nearly normal.
    """
    squares, size = values * values, values.shape[1]
    second = np.maximum(squares.mean(axis=1), 1e-150)
    skewness = np.einsum("kd,kd->k", squares, values) / size * (shares / second) ** 1.5
    kurtosis = (np.einsum("kd,kd->k", squares, squares) / size / second**2 - 3) * shares**2
    # How far each moves a 95% bound, in sds (Cornish–Fisher).
    by_skewness, by_kurtosis = 0.474 * np.abs(skewness), 0.069 * np.abs(kurtosis)
    allowed = _SMOOTHING_ERROR / np.sqrt(count)
    normal = by_skewness + by_kurtosis <= allowed
    yield from normal_batches(np.flatnonzero(normal), means, variances)
    if len(k := np.flatnonzero(~normal)):
        kernel = allowed / (1.5 * by_skewness[k] + 2 * by_kurtosis[k])
        kept = shares[k] * (1 - np.maximum(kernel, _LEAST_BANDWIDTH**2 * count**-0.4))
        scale, whole = np.sqrt(variances[k] * kept / second[k])[:, None], variances[k, None]
        weights, centres, within = binned(values[k])
        tails = kernel[:, None] ** 2
        mixtures = Mixtures(
            np.hstack([weights * (1 - tails), tails]),
            means[k, None] + np.hstack([scale * centres, 0 * tails]),
            np.hstack([scale**2 * within + whole * (1 - kept[:, None]), whole]),
        )
        yield k, mixtures
