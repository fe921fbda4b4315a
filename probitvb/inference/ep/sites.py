"""The sweeps of expectation propagation (Minka 2001), with parallel and damped updates.

Each observation's likelihood term, a function of f = X(β − m), is replaced by a Gaussian *site*
exp(−τᵢfᵢ²/2 + νᵢfᵢ). Its *cavity* is the approximate posterior of fᵢ without that site. A sweep
proposes the site for which cavity × site has the mean and variance of cavity × term.

The observations of a row of counts share one site, so the approximation is the core at W = counts ·
τ. As the terms are log-concave, every τᵢ is between 0 and 1, and the core is positive definite
whatever the data.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...design.base import ALL
from ...linalg.core import Core, Space
from ...utils.progress import track
from ...utils.threads import by_rows
from ...utils.types import Array
from .. import newton
from ..solver import Evidence
from .acceleration import Anderson

# The adaptive damping. Its limits only guard the extrapolation in `Damping`: they change how soon
# the sweeps arrive, never where.
_PROGRESS = 0.8  # a squared movement this far below the least so far counts as progress
_PATIENCE = 12  # sweeps without progress, after which the updates are taken to be circling
_RETREAT = 0.6  # the largest share allowed is then multiplied by this,
_LEAST_CEILING = 0.1  # but stays above this
_LEAST_SHARE = 0.05
_MOST_GROWTH = 1 / 0.7  # of the share, from one sweep to the next
_ACCELERATED = range(10, 100)  # most fits end before these sweeps; after them, damping is safer
_ROUGH_MODE = 0.1  # in the log posterior: a start needs no more


class Sites(NamedTuple):
    """The precision τ and the natural mean ν of the site of one observation of each row."""

    precision: Array
    natural: Array

    def toward(self, other: Sites, share: float) -> Sites:
        """Return the sites that lie this share of the way to the others."""
        return Sites(*(old + share * (new - old) for old, new in zip(self, other, strict=True)))

    def moved(self, old: Space, new: Space) -> Sites:
        """Rewrite these sites, which are about the prior mean of one space, for another."""
        return Sites(self.precision, self.natural + self.precision * (old.base - new.base))


class Sweep:
    """The approximation at some sites, and the sites that its cavities call for."""

    def __init__(self, space: Space, sites: Sites, core: Core | None = None) -> None:
        """Find the cavities and the proposal. `core` is that of these sites, if it is at hand."""
        self.space, self.sites = space, sites
        likelihood = space.likelihood
        self.core = core = core or space.core(likelihood.weighted(sites.precision))
        self.solved = core.respond(likelihood.weighted(sites.natural))
        # A cavity lacks one observation, or the whole row where its count is below 1.
        self._copies = 1.0 if likelihood.counts is None else np.maximum(likelihood.counts, 1.0)
        self.cavity_variance = np.maximum(core.leverage, 0.0) / core.retained_by_one
        self.cavity_mean, self.spread, *proposal = by_rows(self._update, len(likelihood), 4)
        self.proposal = Sites(*proposal)

    def _update(self, rows: slice) -> tuple[Array, ...]:
        """The mean and sd of some rows' latents under their cavities, and their proposed sites."""
        variance, (_, predictor, residual) = self.cavity_variance[rows], self.solved
        copies = self._copies[rows] if isinstance(self._copies, np.ndarray) else self._copies
        mean = predictor[rows] - variance * (residual[rows] / copies)
        latent, spread = self.space.base[rows] + mean, np.sqrt(1 + variance)
        likelihood = self.space.likelihood
        tilted = (likelihood if rows == ALL else likelihood.take(rows)).moments(latent, spread)
        pull = tilted.ratio / spread
        precision = tilted.shrink / (1 + variance * tilted.variance)
        return latent, spread, precision, pull + precision * (mean + variance * pull)

    @cached_property
    def movement(self) -> Array:
        """How far the proposal would move each fᵢ, in sds, to first order."""
        precision = self.proposal.precision - self.sites.precision
        natural = self.proposal.natural - self.sites.natural
        push = self.space.likelihood.weighted(natural - precision * self.solved.predictor)
        moved = self.space.predictor(self.core.solve(push))
        return moved / np.sqrt(np.maximum(self.core.leverage, 1e-300))

    @cached_property
    def change(self) -> float:
        """The largest `movement`, or relative change in a variance."""
        shares = np.abs(self.proposal.precision - self.sites.precision) * self.core.leverage
        shares = self.space.likelihood.weighted(shares)
        # By observation, so that counts take the very sweeps of their repeated rows.
        rank = self.space.likelihood.size if self.space.wide else self.space.rank
        most = (shares / self._copies).max()
        return float(max(np.abs(self.movement).max(), most, shares.sum() / rank))

    @cached_property
    def log_evidence(self) -> float:
        """log Z = Σ log P(cavity) − ½ log det(I + KW) + ½ Σ (vα² − fα − log(1 − τΣᵢᵢ))."""
        likelihood, (_, predictor, alpha) = self.space.likelihood, self.solved
        sites = (self.cavity_variance * (alpha / self._copies) - predictor) @ alpha
        sites -= (self._copies * np.log(self.core.retained_by_one)).sum()
        fit = likelihood.total(likelihood.log_mass(self.cavity_mean, self.spread))
        return float(fit + (sites - self.core.log_det) / 2)

    def without_rows(self, owners: Array | None) -> Array:
        """Return each linear predictor's mean and variance without any observation of its owner.

        Rows with one owner, the successes and the failures of a row of counts, share a predictor.
        """
        core, (_, predictor, alpha) = self.core, self.solved
        kept = core.retained
        if owners is not None:
            kept = np.maximum(1 - np.bincount(owners, 1 - kept)[owners], 1e-15)
            alpha = np.bincount(owners, alpha)[owners]
        variance = np.maximum(core.leverage, 0.0) / kept
        return np.array([self.space.base + predictor - variance * alpha, variance])

    def evidence(self, owners: Array | None = None) -> Evidence:
        """Return the log evidence and the leave-one-out scores that this sweep's cavities give."""
        counted = owners is not None or self.space.likelihood.counts is not None
        rows = self.without_rows(owners) if counted else None
        return Evidence(self.log_evidence, self.cavity_mean / self.spread, rows)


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
        """Return the share to take of an update that would make this movement."""
        if self._fixed is not None:
            return self._fixed
        size = float(movement @ movement)
        self._stalled = 0 if size < _PROGRESS * self._least_size else self._stalled + 1
        if self._stalled == _PATIENCE:
            self._most, self._stalled = max(_RETREAT * self._most, _LEAST_CEILING), 0
        if self._stalled == 0:
            self._least_size = size
        if self._last is not None:
            ratio = (movement @ self._last) / max(self._last @ self._last, 1e-300)
            self._share = float(
                np.clip(self._share / max(1 - ratio, 1 / _MOST_GROWTH), _LEAST_SHARE, self._most)
            )
        self._last = movement
        return self._share


