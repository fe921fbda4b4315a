"""The exact posterior, as the average of β's Gaussian conditionals over draws of z."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from ..blocks import CACHED_BLOCK
from ..design.base import Design
from ..limits import require_memory
from .base import Batches, Posterior, SUNParameters, normal_batches
from .dense import DenseCore, DenseCovariance, DenseSpace
from .distributions import Mixtures
from .gaussian import GaussianPosterior
from .problem import Problem
from .sun import each_observation

_BINS = 96
# Where the draws carry less than this share of a variance, the rest being exactly Gaussian, the
# skewness is at most 0.003 of the draws' own: below what they could resolve.
_NORMAL_SHARE = 0.02


class SampledPosterior(GaussianPosterior):
    """Keeps one state for each draw: min(n, p) × draws numbers."""

    kind = "sampled"
    core: DenseCore
    space: DenseSpace

    def __init__(self, space: DenseSpace, states: Array) -> None:
        super().__init__(space.unit, states.mean(axis=1))
        self.states = states

    def arrays(self) -> dict[str, Any]:
        return {"states": self.states}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        return cls(problem.space(), arrays["states"])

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
        plain = total - within <= _NORMAL_SHARE * total
        yield from normal_batches(np.flatnonzero(plain), means, total)
        positions = np.flatnonzero(~plain)
        if plain.any():
            functionals = functionals.take(positions)
        for part in self.space.projections(functionals, 8 * CACHED_BLOCK // self.states.shape[1]):
            k = positions[part.rows]
            centres = part.matrix @ self.states
            centres -= centres.mean(axis=1, keepdims=True)
            weights, centres, variances = _binned(centres)
            yield k, Mixtures(weights, centres + means[k, None], variances + within[k, None])

    def sun(self, functionals: Design) -> SUNParameters:
        """The posterior of Durante (2019), for L β. No draw enters it."""
        space, k = self.space, functionals.shape[0]
        n = round(space.likelihood.size)
        require_memory(2.0 * k * (k + n), "sun_params()", "Name fewer coefficients with column=.")
        require_memory(2.0 * n * n, "The n × n matrix Gamma", "method='pfm' has none to store.")
        rows, signs = each_observation(space.likelihood)
        design, s = space.design.take(rows), space.prior.variance
        if s.ndim == 1:
            omega, cross, gram = functionals.gram(s), functionals.cross(design, s), design.gram(s)
        else:
            sx = design.matvec(s).T
            omega = functionals.matvec(functionals.matvec(s).T)
            cross, gram = functionals.matvec(sx), design.matvec(sx)
        gram.flat[:: n + 1] += 1
        scale = signs / np.sqrt(np.diag(gram))
        return SUNParameters(
            functionals.matvec(space.prior.mean),
            omega,
            cross * scale / np.sqrt(np.diag(omega))[:, None],
            scale * space.base[rows],
            scale[:, None] * gram * scale,
        )


def _binned(values: Array) -> tuple[Array, Array, Array]:
    """Each row's draws in equal bins: the share, mean and variance of each bin."""
    k, count = values.shape
    low = values.min(axis=1, keepdims=True)
    width = np.maximum(values.max(axis=1, keepdims=True) - low, 1e-300) / (_BINS - 1e-6)
    bins = ((values - low) / width).astype(np.intp)
    bins += _BINS * np.arange(k)[:, None]
    size, total, squares = (
        np.bincount(bins.ravel(), part, k * _BINS).reshape(k, _BINS)
        for part in (None, values.ravel(), values.ravel() ** 2)
    )
    filled = np.maximum(size, 1)
    mean = total / filled
    return size / count, mean, np.maximum(squares / filled - mean**2, 0.0)
