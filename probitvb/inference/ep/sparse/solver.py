"""EP for a spike-and-slab prior, with one Gaussian site for each coefficient's prior.

The sites together are a Gaussian prior, so each sweep is a sweep of plain EP under that prior,
followed by an update of the prior's sites from what the data say of each coefficient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ....linalg.choice import make_space
from ....linalg.core import GaussianPrior
from ....linalg.dense import DenseCore
from ....utils.progress import track
from ....utils.types import Array
from ...problem import Problem
from ...solver import Solution
from ..acceleration import Secants
from ..sites import Damping, Sites, Sweep, iterate
from .collinearity import CollinearityAudit
from .posterior import SpikeSlabPosterior

# Torn between spike and slab, a coefficient can be less certain with its prior than without,
# which asks for a negative site precision and can make the Gaussian improper. Such a site keeps
# this share of its cavity's precision and matches the mean alone.
_LEAST_PRECISION = 0.1
_TOLERANCE = 100  # times EP's own: the point masses' approximation is far rougher than this
# Near-copies of a column can pass its effect back and forth for ever, however small the share of
# each update. Where damping is exhausted, so many sweeps follow a secant model instead. They take
# this share of what it cannot explain, and change no prior site's log precision by more than this.
_ACCELERATED, _SHARE, _LONGEST = 150, 0.3, 0.5


class _Tilted(NamedTuple):
    """Each coefficient's exact prior times its cavity exp(−ρβ²/2 + ηβ)."""

    included: Array
    mean: Array
    variance: Array
    log_mass: Array


def _tilt(rho: Array, eta: Array, rates: Array, slab: Array) -> _Tilted:
    variance = slab / (1 + slab * rho)
    mean = eta * variance
    log_slab = np.log(rates) + (eta * mean - np.log1p(slab * rho)) / 2
    with np.errstate(divide="ignore"):
        log_spike = np.log1p(-rates)
    included = expit(log_slab - log_spike)
    spread = included * (variance + (1 - included) * mean**2)
    return _Tilted(included, included * mean, spread, np.logaddexp(log_slab, log_spike))


def _packed(prior: Sites, rows: Sites, base: Array) -> Array:
    """All sites as one vector, in which the rows' do not depend on the prior's mean."""
    of_prior = np.log(prior.precision), prior.natural / prior.precision
    return np.concatenate([*of_prior, rows.precision, rows.natural + rows.precision * base])


def _accelerated(
    secants: Secants, sweep: Sweep, current: Sites, proposal: Sites, movement: Array
) -> tuple[Sites, Sites]:
    """The prior's and the rows' next sites, by Anderson's acceleration."""
    base, p = sweep.space.base, len(current.precision)
    here = _packed(current, sweep.sites, base)
    there = _packed(
        current.toward(proposal, _SHARE), sweep.sites.toward(sweep.proposal, _SHARE), base
    )
    step = secants.step(here, there - here, movement)
    step *= _LONGEST / max(np.abs(step[:p]).max(), _LONGEST)
    logs, means, precision, natural = np.split(here + step, [p, 2 * p, 2 * p + len(base)])
    precision = precision.clip(0, 1)
    return Sites(np.exp(logs), np.exp(logs) * means), Sites(precision, natural - precision * base)


def solve_spike_slab(problem: Problem, tol: float, max_iter: int, share: float | None) -> Solution:
    """The posterior when βⱼ ~ N(0, slabⱼ) with probability ratesⱼ, and is zero otherwise."""
    assert problem.slab is not None
    design, likelihood, offset = problem.design, problem.likelihood, problem.offset
    (rates, slab), prior, resident = problem.slab, problem.prior, design.resident()
    space = make_space(design, likelihood, offset, prior)
    sweep = iterate(space, tol=0.05).sweep
    damping, converged = Damping(share, most=0.8), False
    secants, accelerated = Secants(), 0
    for count in track(range(1, max_iter + 1), "EP sweeps"):
        assert isinstance(sweep.core, DenseCore)
        rho, eta = sweep.core.coefficient_cavity(sweep.reaction)
        eta = eta + rho * prior.mean
        tilted = _tilt(rho, eta, rates, slab)
        current = Sites(1 / prior.variance, prior.mean / prior.variance)
        variance = 1 / (current.precision + rho)
        moved = (tilted.mean - (current.natural + eta) * variance) / np.sqrt(variance)
        least = np.minimum(1 / slab, _LEAST_PRECISION * rho + 0.1 / slab)
        precision = np.maximum(1 / np.maximum(tilted.variance, 1e-14 * slab) - rho, least)
        resized = np.log((precision + rho) * variance)
        change = max(sweep.change, np.abs(moved).max(), np.abs(resized).max())
        converged = change < _TOLERANCE * tol
        if converged or count == max_iter:
            break
        movement = np.concatenate([sweep.movement, moved, resized])
        proposal = Sites(precision, tilted.mean * (precision + rho) - eta)
        if damping.exhausted and accelerated < _ACCELERATED:
            accelerated += 1
            current, sites = _accelerated(secants, sweep, current, proposal, movement)
        else:
            share = damping.after(movement)
            current = current.toward(proposal, share)
            sites = sweep.sites.toward(sweep.proposal, share)
        prior = GaussianPrior(current.natural / current.precision, 1 / current.precision)
        space = make_space(resident, likelihood, offset, prior)
        sweep = Sweep(space, sites.moved(sweep.space, space))

    core = make_space(design, likelihood, offset, prior).core(sweep.core.weights)
    excess = np.where(tilted.variance > 1.001 * variance, tilted.variance - variance, 0.0)
    evidence = sweep.evidence(problem.owners)
    m, v = prior.mean, prior.variance
    stand_in = ((v * eta**2 + 2 * m * eta - rho * m**2) / (1 + v * rho) - np.log1p(v * rho)) / 2
    posterior = SpikeSlabPosterior(core, sweep.reaction.state, tilted.included, excess)
    return Solution(
        posterior,
        count,
        converged,
        evidence=evidence._replace(
            log_evidence=evidence.log_evidence + float(np.sum(tilted.log_mass - stand_in))
        ),
        audit=CollinearityAudit(posterior),
        trouble=(
            f"EP for the spike-and-slab prior did not converge in {count:,} iterations (last "
            f"change {change:.2g} sd), so its numbers are not final. Near-duplicate predictors can "
            "cause this: drop those that repeat others. Else try method=EP(damping=0.1, "
            "max_iter=2000), or a smaller slab scale."
        ),
    )
