"""Hamiltonian Monte Carlo, preconditioned by the EP fit.

In coordinates u where EP's Gaussian is standard, the posterior is that Gaussian times the ratio
of each likelihood term to its site. The Gaussian's motion is a rotation and is done exactly, so
only the ratio needs small steps: near normality one step is enough.
"""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..posterior.dense import DenseCore, DenseSpace
from .sweeps import iterate

_ACCEPTANCE = 0.88
_MOST_STEPS = 1000


class Hamiltonian:
    """O(n·min(n, p)) for each chain and leapfrog step."""

    name = "Hamiltonian Monte Carlo"

    def __init__(self, space: DenseSpace) -> None:
        self._space = space
        sweep = iterate(space, tol=1e-2, max_iter=100).sweep
        assert isinstance(sweep.core, DenseCore)
        self._design, self._mix = sweep.core.predictor_root()
        self._centre = (space.base + sweep.reaction.predictor)[:, None]
        self._likelihood = space.likelihood
        self._precision = space.likelihood.weighted(sweep.sites.precision)[:, None]
        self._pull = sweep.reaction.residual[:, None]
        # A wall of the likelihood is 1/sd(fᵢ) wide in u, and a step must not leap it.
        self._stiffness = float(np.sqrt(np.mean(sweep.core.leverage)))
        self.usual_chains = int(np.clip(20_000 // len(space.likelihood), 4, 32))

    @property
    def cost(self) -> float:
        """Work for one independent draw, in evaluations of the likelihood."""
        return 2 + 4 * self._stiffness

    def start(self, chains: int, rng: np.random.Generator) -> int:
        """Set the chains going, and return the number of warm-up steps that they need."""
        self._rng, self._warmed = rng, 0
        self._angle = min(np.pi / 2, 0.7 / max(self._stiffness, 1e-9))
        self._u = rng.standard_normal((self._design.shape[1], chains))
        self._shift = self._displacement(self._u)
        self._force, self._energy = self._force_at(self._shift), self._energy_at(self._shift)
        return 100

    def _displacement(self, u: Array) -> Array:
        return self._design.matvec(u if self._mix is None else self._mix @ u)

    def _energy_at(self, shift: Array) -> Array:
        sites = shift * (self._pull - self._precision * shift / 2)
        return sites.sum(axis=0) - self._likelihood.total(
            self._likelihood.log_mass(self._centre + shift)
        )

    def _force_at(self, shift: Array) -> Array:
        slope = self._likelihood.weighted(self._likelihood.slope(self._centre + shift))
        force = self._design.rmatvec(slope - self._pull + self._precision * shift)
        return force if self._mix is None else self._mix.T @ force

    def _trajectory(self) -> float:
        """A quarter turn or so from a fresh momentum; returns the mean acceptance probability."""
        rng, u, force = self._rng, self._u, self._force
        steps = min(int(np.ceil(np.pi / 2 / self._angle - 1e-9)), _MOST_STEPS)
        angle = min(self._angle, np.pi / 2 / steps) * rng.uniform(0.7, 1.2, u.shape[1])
        # Far from normality, a long tail is wider than EP's Gaussian and needs a longer path.
        steps += int(rng.integers(steps)) if steps > 1 else 0
        cos, sin = np.cos(angle), np.sin(angle)
        v = rng.standard_normal(u.shape)
        before = self._energy + (u * u + v * v).sum(axis=0) / 2
        for _ in range(steps):
            v = v + angle / 2 * force
            u, v = cos * u + sin * v, cos * v - sin * u
            shift = self._displacement(u)
            force = self._force_at(shift)
            v += angle / 2 * force
            np.clip(v, -1e6, 1e6, out=v)  # a path that diverges is rejected; keep it finite
        energy = self._energy_at(shift)
        log_ratio = np.minimum(before - energy - (u * u + v * v).sum(axis=0) / 2, 0.0)
        moved = -rng.exponential(size=len(log_ratio)) < log_ratio
        self._u, self._shift = np.where(moved, u, self._u), np.where(moved, shift, self._shift)
        self._force = np.where(moved, force, self._force)
        self._energy = np.where(moved, energy, self._energy)
        return float(np.exp(log_ratio).mean())

    def step(self, warming: bool) -> tuple[Array, Array]:
        """Move every chain. Returns their states, and the quantities to check for mixing."""
        acceptance = self._trajectory()
        if warming:
            self._warmed += 1
            self._angle *= np.exp(3 * (acceptance - _ACCEPTANCE) / np.sqrt(self._warmed + 5))
            self._angle = float(np.clip(self._angle, 1e-5, np.pi / 2))
            return self._u, self._u
        sums = self._likelihood.draw_sums(self._centre + self._shift, self._rng)
        return self._space.unit.solve(
            sums - self._likelihood.weighted(self._space.base)[:, None]
        ), self._u
