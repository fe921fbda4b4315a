"""The exact posterior, as the draws of Markov chains.

A draw holds `Coordinates` of the population coefficients, the group effects and the
hyperparameters. A functional L β is its conditional mean at a draw, plus whatever Gaussian
remainder the coordinates leave. Means, variances and marginals integrate that remainder exactly
(Rao–Blackwellization); only joint draws simulate it.

The group effects may have been thinned, so a functional that involves them is known at fewer draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...design.base import ALL, Design
from ...design.unknowns import Unknowns, split
from ...errors import NotAvailableError
from ...utils.memory import CACHED_BLOCK, LARGE_BLOCK, require_memory, spans
from ...utils.progress import track
from ...utils.types import Array
from ..pfm.posterior import each_observation
from ..posterior import Batches, Posterior, SUNParameters, normal_batches
from ..problem import Problem
from .chains import Record
from .coordinates import (
    Coordinates,
    Moments,
    PopulationModel,
    ScaledCoordinates,
    restore_coordinates,
)
from .smoothing import binned_mixtures, smoothed_mixtures

# Where the draws carry less than this share of a variance, the rest being exactly Gaussian, the
# skewness is at most 0.003 of the draws' own: below what they could resolve.
_NORMAL_SHARE = 0.02
_NO_REMAINDER = 1e-6  # a remainder with less than this share of a variance is rounding error
_FEWEST_FOR_SHAPE = 256  # draws from which a skewness is ever taken
_FEWEST_ROWS = 64  # functionals in a block, below which matrix products lose speed


class _Functionals(NamedTuple):
    """Functionals, with their columns split as a `Record` splits the unknowns."""

    population: Design
    effects: sparse.csr_matrix
    hyper: sparse.csr_matrix

    def take(self, rows: Array | slice) -> _Functionals:
        return _Functionals(self.population.take(rows), self.effects[rows], self.hyper[rows])


class DrawnPosterior(Posterior):
    """The posterior that a `Record` of draws stands for."""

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
        coordinates = restore_coordinates(problem, arrays["coordinates"])
        return cls(problem, problem.unknowns, coordinates, Record(**arrays["record"]))

    @cached_property
    def mean(self) -> Array:
        record = self._record
        population = self._coordinates.mean(record.coordinates.mean(axis=1))
        parts = [population, record.effects_mean, record.hyper.mean(axis=1)]
        return self._restore_intercept(np.concatenate(parts))

    def _restore_intercept(self, unknowns: Array) -> Array:
        """Add the cutpoints' mean, which the chain's intercept lacks, in place."""
        unknowns[0] += unknowns[self._unknowns.cuts].sum(axis=0) / self._unknowns.cutpoints
        return unknowns

    @property
    def hyper_draws(self) -> Array:
        return self._record.hyper if len(self._record.hyper) else super().hyper_draws

    @cached_property
    def _complete(self) -> Array:
        """The positions of the draws whose group effects were kept."""
        record = self._record
        steps = np.arange(record.coordinates.shape[1]) // record.chains
        return np.flatnonzero(steps % record.stride == 0)

    def _usable(self, parts: _Functionals) -> Array:
        """The positions of the draws at which these functionals are known."""
        return self._complete if parts.effects.nnz else np.arange(self._record.hyper.shape[1])

    @cached_property
    def _moments(self) -> Moments:
        values = self._record.coordinates
        centred = _centred(values)
        return Moments(values.mean(axis=1), centred @ centred.T / values.shape[1])

    @cached_property
    def _hyper_covariances(self) -> tuple[Array, Array]:
        """The hyperparameters' covariance with the coordinates, and with themselves."""
        hyper = _centred(self._record.hyper)
        return self._record.coordinates @ hyper.T / len(hyper.T), hyper @ hyper.T / len(hyper.T)

    def _mean_remainder(self, parts: _Functionals) -> Array:
        mean = self._moments.mean[:, None]
        return self._coordinates.remainder_variance(parts.population, mean)[:, 0]

    def _split(self, functionals: Design) -> _Functionals:
        p, first_hyper = self._unknowns.p, self._unknowns.gaussian
        if self._unknowns.size == p:
            nothing = sparse.csr_matrix((functionals.shape[0], 0))
            return _Functionals(functionals, nothing, nothing)
        population, rest = split(functionals, p)
        hyper, cutpoints = rest[:, first_hyper - p :], self._unknowns.cutpoints
        if cutpoints > 1:  # as `_restore_intercept` does
            shares = sparse.csr_matrix((np.arange(hyper.shape[1]) < cutpoints - 1) / cutpoints)
            hyper = hyper + sparse.csr_matrix(population.block(ALL, np.arange(1))) @ shares
        return _Functionals(population, rest[:, : first_hyper - p], hyper)

    def _split_by_effects(self, functionals: Design) -> Iterator[tuple[Array, _Functionals]]:
        """The functionals without group effects and those with, each with their positions."""
        parts = self._split(functionals)
        has_effects = np.diff(parts.effects.indptr) > 0
        for members in ~has_effects, has_effects:
            if members.any():
                positions = np.flatnonzero(members)
                yield positions, parts if members.all() else parts.take(positions)

    def _centred_values(self, parts: _Functionals, every: int = 1) -> Iterator[tuple[slice, Array]]:
        """Blocks of the functionals' conditional means at every so many usable draws, centred."""
        record = self._record
        chosen = self._complete[::every] if parts.effects.nnz else slice(None, None, every)
        coordinates, hyper = _centred(record.coordinates[:, chosen]), record.hyper[:, chosen]
        step = max(_FEWEST_ROWS, CACHED_BLOCK // coordinates.shape[1])
        for rows in spans(parts.effects.shape[0], step):
            values = self._coordinates.times(parts.population.take(rows), coordinates)
            if parts.hyper.nnz:
                values += _centred(parts.hyper[rows] @ hyper)
            if parts.effects.nnz:
                weights = parts.effects[rows]
                used = np.unique(weights.indices)
                values += _centred(weights[:, used] @ record.effects[used, ::every])
            yield rows, values

    def _variances(self, parts: _Functionals) -> Array:
        if parts.effects.nnz:
            variances = self._mean_remainder(parts)
            for rows, values in self._centred_values(parts):
                variances[rows] += np.einsum("kd,kd->k", values, values) / values.shape[1]
            return variances
        variances = self._coordinates.variance(parts.population, self._moments)
        if parts.hyper.nnz:
            crossed, hyper = self._hyper_covariances
            pulled = 2 * self._coordinates.times(parts.population, crossed) + parts.hyper @ hyper
            variances += np.asarray(parts.hyper.multiply(pulled).sum(axis=1)).ravel()
        return np.maximum(variances, 0.0)

    def variance(self, functionals: Design) -> Array:
        variances = np.empty(functionals.shape[0])
        for positions, parts in self._split_by_effects(functionals):
            variances[positions] = self._variances(parts)
        return variances

    def covariance(self, functionals: Design) -> Array:
        parts, moments = self._split(functionals), self._moments
        if not parts.effects.nnz and not parts.hyper.nnz:
            return self._coordinates.covariance(parts.population, moments)
        values = np.vstack([block for _, block in self._centred_values(parts)])
        known = moments._replace(covariance=np.zeros_like(moments.covariance))
        remainder = self._coordinates.covariance(parts.population, known)
        return values @ values.T / values.shape[1] + remainder

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        scaled = isinstance(self._coordinates, ScaledCoordinates)
        marginals = self._scale_mixture_marginals if scaled else self._marginals
        for positions, parts in self._split_by_effects(functionals):
            for members, laws in marginals(parts, means[positions], noise):
                yield positions[members], laws

    def _marginals(self, parts: _Functionals, means: Array, noise: float) -> Batches:
        total = np.maximum(self._variances(parts) + noise, 1e-300)
        remainder, count = self._mean_remainder(parts), len(self._usable(parts))
        share = 1 - (remainder + noise) / total
        shaped, has_remainder = share > _NORMAL_SHARE, remainder > _NO_REMAINDER * total
        yield from normal_batches(np.flatnonzero(~shaped), means, total)
        if len(members := np.flatnonzero(shaped & has_remainder)):
            for rows, values in self._centred_values(parts.take(members)):
                k = members[rows]
                yield k, binned_mixtures(values, means[k], remainder[k] + noise)
        # The mean and variance are known, so the draws give the shape alone. Their skewness counts
        # share^(3/2) in the whole, so share³ of them tell it as well as all do at a share of one.
        needed = np.maximum(count * share**3, min(count, _FEWEST_FOR_SHAPE))
        strides = 3 ** np.floor(np.log(count / needed) / np.log(3)) * (shaped & ~has_remainder)
        for stride in np.unique(strides[strides > 0]):
            members = np.flatnonzero(strides == stride)
            for rows, values in self._centred_values(parts.take(members), int(stride)):
                k = members[rows]
                for batch, laws in smoothed_mixtures(values, means[k], total[k], noise, count):
                    yield k[batch], laws

    def _scale_mixture_marginals(self, parts: _Functionals, means: Array, noise: float) -> Batches:
        """A remainder that follows the learnt scales has heavy tails, and so it is simulated."""
        draws = self._record.coordinates[:, self._complete if parts.effects.nnz else ALL]
        normals = np.random.default_rng(0).standard_normal(count := draws.shape[1])
        for rows, values in self._centred_values(parts):
            remainders = self._coordinates.remainder_variance(parts.population.take(rows), draws)
            values += np.sqrt(remainders) * normals
            shifts = values.mean(axis=1)
            values -= shifts[:, None]
            total = np.maximum(np.einsum("kd,kd->k", values, values) / count + noise, 1e-300)
            centres = means[rows] + shifts
            # A training row has no remainder, and its outcome is a wall that a kernel would blur.
            walled = remainders.mean(axis=1) <= _NO_REMAINDER * total
            if len(k := np.flatnonzero(walled)):
                yield rows.start + k, binned_mixtures(values[k], centres[k], np.full(len(k), noise))
            if len(k := np.flatnonzero(~walled)):
                for batch, laws in smoothed_mixtures(values[k], centres[k], total[k], noise, count):
                    yield rows.start + k[batch], laws

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        record, order = self._record, _shuffled(len(self._complete), size, rng)
        width = max(self._unknowns.size, self._model.design.shape[0])
        step = max(LARGE_BLOCK // width, 1 if width > self._unknowns.size else 32)
        for block in track(spans(size, step), "draws", -(-size // step)):
            positions = self._complete[order[block]]
            population = self._coordinates.draw(record.coordinates[:, positions], rng)
            parts = [population, record.effects[:, order[block]], record.hyper[:, positions]]
            yield self._restore_intercept(np.vstack(parts))

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        parts = self._split(functionals)
        return self._drawn_values(parts, _shuffled(len(self._usable(parts)), size, rng), rng)

    def chains(self, functionals: Design) -> Array:
        parts, chains, k = self._split(functionals), self._record.chains, functionals.shape[0]
        steps = len(self._usable(parts)) // chains
        require_memory(
            2.0 * k * steps * chains,
            f"Handing over {steps * chains:,} draws of {k:,} quantities",
            "Name the coefficients with column=[...].",
        )
        values = self._drawn_values(parts, np.arange(steps * chains), np.random.default_rng(0))
        return values.reshape(k, steps, chains).transpose(0, 2, 1)

    def _drawn_values(self, parts: _Functionals, chosen: Array, rng: np.random.Generator) -> Array:
        """The functionals at the `chosen` of their usable draws, with the remainder simulated."""
        record, positions = self._record, self._usable(parts)[chosen]
        coordinates = record.coordinates[:, positions]
        values = self._coordinates.draw_functionals(parts.population, coordinates, rng)
        if parts.hyper.nnz:
            values += parts.hyper @ record.hyper[:, positions]
        if parts.effects.nnz:
            used = np.unique(parts.effects.indices)
            values += parts.effects[:, used] @ record.effects[np.ix_(used, chosen)]
        return values

    def sun(self, functionals: Design) -> SUNParameters:
        """The closed form of the posterior, which a model with hyperparameters lacks."""
        if self._unknowns.size > self._unknowns.p or getattr(self._model, "scales", None):
            raise NotAvailableError(
                "With group terms, an ordered outcome or learnt scales, the posterior is not a "
                "unified skew-normal; see params and cov_params()."
            )
        return _exact_sun(self._model, functionals)


def _exact_sun(model: PopulationModel, functionals: Design) -> SUNParameters:
    """The unified skew-normal posterior of L β (Durante 2019). No draw enters it."""
    k, n, prior = functionals.shape[0], round(model.likelihood.size), model.prior
    require_memory(2.0 * k * (k + n), "sun_params()", "Name fewer coefficients with column=.")
    require_memory(2.0 * n * n, "The n × n matrix Gamma", "method='pfm' has none to store.")
    rows, signs = each_observation(model.likelihood)
    design, s = model.design.take(rows), prior.variance
    if s.ndim == 1:
        omega, cross, gram = functionals.gram(s), functionals.cross(design, s), design.gram(s)
    else:
        sx = design.matvec(s).T
        omega = functionals.matvec(functionals.matvec(s).T)
        cross, gram = functionals.matvec(sx), design.matvec(sx)
    gram.flat[:: n + 1] += 1
    scale = signs / np.sqrt(np.diag(gram))
    return SUNParameters(
        functionals.matvec(prior.mean),
        omega,
        cross * scale / np.sqrt(np.diag(omega))[:, None],
        scale * (model.offset[rows] + design.matvec(prior.mean)),
        scale[:, None] * gram * scale,
    )


def _shuffled(count: int, size: int, rng: np.random.Generator) -> Array:
    """Positions among `count` draws. None is repeated until all have been used."""
    return np.concatenate([rng.permutation(count) for _ in range(-(-size // count))])[:size]


def _centred(values: Array) -> Array:
    return values - values.mean(axis=1, keepdims=True)
