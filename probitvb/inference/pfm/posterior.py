"""PFM's posterior: β given z is Gaussian, and the zᵢ are independent truncated normals.

That makes it a unified skew-normal (Fasano, Durante and Zanella 2022, Corollary 1). A linear
combination lᵀβ is a normal plus Σᵢ (lᵀVxᵢ) zᵢ, whose distribution `inversion` finds. Rows of high
leverage are *listed*, and enter that sum one by one. The *slight* ones enter by their cumulants.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...design.base import ROWS, Dense, Design
from ...errors import NotAvailableError
from ...linalg.dense import DenseCore, DenseCovariance, DenseSpace
from ...linalg.factorizations import symmetric_root
from ...utils.memory import CACHED_BLOCK, LARGE_BLOCK, require_memory, spans
from ...utils.types import Array
from .. import truncated
from ..likelihoods import Binary, Likelihood
from ..posterior import Batches, GaussianPosterior, Posterior, SUNParameters, normal_batches
from ..problem import Problem
from .inversion import Latents, LatentSums, split

# A row's leverage bounds its share of any functional's variance. Rows below this share add a
# standardized fourth cumulant under 2e-4 in all, so their first three cumulants suffice.
_SLIGHT = 1e-3
# The cdf of a standardized variable with skewness λ is within λ/15 of the normal's.
_NO_SKEW = 3e-4
# Rows of leverage h sum to a skewness of about √h/2 at most. Here that is 0.05, which 10,000 draws
# can barely detect. Leverages sum to p at most, so no more than 100 p rows lie above it.
_LIGHT = 0.01
_ALL_LIGHT = 0.005  # with no leverage above this, no 95% bound is 0.02 sd from a normal's

_Listed = tuple[Array, Design, Latents]  # some rows, their design and their latents


def each_observation(likelihood: Likelihood) -> tuple[Array, Array]:
    """Return each observation's row and sign: a unified skew-normal has a dimension for each."""
    counts = likelihood.each_count()
    if not isinstance(likelihood, Binary) or np.any(counts % 1):
        raise NotAvailableError(
            "sun_params needs a binary outcome and whole counts. A tall Dask fit rests on a "
            "weighted sample of its rows, which has none; see params and cov_params()."
        )
    rows = np.repeat(np.arange(len(likelihood)), counts.astype(np.intp))
    return rows, likelihood.signs[rows]


