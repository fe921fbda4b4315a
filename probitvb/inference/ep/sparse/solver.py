"""Expectation propagation under a spike-and-slab prior.

Each coefficient's prior gets a Gaussian site, as each row does (Hernández-Lobato, Hernández-Lobato
and Suárez 2015). Those sites together are a Gaussian prior. So a sweep is one of plain EP under
that prior, and an update of each coefficient's site to the moments of

    [rate · N(β; 0, slab) + (1 − rate) · δ₀(β)] · exp(−ρβ²/2 + ηβ),

where the last factor, the cavity, is what the data say of β with all others integrated out.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ....design.base import Combinations
from ....linalg.choice import make_space
from ....linalg.core import GaussianPrior
from ....linalg.dense import DenseCore
from ....utils.memory import CACHED_BLOCK, spans
from ....utils.progress import track
from ....utils.types import Array
from ...problem import Problem, Slab
from ...solver import Evidence, Solution
from ..acceleration import Secants
from ..sites import Damping, Sites, Sweep, iterate
from .audit import InclusionAudit
from .enumeration import enumerate_rivals
from .posterior import SpikeSlabPosterior

# Torn between spike and slab, a coefficient can be less certain with its prior than without,
# which asks for a negative site precision and can make the Gaussian improper. Such a site keeps
# this share of its cavity's precision and matches the mean alone.
_LEAST_PRECISION = 0.1
_TOLERANCE = 100  # times EP's own: the point masses' approximation is far rougher than this
# Near-copies of a column can pass its effect back and forth for ever, however small the share of
# each update. So runs of this many damped sweeps alternate with runs of Anderson's acceleration.
_RUN = 20
# An accelerated step takes this share of what its secant model cannot explain, and changes no
# log precision of a coefficient's site by more than this.
_SHARE, _LONGEST = 0.3, 0.5
# Where a column rests on one or two rows, as a rare word's does, its precision and theirs can drive
# each other without end. From this sweep on all precisions stay, and only the means are matched.
# Those equations have a symmetric Jacobian, so damped updates cannot circle.
_PRECISIONS_HELD = 6 * _RUN
_ROWS_FOR_EACH = 10  # with more rows than this for each coefficient, no one row moves an inclusion


class _Tilted(NamedTuple):
    """The moments and the integral of each coefficient's exact prior times its cavity."""

    included: Array
    mean: Array
    variance: Array
    log_mass: Array


def _tilt(rho: Array, eta: Array, slab: Slab) -> _Tilted:
    variance = slab.variances / (1 + slab.variances * rho)
    mean = eta * variance
    log_slab = np.log(slab.rates) + (eta * mean - np.log1p(slab.variances * rho)) / 2
    with np.errstate(divide="ignore"):
        log_spike = np.log1p(-slab.rates)
    included = expit(log_slab - log_spike)
    spread = included * (variance + (1 - included) * mean**2)
    return _Tilted(included, included * mean, spread, np.logaddexp(log_slab, log_spike))


class _SparseSweep:
    """A sweep of the rows under the coefficients' sites, and the sites that both then call for."""

    def __init__(self, rows: Sweep, slab: Slab, precisions_held: bool) -> None:
        assert isinstance(rows.core, DenseCore)
        self.rows, prior = rows, rows.space.prior
        self.rho, eta = rows.core.coefficient_cavity(rows.solved)
        self.eta = eta + self.rho * prior.mean
        self.tilted = tilted = _tilt(self.rho, self.eta, slab)
        self.sites = Sites(1 / prior.variance, prior.mean / prior.variance)
        self.variance = 1 / (self.sites.precision + self.rho)
        self.mean = (self.sites.natural + self.eta) * self.variance
        if precisions_held:
            precision, rows.proposal = self.sites.precision, _means_matched(rows)
        else:
            wanted = 1 / np.maximum(tilted.variance, 1e-14 * slab.variances) - self.rho
            least = _LEAST_PRECISION * (self.rho + 1 / slab.variances)
            precision = np.maximum(wanted, np.minimum(1 / slab.variances, least))
        self.proposal = Sites(precision, tilted.mean * (precision + self.rho) - self.eta)

    @cached_property
    def movement(self) -> Array:
        """What the proposals would change: means in sds, and the coefficients' log variances."""
        moved = (self.tilted.mean - self.mean) / np.sqrt(self.variance)
        resized = np.log((self.proposal.precision + self.rho) * self.variance)
        return np.concatenate([self.rows.movement, moved, resized])

    @property
    def change(self) -> float:
        return max(self.rows.change, float(np.abs(self.movement).max()))

    def damped(self, share: float) -> tuple[Sites, Sites]:
        """The coefficients' and the rows' sites, this share of the way to their proposals."""
        rows = self.rows
        return self.sites.toward(self.proposal, share), rows.sites.toward(rows.proposal, share)

    def accelerated(self, secants: Secants) -> tuple[Sites, Sites]:
        """The same by Anderson's acceleration, in terms where the rows' ignore the prior's mean."""
        base, p = self.rows.space.base, len(self.rho)
        here, there = (
            np.concatenate(
                [np.log(precision), natural / precision, rows[0], rows[1] + rows[0] * base]
            )
            for (precision, natural), rows in ((self.sites, self.rows.sites), self.damped(_SHARE))
        )
        step = secants.step(here, there - here, self.movement)
        step *= _LONGEST / max(np.abs(step[:p]).max(), _LONGEST)
        logs, means, precision, natural = np.split(here + step, [p, 2 * p, 2 * p + len(base)])
        precision = precision.clip(0, 1)
        rows = Sites(precision, natural - precision * base)
        return Sites(np.exp(logs), np.exp(logs) * means), rows


