"""Hamiltonian Monte Carlo, in coordinates u where an approximation of the posterior is standard.

The posterior is then exp(−|u|²/2 − energy(u)). The Gaussian's motion is a rotation and is done
exactly, so only the energy needs small steps: near normality one step is enough. The approximation
bears on the speed alone, since each path is accepted or rejected by the exact density.
"""

from __future__ import annotations

from functools import partial
from typing import Protocol

import numpy as np

from ...design.base import ROWS
from ...linalg.primal import CoefficientCore
from ...utils.types import Array
from ..likelihoods import Likelihood
from . import likelihood as quick

_ACCEPTANCE = 0.88  # above the usual 0.65 to 0.8, since a rejection wastes an independent draw
_MOST_STEPS = 1000
# Steps that suit most of the posterior can be too long for a stiff corner of it, which a chain
# would seldom enter and then be slow to leave. So every so many paths take finer steps.
_FINE_EVERY, _FINER = 8, 3
_SIDE_BY_SIDE = 40_000  # rows × chains at which NumPy's overhead for each call stops mattering
_WIDTH = 32  # makes blocks of 8,192 rows, whose temporaries for four chains stay in the cache


class WhitenedTarget(Protocol):
    """A posterior in whitened coordinates. Arrays have a column for each chain."""

    size: int  # of u
    rows: int
    # A wall of the likelihood is 1/sd(fᵢ) wide in u, and a step must not leap it. This is the
    # typical sd(fᵢ).
    stiffness: float

    def evaluate(self, u: Array, with_energy: bool) -> tuple[Array, Array]:
        """The force, which is about minus the energy's gradient, and the exact energy if asked."""

    def unknowns(self, u: Array) -> Array:
        """What u stands for."""


class Whitened:
    """The posterior of the coefficients, with β = m + state + C u and CCᵀ the core's V."""

    def __init__(self, core: CoefficientCore, state: Array) -> None:
        space, root = core.space, core.root
        self._space, self._root, self._state = space, root, state[:, None]
        self.rows, self.size = space.design.shape
        self.stiffness = float(np.sqrt(np.mean(core.leverage)))
        # The prior, less the standard Gaussian, is a quadratic in u.
        self._pull = root.T @ (space.precision @ self._state)
        self._bend = root.T @ space.precision @ root - np.eye(self.size)

    def evaluate(self, u: Array, with_energy: bool) -> tuple[Array, Array]:
        """O(np) for each chain."""
        space, bent = self._space, self._bend @ u
        work = partial(_scores, self._state + self._root @ u, with_energy)
        total = space.design.total(ROWS, work, space.base, _Slices(space.likelihood), width=_WIDTH)
        energy = (u * (self._pull + bent / 2)).sum(axis=0) - total[-1]
        return self._root.T @ total[:-1] - self._pull - bent, energy

    def unknowns(self, u: Array) -> Array:
        return self._space.prior.mean[:, None] + self._state + self._root @ u


class _Slices:
    """A likelihood that can be cut as an array is."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def __getitem__(self, rows: slice) -> Likelihood:
        return self._likelihood.take(rows)


def _scores(shift: Array, with_value: bool, x: Array, base: Array, likelihood: Likelihood) -> Array:
    """Some rows' gradient of the log likelihood, above its value."""
    f = (shift.T @ x.T + base).T  # each chain is contiguous, so that rows broadcast quickly
    value, slope = quick.terms(likelihood, f, with_value)
    return np.vstack([x.T @ slope, value])


class Hamiltonian:
    """Several chains side by side, which share one step size."""

    name = "Hamiltonian Monte Carlo"
    warmup = 100
    widest = np.pi / 2  # of one step

    def __init__(self, target: WhitenedTarget) -> None:
        self.target = target
        self.usual_chains = int(np.clip(_SIDE_BY_SIDE // target.rows, 4, 32))
        self._angle = min(self.widest, 0.7 / max(target.stiffness, 1e-9))

    @property
    def cost(self) -> float:
        """Work for one independent draw, in evaluations of the likelihood."""
        return 2 + 4 * self.target.stiffness

    def start(self, chains: int, rng: np.random.Generator) -> None:
        """Set the chains going, from the approximation."""
        self._rng, self._moves = rng, 0
        self.move_to(rng.standard_normal((self.target.size, chains)))

    def move_to(self, u: Array) -> None:
        """Put the chains here, and tune the step size afresh: the target may have changed."""
        self.u, self._warmed = u, 0
        self.force, self._energy = self.target.evaluate(u, True)

    def _trajectory(self, fine: bool) -> float:
        """A quarter turn or so from a fresh momentum; returns the mean acceptance probability."""
        rng, u, force = self._rng, self.u, self.force
        steps = min(int(np.ceil(np.pi / 2 / self._angle - 1e-9)), _MOST_STEPS)
        angle = min(self._angle, np.pi / 2 / steps) * rng.uniform(0.7, 1.2, u.shape[1])
        # Far from normality, a long tail is wider than the Gaussian and needs a longer path.
        steps += int(rng.integers(steps)) if steps > 1 else 0
        if fine:
            steps, angle = _FINER * steps, angle / _FINER
        cos, sin = np.cos(angle), np.sin(angle)
        v = rng.standard_normal(u.shape)
        before = self._energy + (u * u + v * v).sum(axis=0) / 2
        with np.errstate(all="ignore"):  # a path that diverges is rejected
            for remaining in reversed(range(steps)):
                v += angle / 2 * force
                u, v = cos * u + sin * v, cos * v - sin * u
                force, energy = self.target.evaluate(u, not remaining)
                v += angle / 2 * force
            log_ratio = before - energy - (u * u + v * v).sum(axis=0) / 2
        log_ratio = np.where(np.isfinite(log_ratio), np.minimum(log_ratio, 0.0), -np.inf)
        moved = -rng.exponential(size=len(log_ratio)) < log_ratio
        self.u, self.force = np.where(moved, u, self.u), np.where(moved, force, self.force)
        self._energy = np.where(moved, energy, self._energy)
        return float(np.exp(log_ratio).mean())

    def _advance(self) -> float:
        self._moves += 1
        return self._trajectory(fine=self._moves % _FINE_EVERY == 0)

    def warm(self) -> None:
        """Move every chain, and tune the step size."""
        acceptance = self._advance()
        if self._moves % _FINE_EVERY == 0:
            return
        self._warmed += 1
        self._angle *= np.exp(3 * (acceptance - _ACCEPTANCE) / np.sqrt(self._warmed + 5))
        self._angle = float(np.clip(self._angle, 1e-5, self.widest))

    def step(self) -> tuple[Array, Array]:
        """Move every chain. Returns their unknowns, and their whitened coordinates."""
        self._advance()
        return self.target.unknowns(self.u), self.u