class SUNPosterior(GaussianPosterior):
    """The unified skew-normal posterior of PFM.

    Its latents are zᵢ = sᵢσᵢTᵢ, with Tᵢ ~ N(xᵢ, 1) truncated to be positive, so xᵢ is the paper's
    sᵢμᵢ/σᵢ. The observations of a row of counts are independent copies of its zᵢ.
    """

    kind = "sun"
    core: DenseCore
    space: DenseSpace

    def __init__(self, space: DenseSpace, x: Array, state: Array) -> None:
        super().__init__(space.unit, state)
        assert isinstance(space.likelihood, Binary)
        self.x = x
        self._scale = space.likelihood.signs / np.sqrt(self.core.retained_by_one)

    @classmethod
    def at(cls, space: DenseSpace, location: Array, state: Array) -> SUNPosterior:
        """Make the posterior from each μᵢ/σᵢ."""
        assert isinstance(space.likelihood, Binary)
        return cls(space, space.likelihood.signs * location, state)

    def arrays(self) -> dict[str, Any]:
        return {"x": self.x, "state": self.state}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        return cls(problem.space(), arrays["x"], arrays["state"])

    @property
    def is_gaussian(self) -> bool:
        return not self.space.wide and bool(self.core.leverage.max() < _ALL_LIGHT)

    @cached_property
    def _cumulants(self) -> tuple[Array, Array]:
        """The variance and the third cumulant of the sum of each row's zᵢ."""
        second, third = truncated.cumulants(self.x, 3)
        squares = self.space.likelihood.weighted(self._scale * self._scale)
        return second * squares, third * squares * self._scale

    @cached_property
    def spread(self) -> DenseCovariance:
        return self.core.widened(self.core.state_covariance(self._cumulants[0]))

    def _list_rows(self, heavy: Array) -> _Listed:
        """List the rows that a mask marks."""
        rows, design = np.flatnonzero(heavy), self.space.design
        latents = Latents(self.x[rows], self.space.likelihood.take(rows).counts)
        return rows, design if heavy.all() else design.take(rows), latents

    @cached_property
    def _listed(self) -> _Listed:
        """The rows that the inversion takes one by one: all but a tall design's slight ones."""
        if not self.space.wide:
            heavy = self.core.leverage > _SLIGHT
            if 2 * heavy.sum() < len(heavy) > 2000:
                return self._list_rows(heavy)
        return self._list_rows(np.ones(len(self.x), dtype=bool))

    def _root_of_others(self, rows: Array) -> Array:
        """Return a root of the covariance that all other rows give the state."""
        variances = self._cumulants[0].copy()
        variances[rows] = 0
        return self.core.times(symmetric_root(self.space.design.weighted_gram(variances)))

    @cached_property
    def _slight_root(self) -> Array:
        return self._root_of_others(self._listed[0])

    def _from_listed(self, listed: _Listed, size: int, rng: np.random.Generator) -> Array:
        """Draw these rows' part of the state's deviation from its mean."""
        rows, design, latents = listed
        if not len(rows):
            return np.zeros((self.space.rank, size))
        z = latents.deviations(size, rng) * self._scale[rows, None]
        whole = len(rows) == len(self.x)
        return self.core.solve(z) if whole else self.core.times(design.rmatvec(z))

    def _states(self, size: int, rng: np.random.Generator) -> Array:
        states = self.state[:, None] + self._from_listed(self._listed, size, rng)
        if len(self._listed[0]) < len(self.x):
            # The slight rows' sum has a skewness below 0.01, and is drawn as a normal.
            states += self._slight_root @ rng.standard_normal(states.shape)
        return states

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        k = functionals.shape[0]
        if self.space.wide and k <= 2 * self.space.rank and k * size <= LARGE_BLOCK:
            # Given the state they are Gaussian, so no draw of all p coefficients is needed.
            projection = next(self.space.projections(functionals, k)).matrix
            root = symmetric_root(self.core.covariance(functionals))
            shifts = projection @ self._from_listed(self._listed, size, rng)
            shifts += root @ rng.standard_normal((k, size))
            return shifts + functionals.matvec(self.mean)[:, None]
        if self.space.wide or (heavy := self.core.leverage > _LIGHT).all():
            return super().draws_of(functionals, size, rng)
        rows, *_ = listed = self._list_rows(heavy)  # the others are drawn as one normal
        root, parts = self._root_of_others(rows), []
        for span in spans(size, LARGE_BLOCK // max(len(rows), self.space.rank)):
            states = self._from_listed(listed, span.stop - span.start, rng)
            states += self.state[:, None] + root @ rng.standard_normal(states.shape)
            block = self.core.draw(states, rng) + self.space.prior.mean[:, None]
            parts.append(functionals.matvec(block))
        return np.hstack(parts)

    @cached_property
    def _slight_third(self) -> Array:
        """Each row's third cumulant, with 0 for the listed rows."""
        third = self._cumulants[1].copy()
        third[self._listed[0]] = 0
        return third

    @cached_property
    def _slight_tensor(self) -> Array:
        """Σᵢ κ₃ᵢ xᵢ ⊗ xᵢ ⊗ xᵢ over the slight rows, as (p, p²)."""
        p = self.space.rank
        return self.space.design.total(ROWS, _third_tensor, self._slight_third, width=p * p)

    def _third_of_slight(self, projection: Array, many: bool) -> Array:
        """Return Σᵢ κ₃ᵢ (lᵀVxᵢ)³ over the slight rows: O(np) for each l, or O(p³) if `many`."""
        if not many:
            return self.core.cubes(Dense(projection), self._slight_third)
        directions = self.core.times(projection.T).T
        k, p = directions.shape
        result = np.empty(k)
        for span in spans(k, 4 * CACHED_BLOCK // (p * p)):
            d = directions[span]
            once = (d @ self._slight_tensor).reshape(-1, p, p)
            result[span] = np.einsum("kj,kj->k", (once @ d[:, :, None])[:, :, 0], d)
        return result

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        positions = np.arange(len(means))
        if noise and not self.space.wide:
            # With h = lᵀVl: |lᵀVxᵢ| ≤ √(h hᵢ) and Σᵢ(lᵀVxᵢ)² ≤ h. That bounds the skewness, and
            # the whole variance may stand in for h, which it exceeds.
            variance = self.variance(functionals)
            counts = self.space.likelihood.counts
            third = self._cumulants[1] if counts is None else self._cumulants[1] / counts
            worst = np.max(np.abs(third) * np.sqrt(self.core.leverage))
            plain = worst * (variance / (variance + noise)) ** 1.5 < _NO_SKEW
            yield from normal_batches(positions[plain], means, variance + noise)
            positions = positions[~plain]
            if not len(positions):
                return
            functionals = functionals.take(positions)
        rows, listed, latents = self._listed
        r = self.space.rank
        many = len(positions) > r * r and r**3 <= 4 * LARGE_BLOCK
        step = max(64, min(4096, 4 * CACHED_BLOCK // max(len(rows), r)))
        for part in self.space.projections(functionals, step):
            k = positions[part.rows]
            weights = self.core.influence(part.matrix, listed) if len(rows) else part.matrix[:, :0]
            weights = weights * self._scale[rows]
            normal, third = self.core.projected(part), np.zeros(len(k))
            if len(rows) < len(self.x):
                slight = self.spread.projected(part) - weights**2 @ latents.cumulants[0]
                normal, third = np.maximum(normal, slight), self._third_of_slight(part.matrix, many)
            for members, marginals in split(
                latents, LatentSums(means[k], normal + noise, third, weights)
            ):
                yield k[members], marginals

    def sun(self, functionals: Design) -> SUNParameters:
        """Return the parameters of L β. Γ is the identity, as a view that takes O(n) memory."""
        space, n, k = self.space, round(self.space.likelihood.size), functionals.shape[0]
        require_memory(2.0 * k * (k + n), "sun_params()", "Name fewer coefficients with column=.")
        projection = next(space.projections(functionals, k)).matrix
        rows = each_observation(space.likelihood)[0]
        weights = self.core.influence(projection, space.design)[:, rows]
        location = (self._scale * self.x - space.base)[rows]
        xi = functionals.matvec(space.prior.mean) + weights @ location
        weights = weights * self._scale[rows]
        omega = self.core.covariance(functionals)
        omega += weights @ weights.T
        spike = np.zeros(2 * n - 1)
        spike[n - 1] = 1
        identity = np.lib.stride_tricks.sliding_window_view(spike, n)[::-1]
        return SUNParameters(
            xi, omega, weights / np.sqrt(np.diag(omega))[:, None], self.x[rows], identity
        )


def _third_tensor(x: Array, weights: Array) -> Array:
    """Return Σᵢ weightsᵢ xᵢ ⊗ xᵢ ⊗ xᵢ over one block, as (p, p²)."""
    x = np.ascontiguousarray(x)
    return (x.T * weights) @ (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
