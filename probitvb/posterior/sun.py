"""PFM's posterior: β given z is Gaussian, and the zᵢ are independent truncated normals."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._typing import Array
from ..blocks import CACHED_BLOCK, LARGE_BLOCK, spans
from ..design.base import ROWS, Design
from ..limits import require_memory
from . import truncated
from .base import Groups, Posterior, SUNParameters
from .core import Space
from .inversion import Latents, Sums, split
from .linalg import symmetric_root
from .spaces import CoefficientSpace

# A row's leverage bounds its share of any functional's variance. Rows below this share add a
# standardized fourth cumulant under 2e-4 in all, so their first three cumulants suffice.
_SLIGHT = 1e-3
# The cdf of a standardized variable with skewness λ is within λ/15 of the normal's.
_NO_SKEW = 3e-4


class SUNPosterior(Posterior):
    """zᵢ = sᵢσᵢTᵢ, with Tᵢ ~ N(xᵢ, 1) truncated to be positive: xᵢ is the paper's sᵢμᵢ/σᵢ."""

    kind = "sun"

    def __init__(self, space: Space, x: Array, state: Array) -> None:
        super().__init__(space.unit, state)
        self.x = x
        self._scale = space.signs / np.sqrt(self.core.retained)

    def arrays(self) -> dict[str, Array]:
        return {"x": self.x, "state": self.state}

    @classmethod
    def restore(cls, space: Space, arrays: dict[str, Array]) -> Posterior:
        return cls(space, arrays["x"], arrays["state"])

    @cached_property
    def _cumulants(self) -> tuple[Array, Array]:
        """The variance and the third cumulant of each zᵢ."""
        second, third = truncated.cumulants(self.x, 3)
        squares = self._scale * self._scale
        return second * squares, third * squares * self._scale

    @cached_property
    def form(self) -> Array:
        return self.core.form + self.core.state_covariance(self._cumulants[0])

    def _states(self, size: int, rng: np.random.Generator) -> Array:
        rows, listed, latents = self._listed
        t = truncated.draw(latents.x[:, None], 1 - rng.random((len(rows), size)))
        z = (t - latents.mean[:, None]) * self._scale[rows, None]
        if len(rows) == len(self.x):
            return self.state[:, None] + self.core.solve(z)
        # The slight rows' sum has a skewness below 0.01, and is drawn as a normal.
        slight = self._slight_root @ rng.standard_normal((self.space.rank, size))
        return (
            self.state[:, None] + slight + (self.core.form @ listed.rmatvec(z) if len(rows) else 0)
        )

    @cached_property
    def _slight_root(self) -> Array:
        variances = self._cumulants[0].copy()
        variances[self._listed[0]] = 0
        return self.core.form @ symmetric_root(self.space.design.weighted_gram(variances))

    @cached_property
    def _listed(self) -> tuple[Array, Design, Latents]:
        """The rows that the inversion takes one by one: all but a tall design's slight ones."""
        rows, design = np.arange(len(self.x)), self.space.design
        if isinstance(self.space, CoefficientSpace):
            heavy = self.core.leverage > _SLIGHT
            if 2 * heavy.sum() < len(rows) > 2000:
                rows = rows[heavy]
                design = design.take(rows)
        return rows, design, Latents(self.x[rows])

    @cached_property
    def _slight_third(self) -> Array:
        third = self._cumulants[1].copy()
        third[self._listed[0]] = 0
        return third

    @cached_property
    def _slight_tensor(self) -> Array:
        """Σᵢ κ₃ᵢ xᵢ ⊗ xᵢ ⊗ xᵢ over the slight rows, as (p, p²)."""
        p = self.space.rank
        return self.space.design.total(ROWS, _third_tensor, self._slight_third, width=p * p)

    def _third_of_slight(self, projection: Array, many: bool) -> Array:
        """Σᵢ κ₃ᵢ (lᵀVxᵢ)³ over the slight rows: O(np) for each l, or O(p³) with the tensor."""
        if not many:
            return self.core.cubes(projection, self._slight_third)
        directions = projection @ self.core.form
        k, p = directions.shape
        result = np.empty(k)
        for span in spans(k, 4 * CACHED_BLOCK // (p * p)):
            d = directions[span]
            once = (d @ self._slight_tensor).reshape(-1, p, p)
            result[span] = np.einsum("kj,kj->k", (once @ d[:, :, None])[:, :, 0], d)
        return result

    def groups(self, functionals: Design, means: Array, noise: float) -> Groups:
        positions = np.arange(len(means))
        if noise and isinstance(self.space, CoefficientSpace):
            # With h = lᵀVl: |lᵀVxᵢ| ≤ √(h hᵢ) and Σᵢ(lᵀVxᵢ)² ≤ h. That bounds the skewness, and
            # the whole variance may stand in for h, which it exceeds.
            variance = self.variance(functionals)
            worst = np.max(np.abs(self._cumulants[1]) * np.sqrt(self.core.leverage))
            plain = worst * (variance / (variance + noise)) ** 1.5 < _NO_SKEW
            yield from self._normals(positions[plain], means, variance + noise)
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
            normal, third = part.variance(self.core.form), np.zeros(len(k))
            if len(rows) < len(self.x):
                slight = part.variance(self.form) - weights**2 @ latents.cumulants[0]
                normal, third = np.maximum(normal, slight), self._third_of_slight(part.matrix, many)
            for members, marginals in split(
                latents, Sums(means[k], normal + noise, third, weights)
            ):
                yield k[members], marginals

    def sun(self, functionals: Design) -> SUNParameters:
        """Corollary 1, for L β. Γ is the identity, as a read-only view that takes O(n) memory."""
        space, n, k = self.space, len(self.x), functionals.shape[0]
        require_memory(2.0 * k * (k + n), "sun_params()", "Name fewer coefficients with column=.")
        projection = next(space.projections(functionals, k)).matrix
        weights = self.core.influence(projection, space.design)
        xi = functionals.matvec(space.prior.mean) + weights @ (self._scale * self.x - space.base)
        weights = weights * self._scale
        omega = space.covariance(functionals, self.core.form)
        omega += weights @ weights.T
        spike = np.zeros(2 * n - 1)
        spike[n - 1] = 1
        identity = np.lib.stride_tricks.sliding_window_view(spike, n)[::-1]
        return SUNParameters(
            xi, omega, weights / np.sqrt(np.diag(omega))[:, None], self.x.copy(), identity
        )


def _third_tensor(x: Array, weights: Array) -> Array:
    x = np.ascontiguousarray(x)
    return (x.T * weights) @ (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
