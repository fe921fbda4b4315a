"""Expectation propagation, with parallel and damped site updates.

Each likelihood term Φ(sᵢ(baseᵢ + fᵢ)), with f = X(β − m), is stood in for by a site
exp(−τᵢfᵢ²/2 + νᵢfᵢ). The approximation is then the core at W = τ. As Φ is log-concave, every τᵢ
is between 0 and 1, so the core is positive definite whatever the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._typing import Array
from ..arguments import require_count, require_number
from ..posterior import truncated
from ..posterior.base import Posterior
from ..posterior.core import Space
from ..progress import track
from . import mode
from .base import Evidence, Solution, Solver, out_of_iterations


class Sites(NamedTuple):
    precision: Array
    natural: Array

    def toward(self, other: Sites, share: float) -> Sites:
        return Sites(*(old + share * (new - old) for old, new in zip(self, other, strict=True)))


class Sweep:
    """The approximation at some sites, and the sites that its cavities call for."""

    def __init__(self, space: Space, sites: Sites) -> None:
        self.space, self.sites = space, sites
        self.core = core = space.core(sites.precision)
        self.response = core.respond(sites.natural)
        self._cavity_variance = variance = np.maximum(core.leverage, 0.0) / core.retained
        mean = self.response.predictor - variance * self.response.residual
        spread = np.sqrt(1 + variance)
        self._scores = (space.base + mean) / spread
        tilted = truncated.moments(space.signs * self._scores)
        pull = space.signs * tilted.ratio / spread
        precision = tilted.shrink / (1 + variance * tilted.variance)
        self.proposal = Sites(precision, pull + precision * (mean + variance * pull))

    @cached_property
    def movement(self) -> Array:
        """How far the proposal would move each fᵢ, in sds, to first order."""
        precision = self.proposal.precision - self.sites.precision
        natural = self.proposal.natural - self.sites.natural
        state = self.core.solve(natural - precision * self.response.predictor)
        return self.space.predictor(state) / np.sqrt(np.maximum(self.core.leverage, 1e-300))

    @cached_property
    def change(self) -> float:
        """The largest `movement`, or relative change in a variance."""
        shares = np.abs(self.proposal.precision - self.sites.precision) * self.core.leverage
        return float(max(np.abs(self.movement).max(), shares.max(), shares.sum() / self.space.rank))

    def skew(self) -> Array:
        """The third cumulant of each fᵢ under its cavity times its true term, over Σᵢᵢ³."""
        signs, variance = self.space.signs, self._cavity_variance
        third = truncated.cumulants(signs * self._scores, 3)[1]
        return signs * third / (self.core.retained * np.sqrt(1 + variance)) ** 3

    def evidence(self) -> Evidence:
        """log Z = Σ log Φ(cavity) − ½ log det(I + KW) + ½ Σ (vα² − fα − log(1 − τΣᵢᵢ))."""
        _, predictor, alpha = self.response
        sites = (self._cavity_variance * alpha - predictor) @ alpha
        sites -= np.log(self.core.retained).sum()
        fit = log_ndtr(self.space.signs * self._scores).sum()
        return Evidence(float(fit + (sites - self.core.log_det) / 2), self._scores)


class Damping:
    """The share of each update to take: less while updates swing back and forth, more while not.

    If successive movements have the ratio λ along their direction, the share s/(1 − λ) would
    have landed on the fixed point. Updates can also circle it, so the largest share allowed falls
    whenever a dozen of them bring no progress.
    """

    def __init__(self, fixed: float | None, most: float = 1.0) -> None:
        self._fixed, self._most = fixed, most
        self._share = most
        self._last: Array | None = None
        self._least_size, self._stalled = np.inf, 0

    def after(self, movement: Array) -> float:
        if self._fixed is not None:
            return self._fixed
        size = float(movement @ movement)
        self._stalled = 0 if size < 0.8 * self._least_size else self._stalled + 1
        if self._stalled == 12:
            self._most, self._stalled = max(0.6 * self._most, 0.1), 0
        if self._stalled == 0:
            self._least_size = size
        if self._last is not None:
            ratio = (movement @ self._last) / max(self._last @ self._last, 1e-300)
            self._share = float(np.clip(self._share / max(1 - ratio, 0.7), 0.05, self._most))
        self._last = movement
        return self._share


def first_sites(space: Space) -> Sites:
    """None at all when p ≥ n. Else those of the mode, since many sites at once overshoot."""
    n = len(space.signs)
    if space.design.wide:
        return Sites(np.zeros(n), np.zeros(n))
    state = mode.pilot(space)
    if state is None:
        state = mode.find_mode(space, None, 0.1, 50).point.state
    return Sites(*mode.laplace_sites(space, space.predictor(state)))


@dataclass(frozen=True)
class EP(Solver):
    """Expectation propagation: a Gaussian with nearly exact means and sds at any n and p.

    Parameters
    ----------
    tol : float
        Stop when an update would move no linear predictor by this many standard deviations.
    max_iter : int
        The most parallel updates to make.
    damping : float, optional
        The share of each update that is taken, in (0, 1]. By default it adapts.
    """

    tol: float = 1e-5
    max_iter: int = 500
    damping: float | None = None

    name = "ep"
    title = "Expectation propagation"

    def __post_init__(self) -> None:
        require_number("tol", self.tol)
        require_count("max_iter", self.max_iter)
        if self.damping is not None and self.damping != 1:
            require_number("damping", self.damping, 0, 1)

    def iterate(self, space: Space, sites: Sites) -> tuple[Sweep, int, bool]:
        """The last sweep from these sites, the number of sweeps, and whether they converged."""
        damping = Damping(self.damping)
        for count in track(range(1, self.max_iter + 1), "EP sweeps"):
            sweep = Sweep(space, sites)
            if sweep.change < self.tol:
                return sweep, count, True
            sites = sites.toward(sweep.proposal, damping.after(sweep.movement))
        return sweep, self.max_iter, False

    def solve(self, space: Space) -> Solution:
        sweep, count, converged = self.iterate(space, first_sites(space))
        return Solution(
            Posterior(sweep.core, sweep.response.state),
            count,
            converged,
            evidence=sweep.evidence(),
            site_skew=sweep.skew(),
            trouble=out_of_iterations(self, count),
        )
