"""Collapsed Gibbs sampling of z (Holmes and Held 2006), vectorized across chains."""

from __future__ import annotations

import numpy as np

from ...linalg.dense import DenseSpace
from ...utils.types import Array
from ..likelihoods import Binary
from ..pfm.solver import ELBO


class Gibbs:
    """Sweeps z ~ N(base, I + K), truncated by y, from PFM's fit. O(n²) for each chain and sweep."""

    name = "collapsed Gibbs"
    usual_chains = 200
    warmup = 15

    def __init__(self, space: DenseSpace) -> None:
        self._space, self._bound = space, ELBO(space)
        self._fit = self._bound.maximize(1e-3, 100).point
        # The slowest direction relaxes in about 1/λ sweeps, for the least eigenvalue λ of the
        # linear-response precision of z, scaled to a unit diagonal.
        sd = self._bound.scale * np.sqrt(self._fit.moments.variance)
        precision = space.unit.respond(np.diag(sd)).residual * sd[:, None]
        np.fill_diagonal(precision, 1.0)
        self._relaxation = 1 / max(np.linalg.eigvalsh(precision)[0], 1e-9)
        self._thin = int(np.clip(round(self._relaxation / 3), 1, 200))

    @property
    def cost(self) -> float:
        """Work for one independent draw, in evaluations of the likelihood."""
        return 2 * self._relaxation

    def start(self, chains: int, rng: np.random.Generator) -> None:
        """Set the chains going, from PFM's fit."""
        self._rng = rng
        uniform = 1 - rng.random((len(self._fit.x), chains))
        z = self._bound.scale[:, None] * self._space.likelihood.draw(self._fit.x[:, None], uniform)
        self._r = z - self._space.base[:, None]

    def warm(self) -> None:
        """Move every chain."""
        for _ in range(self._thin):
            self._sweep()
            self._rescale()

    def step(self) -> tuple[Array, Array]:
        """Move every chain. Returns their states, and the quantities to check for mixing."""
        self.warm()
        return self._space.unit.solve(self._r), self._r

    def _sweep(self) -> None:
        base, scale = self._space.base, self._bound.scale
        uniform, likelihood = 1 - self._rng.random(self._r.shape), self._space.likelihood
        assert isinstance(likelihood, Binary)

        def update(i: int, current: Array, pull: Array) -> Array:
            x = (current + base[i]) / scale[i] - scale[i] * pull
            return scale[i] * likelihood.draw_of_row(i, x, uniform[i]) - base[i]

        self._space.unit.sweep(self._r, update)

    def _rescale(self) -> None:
        """z → g z, with g² ~ χ²ₙ / zᵀΛz, accepted with the ratio exp((g − 1) zᵀΛ base)."""
        base, rng = self._space.base[:, None], self._rng
        z = self._r + base
        pulled = self._space.unit.respond(z).residual
        g = np.sqrt(rng.chisquare(len(z), z.shape[1]) / np.einsum("ic,ic->c", z, pulled))
        accepted = -rng.exponential(size=len(g)) < (g - 1) * (base[:, 0] @ pulled)
        self._r = z * np.where(accepted, g, 1.0) - base
