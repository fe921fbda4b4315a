"""Hamiltonian Monte Carlo, in coordinates u where an approximation of the posterior is standard.

The posterior is then exp(−|u|²/2 − energy(u)). The Gaussian's motion is a rotation and is done
exactly, so only the energy needs small steps: near normality one step is enough. This is split
Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014). The approximation bears on the speed
alone, since each path is accepted or rejected by the exact density.

Many chains run side by side, as the columns of each array, and share one step size.
"""

from __future__ import annotations

from functools import partial
from typing import Protocol

import numpy as np

from ...design.base import ROWS
from ...linalg.primal import CoefficientCore
from ...utils.types import Array
from ..likelihoods import Likelihood
from .chains import Draw
from .likelihood import value_and_slopes

_ACCEPTANCE = 0.88  # above the usual 0.65 to 0.8, since a rejection wastes an independent draw
_FIRST_STEP = 0.7  # in widths of a wall of the likelihood, which a step must not leap
_JITTER = 0.7, 1.2  # each chain's step is scaled at random, so that no path is periodic
_MOST_STEPS = 1000  # in a quarter turn, which bounds the time that a hopeless model takes
# Steps that suit most of the posterior can be too long for a stiff corner of it, which a chain
# would seldom enter and then be slow to leave. So every eighth path takes steps a third as long.
_FINE_EVERY, _FINER = 8, 3
_MOST_CHAINS = 80  # more would be so short that a slowly mixing model failed on R-hat alone
_BLOCK_WIDTH = 32  # makes blocks of 8,192 rows, whose temporaries for a few chains stay in cache


class WhitenedTarget(Protocol):
    """A posterior in whitened coordinates. Arrays have a column for each chain."""

    size: int  # of u
    rows: int
    # The typical sd of a linear predictor. A wall of the likelihood is 1/stiffness wide in u.
    stiffness: float

    def evaluate(self, u: Array, with_energy: bool) -> tuple[Array, Array]:
        """The force, which is about minus the energy's gradient, and the exact energy if asked."""

    def draw(self, u: Array) -> Draw:
        """The unknowns that u stands for."""


class WhitenedCoefficients:
    """The posterior of a model without hyperparameters, with β = m + state + C u.

    CCᵀ is the covariance of the core, which with the state is EP's Gaussian.
    """

    def __init__(self, core: CoefficientCore, state: Array) -> None:
        space, root = core.space, core.root
        self._space, self._root, self._state = space, root, state[:, None]
        self.rows, self.size = space.design.shape
        self.stiffness = float(np.sqrt(np.mean(core.leverage)))
        # Minus the log prior, less |u|²/2, is a quadratic in u.
        self._linear = root.T @ (space.precision @ self._state)
        self._quadratic = root.T @ space.precision @ root - np.eye(self.size)

    def evaluate(self, u: Array, with_energy: bool) -> tuple[Array, Array]:
        """The force and the energy, at a cost of O(np) for each chain."""
        space, curved = self._space, self._quadratic @ u
        work = partial(_gradient_and_value, self._state + self._root @ u, with_energy)
        likelihood = _SliceableLikelihood(space.likelihood)
        total = space.design.total(ROWS, work, space.base, likelihood, width=_BLOCK_WIDTH)
        energy = (u * (self._linear + curved / 2)).sum(axis=0) - total[-1]
        return self._root.T @ total[:-1] - self._linear - curved, energy

    def draw(self, u: Array) -> Draw:
        return Draw.of_coefficients(self._space.prior.mean[:, None] + self._state + self._root @ u)


class _SliceableLikelihood:
    """A likelihood that `Design.total` can cut into blocks of rows, as it does an array."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def __getitem__(self, rows: slice) -> Likelihood:
        return self._likelihood.take(rows)


def _gradient_and_value(
    shift: Array, with_value: bool, x: Array, base: Array, likelihood: Likelihood
) -> Array:
    """The gradient of a block's log likelihood, with its value as one more row."""
    f = (shift.T @ x.T + base).T  # each chain is contiguous, so that rows broadcast quickly
    value, slopes = value_and_slopes(likelihood, f, with_value)
    return np.vstack([x.T @ slopes, value])