def first_sites(space: Space) -> Sites:
    """Return flat sites if the model is wide. Else return the mode's, as flat ones overshoot."""
    n = len(space.likelihood)
    if space.wide:
        return Sites(np.zeros(n), np.zeros(n))
    state = newton.pilot(space)
    if state is None:
        state = newton.find_mode(space, None, _ROUGH_MODE, 50).point.state
    return Sites(*newton.quadratic_sites(space, space.predictor(state)))


class Settings(NamedTuple):
    """The arguments of `iterate` that follow the sites."""

    tol: float = 1e-5
    max_iter: int = 500
    damping: float | None = None


class Run(NamedTuple):
    """The outcome of `iterate`."""

    sweep: Sweep  # the last one
    n_iter: int
    converged: bool


def iterate(
    space: Space,
    sites: Sites | None = None,
    tol: float = 1e-5,
    max_iter: int = 500,
    damping: float | None = None,
    core: Core | None = None,
) -> Run:
    """Sweep from these sites, by default the `first_sites`, until none would move by `tol` sds.

    `core` is that of `sites`, if it is at hand.
    """
    sites, shares = sites or first_sites(space), Damping(damping)
    counts, anderson = space.likelihood.each_count(), Anderson()
    for count in track(range(1, max_iter + 1), "EP sweeps"):
        sweep = Sweep(space, sites, core if count == 1 else None)
        if sweep.change < tol:
            return Run(sweep, count, True)
        if damping is None and count in _ACCELERATED:
            here, there = np.array(sites), np.array(sweep.proposal)
            sites = Sites(*anderson.step(here, there, counts, sweep.core.leverage))
        else:
            sites = sites.toward(sweep.proposal, shares.after(sweep.movement * np.sqrt(counts)))
    return Run(sweep, max_iter, False)
