"""The exact posterior, as the average of β's Gaussian conditionals over draws of z."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...design.base import Design
from ...linalg.dense import DenseCore, DenseCovariance, DenseSpace
from ...linalg.factorizations import symmetric_root
from ...utils.memory import CACHED_BLOCK, LARGE_BLOCK, require_memory, spans
from ...utils.types import Array
from ..distributions import Mixtures, merged
from ..pfm.posterior import each_observation
from ..posterior import Batches, GaussianPosterior, Posterior, SUNParameters, normal_batches
from ..problem import Problem
from .coordinates import PopulationModel

_BINS = 96
# Where the draws carry less than this share of a variance, the rest being exactly Gaussian, the
# skewness is at most 0.003 of the draws' own: below what they could resolve.
NORMAL_SHARE = 0.02
FEW = 1000  # functionals whose joint covariance is cheaper to factorize than all of β is to draw


class SampledPosterior(GaussianPosterior):
    """Keeps one state for each draw, min(n, p) numbers: every chain's first, and so on."""

    kind = "sampled"
    core: DenseCore
    space: DenseSpace

    def __init__(self, space: DenseSpace, states: Array, chains: int | None) -> None:
        super().__init__(space.unit, states.mean(axis=1))
        self.states, self._chains = states, chains

    def arrays(self) -> dict[str, Any]:
        return {"states": self.states, "chains": self._chains}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        return cls(problem.space(), arrays["states"], arrays.get("chains"))

    @cached_property
    def spread(self) -> DenseCovariance:
        centred = self.states - self.state[:, None]
        return self.core.widened(centred @ centred.T / centred.shape[1])

    def _states(self, size: int, rng: np.random.Generator) -> Array:
        count = self.states.shape[1]
        return self.states[:, rng.choice(count, size, replace=size > count)]

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        total = self.variance(functionals) + noise
        within = self.core.variance(functionals) + noise
        plain = total - within <= NORMAL_SHARE * total
        yield from normal_batches(np.flatnonzero(plain), means, total)
        positions = np.flatnonzero(~plain)
        if plain.any():
            functionals = functionals.take(positions)
        for part in self.space.projections(functionals, 8 * CACHED_BLOCK // self.states.shape[1]):
            k = positions[part.rows]
            centres = part.matrix @ self.states
            centres -= centres.mean(axis=1, keepdims=True)
            weights, centres, variances = binned(centres)
            yield k, Mixtures(weights, centres + means[k, None], variances + within[k, None])

    def chains(self, functionals: Design) -> Array | None:
        if self._chains is None:
            return None
        states = self.states[:, : self.states.shape[1] // self._chains * self._chains]
        rng, (k, p) = np.random.default_rng(0), functionals.shape
        require_chains(k, states.shape[1])
        if k > min(p // 2, FEW):
            blocks = spans(states.shape[1], max(32, LARGE_BLOCK // p))
            values = np.hstack(
                [functionals.matvec(self.core.draw(states[:, b], rng)) for b in blocks]
            )
        else:
            noise = rng.standard_normal((k, states.shape[1]))
            values = symmetric_root(self.core.covariance(functionals)) @ noise
            values += next(self.space.projections(functionals, k)).matrix @ states
        return by_chain(values + functionals.matvec(self.space.prior.mean)[:, None], self._chains)

    def sun(self, functionals: Design) -> SUNParameters:
        return exact_sun(self.space, functionals)


def require_chains(k: int, draws: int) -> None:
    require_memory(
        2.0 * k * draws,
        f"Handing over {draws:,} draws of {k:,} quantities",
        "Name the coefficients with column=[...].",
    )


def by_chain(values: Array, chains: int) -> Array:
    """Draws that are held step by step, (k, steps × chains), as (k, chains, steps)."""
    return values.reshape(len(values), values.shape[1] // chains, chains).transpose(0, 2, 1)


def exact_sun(model: PopulationModel, functionals: Design) -> SUNParameters:
    """The posterior of Durante (2019), for L β. No draw enters it."""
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


def binned(values: Array) -> tuple[Array, Array, Array]:
    """Each row's draws in equal bins: the share, mean and variance of each bin."""
    low = values.min(axis=1, keepdims=True)
    width = np.maximum(values.max(axis=1, keepdims=True) - low, 1e-300) / (_BINS - 1e-6)
    bins = ((values - low) / width).astype(np.intp)
    sizes, means, variances = merged(bins, _BINS, values, values**2)
    return sizes / values.shape[1], means, variances