class Hamiltonian:
    """Hamiltonian chains on a whitened target. A step is an angle of the Gaussian's rotation."""

    name = "Hamiltonian Monte Carlo"
    warmup = 100
    widest_step = np.pi / 2
    overhead = 4000  # the fixed cost of one evaluation of the target, in rows of one chain

    def __init__(self, target: WhitenedTarget) -> None:
        self.target = target
        self._angle = min(self.widest_step, _FIRST_STEP / max(target.stiffness, 1e-9))

    @property
    def cost(self) -> float:
        """The work for one independent draw, in evaluations of the likelihood."""
        return 2 + 4 * self.target.stiffness

    def cheapest_chains(self, draws: int) -> int:
        """The number of chains that minimizes (warmup + draws/chains)(overhead + rows × chains)."""
        cheapest = np.sqrt(draws * self.overhead / (self.warmup * self.target.rows))
        return min(round(cheapest), _MOST_CHAINS)

    def start(self, chains: int, rng: np.random.Generator) -> None:
        """Start the chains at draws from the approximation."""
        self._rng, self._paths = rng, 0
        self.move_to(rng.standard_normal((self.target.size, chains)))

    def move_to(self, u: Array) -> None:
        """Put the chains here, and tune the step size afresh: the target may have changed."""
        self.u, self._tuned = u, 0
        with np.errstate(all="ignore"):
            self._force, self._energy = self.target.evaluate(u, True)
        if not np.all(sound := np.isfinite(self._energy + self._force.sum(axis=0))):
            self.u = np.where(sound, u, 0.0)
            self._force, self._energy = self.target.evaluate(self.u, True)

    def _follow_path(self) -> float:
        """Move a quarter turn or so from a fresh momentum. Returns the mean acceptance rate."""
        rng, u, force = self._rng, self.u, self._force
        steps = min(int(np.ceil(np.pi / 2 / self._angle - 1e-9)), _MOST_STEPS)
        angle = min(self._angle, np.pi / 2 / steps) * rng.uniform(*_JITTER, u.shape[1])
        # Far from normality, a long tail is wider than the Gaussian and needs a longer path.
        steps += int(rng.integers(steps)) if steps > 1 else 0
        self._paths += 1
        if self._paths % _FINE_EVERY == 0:
            steps, angle = _FINER * steps, angle / _FINER
        cos, sin = np.cos(angle), np.sin(angle)
        v = rng.standard_normal(u.shape)
        before = self._energy + (u * u + v * v).sum(axis=0) / 2
        with np.errstate(all="ignore"):  # a path that diverges is rejected
            v += angle / 2 * force
            for remaining in reversed(range(steps)):
                u, v = cos * u + sin * v, cos * v - sin * u
                force, energy = self.target.evaluate(u, not remaining)
                v += (angle if remaining else angle / 2) * force
            log_ratio = before - energy - (u * u + v * v).sum(axis=0) / 2
        log_ratio = np.where(np.isfinite(log_ratio), np.minimum(log_ratio, 0.0), -np.inf)
        moved = -rng.exponential(size=len(log_ratio)) < log_ratio
        self.u, self._force = np.where(moved, u, self.u), np.where(moved, force, self._force)
        self._energy = np.where(moved, energy, self._energy)
        return float(np.exp(log_ratio).mean())

    def warm(self) -> None:
        """Move every chain, and tune the step size by stochastic approximation."""
        acceptance = self._follow_path()
        if self._paths % _FINE_EVERY == 0:
            return
        self._tuned += 1
        self._angle *= np.exp(3 * (acceptance - _ACCEPTANCE) / np.sqrt(self._tuned + 5))
        self._angle = float(np.clip(self._angle, 1e-5, self.widest_step))

    def move(self) -> None:
        """Move every chain."""
        self._follow_path()

    def draw(self) -> tuple[Draw, Array]:
        """Where the chains are: the unknowns, and the whitened coordinates."""
        return self.target.draw(self.u), self.u