def _means_matched(rows: Sweep) -> Sites:
    """The rows' sites that match the tilted means at the present precisions."""
    pull = rows.space.likelihood.moments(rows.cavity_mean, rows.spread).ratio / rows.spread
    tilted_mean = rows.cavity_mean - rows.space.base + rows.cavity_variance * pull
    return Sites(rows.sites.precision, pull + rows.sites.precision * tilted_mean)


def _left_out(sweep: _SparseSweep, slab: Slab, cavities: Array) -> Array:
    """The mean and variance, (2, n), of each linear predictor f without its row.

    `cavities` has those of EP's Gaussian, whose coefficients' sites have still seen the row. So
    each coefficient is tilted anew without it, and what that changes in its mean and variance
    reaches f through f's regression on it. O(np·min(n, p)).
    """
    core, (cavity_mean, cavity_variance) = sweep.rows.core, cavities
    n, p = sweep.rows.space.design.shape
    leverage = np.maximum(core.leverage, 1e-300)
    growth = cavity_variance / leverage
    shift = cavity_mean - sweep.rows.space.base - sweep.rows.solved.predictor
    change = np.zeros((2, n))
    for span in spans(p, max(CACHED_BLOCK // n, 64)):
        k = np.arange(span.start, span.stop)
        with_rows = core.with_rows(Combinations.selecting(k, p)).T
        mean = sweep.mean[k] + with_rows * (shift / leverage)[:, None]
        variance = sweep.variance[k] + with_rows**2 * ((growth - 1) / leverage)[:, None]
        rho = np.maximum(1 / variance - sweep.sites.precision[k], 0.0)
        eta = mean / variance - sweep.sites.natural[k]
        tilted = _tilt(rho, eta, Slab(slab.rates[k], slab.variances[k]))
        slopes = with_rows * growth[:, None] / variance
        change[0] += np.einsum("ij,ij->i", slopes, tilted.mean - mean)
        change[1] += np.einsum("ij,ij->i", slopes * slopes, tilted.variance - variance)
    return np.array([cavity_mean + change[0], np.maximum(cavity_variance + change[1], 0.0)])


def _evidence(sweep: _SparseSweep, slab: Slab, problem: Problem) -> Evidence:
    """The rows' evidence, with the exact prior in place of each coefficient's site."""
    rows, rho, eta = sweep.rows, sweep.rho, sweep.eta
    log_evidence, scores, without_rows = rows.evidence(problem.owners)
    m, v = rows.space.prior.mean, rows.space.prior.variance
    of_sites = ((v * eta**2 + 2 * m * eta - rho * m**2) / (1 + v * rho) - np.log1p(v * rho)) / 2
    n, p = problem.design.shape
    if problem.likelihood.size <= _ROWS_FOR_EACH * p:
        mean, variance = _left_out(sweep, slab, np.array([rows.cavity_mean, rows.cavity_variance]))
        scores = mean / np.sqrt(1 + variance)
    if without_rows is not None and n <= _ROWS_FOR_EACH * p:
        without_rows = _left_out(sweep, slab, without_rows)
    log_evidence += float(np.sum(sweep.tilted.log_mass - of_sites))
    return Evidence(log_evidence, scores, without_rows)


def solve_spike_slab(problem: Problem, tol: float, max_iter: int, share: float | None) -> Solution:
    """The posterior under `problem.slab`. The arguments are `EP`'s, and `share` is its damping."""
    assert problem.slab is not None
    design, likelihood, offset = problem.design, problem.likelihood, problem.offset
    resident, rows = design.resident(), iterate(problem.space(), tol=0.05).sweep
    damping, secants = Damping(share, most=0.8), Secants()
    for count in track(range(1, max_iter + 1), "EP sweeps"):
        held = share is None and count >= _PRECISIONS_HELD
        sweep = _SparseSweep(rows, problem.slab, held)
        if (converged := sweep.change < _TOLERANCE * tol) or count == max_iter:
            break
        if count % _RUN == 0 and count <= _PRECISIONS_HELD:
            damping, secants = Damping(share, most=0.6), Secants()
        if share is None and not held and count // _RUN % 2:
            sites, row_sites = sweep.accelerated(secants)
        else:
            sites, row_sites = sweep.damped(damping.after(sweep.movement))
        prior = GaussianPrior(sites.natural / sites.precision, 1 / sites.precision)
        space = make_space(resident, likelihood, offset, prior)
        rows = Sweep(space, row_sites.moved(rows.space, space))

    core = make_space(design, likelihood, offset, rows.space.prior).core(rows.core.weights)
    excess = sweep.tilted.variance - sweep.variance
    excess[excess <= 0.001 * sweep.variance] = 0.0
    included, state = sweep.tilted.included, rows.solved.state
    enumerated = enumerate_rivals(
        rows.core, sweep.mean, sweep.variance + excess, included, problem.slab
    )
    posterior = SpikeSlabPosterior(core, state, included, excess, enumerated)
    return Solution(
        posterior,
        count,
        converged,
        evidence=_evidence(sweep, problem.slab, problem),
        audit=InclusionAudit(posterior, held),
        trouble=(
            f"EP for the spike-and-slab prior did not converge in {count:,} iterations (last "
            f'change {sweep.change:.2g} sd), so its numbers are not final. Use method="exact".'
        ),
    )
