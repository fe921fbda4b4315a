"""Collapsed Gibbs sampling of the latents z, for wide binary models (Holmes and Held 2006).

With the coefficients integrated out, z ~ N(base, I + K), truncated to the signs of the outcomes.
A sweep draws each zᵢ given the others, at O(n²) for each chain. It then rescales z, since single
updates change its length only slowly (Liu and Wu 1999). Many chains run side by side.
"""

from __future__ import annotations

import numpy as np

from ...linalg.dense import DenseSpace
from ...utils.types import Array
from ..likelihoods import Binary
from ..pfm.solver import ELBO
from .chains import Draw

_CHAINS = 200  # a sweep updates one row at a time, so it takes this many to fill NumPy's calls
_MOVES_TO_RELAX = 3  # a move is as many sweeps as let the slowest direction relax in three moves
_MOST_SWEEPS = 200  # in one move, which bounds the time that a hopeless model takes


class Gibbs:
    """Gibbs chains that start from PFM's fit, and are thinned as that fit says they need."""

    name = "collapsed Gibbs"
    warmup = 15

    def __init__(self, space: DenseSpace) -> None:
        self._space, self._elbo = space, ELBO(space)
        self._fit = self._elbo.maximize(1e-3, 100).point
        # The slowest direction relaxes in about 1/λ sweeps, for the least eigenvalue λ of the
        # linear-response precision of z, scaled to a unit diagonal.
        sd = self._elbo.scale * np.sqrt(self._fit.moments.variance)
        precision = space.unit.respond(np.diag(sd)).residual * sd[:, None]
        np.fill_diagonal(precision, 1.0)
        self._relaxation = 1 / max(np.linalg.eigvalsh(precision)[0], 1e-9)
        self._sweeps = int(np.clip(round(self._relaxation / _MOVES_TO_RELAX), 1, _MOST_SWEEPS))

    @property
    def cost(self) -> float:
        """The work for one independent draw, in evaluations of the likelihood."""
        return 2 * self._relaxation

    def cheapest_chains(self, draws: int) -> int:
        return _CHAINS

    def start(self, chains: int, rng: np.random.Generator) -> None:
        """Start the chains at draws from PFM's fit."""
        self._rng = rng
        uniform = 1 - rng.random((len(self._fit.x), chains))
        z = self._elbo.scale[:, None] * self._space.likelihood.draw(self._fit.x[:, None], uniform)
        self._residuals = z - self._space.base[:, None]

    def move(self) -> None:
        """Move every chain."""
        for _ in range(self._sweeps):
            self._residuals = sweep(self._space, self._residuals, self._rng)

    warm = move  # there is nothing to tune

    def draw(self) -> tuple[Draw, Array]:
        """Where the chains are: the states of `LatentCoordinates`, and z − base."""
        return Draw.of_coefficients(self._space.unit.solve(self._residuals)), self._residuals


def sweep(space: DenseSpace, residuals: Array, rng: np.random.Generator) -> Array:
    """One sweep and one rescaling of the chains' z − base, (n, chains), which it overwrites."""
    base, scale, likelihood = space.base, 1 / np.sqrt(space.unit.retained), space.likelihood
    uniform = 1 - rng.random(residuals.shape)
    assert isinstance(likelihood, Binary)

    def update(i: int, current: Array, pull: Array) -> Array:
        x = (current + base[i]) / scale[i] - scale[i] * pull
        return scale[i] * likelihood.draw_of_row(i, x, uniform[i]) - base[i]

    space.unit.sweep(residuals, update)
    # z → g z, with g² ~ χ²ₙ / zᵀΛz for Λ = (I + K)⁻¹, accepted by exp((g − 1) zᵀΛ base).
    z = residuals + base[:, None]
    pulled = space.unit.respond(z).residual
    g = np.sqrt(rng.chisquare(len(z), z.shape[1]) / np.einsum("ic,ic->c", z, pulled))
    accepted = -rng.exponential(size=len(g)) < (g - 1) * (base @ pulled)
    return z * np.where(accepted, g, 1.0) - base[:, None]
