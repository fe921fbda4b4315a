"""Markov chains over the models and coefficients of a probit with a spike-and-slab prior.

A step makes up to three moves, each of which leaves the posterior as it is.

1. Draw the latents z (Albert and Chib 1993), and sweep the linear regression of z on X.
2. Sweep the regression that a fixed Gaussian approximation of the likelihood gives, and accept
   the result by the ratio of the likelihood to that approximation. Where events are rare or easy
   to predict, the latents say far more than the outcomes do, which makes the first move slow.
3. Hamiltonian Monte Carlo within the model (Neal 2011). It serves separated data, whose
   likelihood is too far from Gaussian for the second move.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from ...design.base import COLUMNS, HELD_WHOLE
from ...utils.memory import require_memory
from ...utils.types import Array
from ..ep.sites import Sites, iterate
from ..problem import Problem
from .sparse_models import Regression, padded_members

# A column is offered to a chain with this many times its odds of inclusion, so that a sweep is
# about as likely to take it in as not.
_OFFERED = 1.5
_ALWAYS_OFFERED = 16  # further columns, picked evenly: a small model then has all of its own
_LEAST_SHARE_OF_PRIOR = 0.25  # of its prior rate, at which a column is offered however it has fared
_STARTING_SWEEPS = 3  # of the second move without its test, which rejects all from a far start
# The second move's rates of acceptance: below the first it costs more than it gives, and above the
# second the third move is not needed.
_FUTILE, _SUFFICIENT = 0.1, 0.5
_LEAPS, _HAMILTONIAN_ACCEPTANCE = 12, 0.7  # steps of about 0.1 slab sds then span one such sd
_LEAST_WEIGHT = 1e-8  # of a row in the Gaussian approximation, which is divided by


class SparseChains:
    """Chains that run side by side. `coefficients` is their state, (chains, p)."""

    def __init__(self, problem: Problem, chains: int, rng: np.random.Generator) -> None:
        assert problem.slab is not None
        (n, p), self._slab = problem.design.shape, problem.slab
        require_memory(
            5.0 * p * min(n, p) + 12.0 * chains * (n + p),
            f"Sampling the models of {n:,} rows × {p:,} coefficients",
            'Use fewer terms, or method="ep".',
        )
        self._design, self._likelihood = problem.design.resident(), problem.likelihood
        self._offset, self._rng = problem.offset[:, None], rng
        self._counts = self._likelihood.each_count()[:, None]
        self._on_latents = Regression(self._design, self._counts[:, 0], self._slab)
        self._approximate(iterate(problem.space(), tol=0.05, max_iter=50).sweep.sites)
        self._gaussian_acceptance, self._step_size = 1.0, 0.1
        self._move_to(np.zeros((chains, p)))
        for _ in range(_STARTING_SWEEPS):
            self._offer(self._rough_inclusion(self._on_sites, self._site_slopes()))
            self._move_to(self._sweep(self._on_sites, self._site_slopes()))

    def step(self) -> None:
        """Move every chain."""
        self._latent_move()
        if self._gaussian_acceptance > _FUTILE:
            self._gaussian_move()
        if self._needs_hamiltonian:
            self._hamiltonian_move()

    def warm(self, steps: int) -> None:
        """Move every chain so many times, and fit the moves to where the chains have been."""
        inclusion, accepted = np.zeros(self._design.shape[1]), 0.0
        sums = np.zeros((3, len(self._counts)))
        for _ in range(steps):
            self._latent_move()
            accepted += self._gaussian_move()
            if self._needs_hamiltonian:
                self._step_size *= np.exp(self._hamiltonian_move() - _HAMILTONIAN_ACCEPTANCE)
            inclusion += np.mean(self.coefficients != 0, axis=0)
            moments = self._likelihood.moments(self._predictors + self._offset)
            sums += [x.mean(axis=1) for x in (moments.ratio, moments.shrink, self._predictors)]
        slope, curvature, centre = sums / steps
        self._approximate(Sites(curvature, slope + curvature * centre))
        self._gaussian_acceptance = accepted / steps
        rough = self._rough_inclusion(self._on_latents, self._latent_slopes())
        self._offer(np.maximum(inclusion / steps, rough))

    @property
    def _needs_hamiltonian(self) -> bool:
        """Whether the third move is called for, and the columns of all the models fit in memory."""
        chains, n = len(self.coefficients), len(self._counts)
        return self._gaussian_acceptance < _SUFFICIENT and (
            chains * n * self._offered.sum() < HELD_WHOLE
        )

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self._design.dense().T)

    def _linear_predictors(self, coefficients: Array) -> Array:
        """X β, (n, chains)."""
        if self._design.long_axis == COLUMNS:
            return (compressed(coefficients) @ self._columns).T
        return self._design.matvec(coefficients.T)

    def _log_likelihood(self, predictors: Array) -> Array:
        return self._likelihood.total(self._likelihood.log_mass(predictors + self._offset))

    def _move_to(self, coefficients: Array) -> None:
        self.coefficients, self._predictors = coefficients, self._linear_predictors(coefficients)
        self.log_likelihood = self._log_likelihood(self._predictors)

    def _propose(self, coefficients: Array, predictors: Array, log_ratio: Array) -> float:
        """Metropolis–Hastings, given all of its ratio but the likelihood. Returns the rate."""
        log_likelihood = self._log_likelihood(predictors)
        log_ratio = log_ratio + log_likelihood - self.log_likelihood
        accepted = log_ratio > -self._rng.standard_exponential(len(log_ratio))
        self.coefficients[accepted] = coefficients[accepted]
        self._predictors[:, accepted] = predictors[:, accepted]
        self.log_likelihood[accepted] = log_likelihood[accepted]
        return float(accepted.mean())

    def _sweep(self, regression: Regression, slopes: Array) -> Array:
        residuals = regression.residuals(slopes)
        return regression.sweep(self.coefficients, residuals, self._offered, self._rng)

    def _latent_slopes(self) -> Array:
        """z − f for new latents, summed over each row's observations."""
        mean = self._predictors + self._offset
        return self._likelihood.draw_sums(mean, self._rng) - self._counts * mean

    def _latent_move(self) -> None:
        self._move_to(self._sweep(self._on_latents, self._latent_slopes()))

    def _approximate(self, sites: Sites) -> None:
        """Take these sites, of one observation each, as the Gaussian approximation."""
        self._precision = self._counts * np.maximum(sites.precision, _LEAST_WEIGHT)[:, None]
        self._natural = self._counts * sites.natural[:, None]
        self._on_sites = Regression(self._design, self._precision[:, 0], self._slab)

    def _site_slopes(self) -> Array:
        return self._natural - self._precision * self._predictors

    def _gaussian_move(self) -> float:
        slopes = self._site_slopes()
        proposal = self._sweep(self._on_sites, slopes)
        predictors = self._linear_predictors(proposal)
        change = predictors - self._predictors
        gain = np.sum((slopes - self._precision * change / 2) * change, axis=0)
        return self._propose(proposal, predictors, -gain)

    def _hamiltonian_move(self) -> float:
        """Leapfrog steps on the coefficients that are in, with their slabs' sds as units."""
        chains, rng = np.arange(len(self.coefficients))[:, None], self._rng
        models = padded_members(self.coefficients != 0)
        used = models < self.coefficients.shape[1]
        sds = np.append(np.sqrt(self._slab.variances), 1.0)[models]
        x = self._columns[models * used] * (sds * used)[:, :, None]
        coefficients = np.pad(self.coefficients, ((0, 0), (0, 1)))
        position, predictors = coefficients[chains, models] / sds, self._predictors

        def gradient() -> Array:
            slopes = self._counts * self._likelihood.slope(predictors + self._offset)
            return (x @ np.ascontiguousarray(slopes.T)[:, :, None])[:, :, 0] - position

        momentum = rng.standard_normal(models.shape) * used
        energy = np.sum(position**2 + momentum**2, axis=1) / 2
        size = self._step_size * rng.uniform(0.5, 1.5, chains.shape)
        with np.errstate(all="ignore"):  # a path that diverges is rejected
            for leap in range(_LEAPS):
                momentum += size * gradient() * (1 if leap else 0.5)
                position += size * momentum
                predictors = (position[:, None] @ x)[:, 0].T
            momentum += size * gradient() / 2
            coefficients[chains, models] = position * sds
            energy -= np.sum(position**2 + momentum**2, axis=1) / 2
            return self._propose(coefficients[:, :-1], predictors, energy)

    def _rough_inclusion(self, regression: Regression, slopes: Array) -> Array:
        """Inclusion probabilities from one look at all columns, those never yet tried among them.

        Each is judged alone, so thousands may claim one signal that the model still lacks. Those
        that are out therefore share no more than the prior expects in all.
        """
        alone = expit(regression.log_odds_alone(self.coefficients, regression.residuals(slopes)))
        out, expected = self.coefficients == 0, self._slab.rates.sum()
        claimed = np.sum(alone, axis=1, where=out, keepdims=True)
        return np.mean(np.where(out, alone * expected / np.maximum(claimed, expected), alone), 0)

    def _offer(self, inclusion: Array) -> None:
        """Set each column's probability of being in a chain's neighbourhood."""
        inclusion = np.maximum(inclusion, _LEAST_SHARE_OF_PRIOR * self._slab.rates)
        odds = inclusion / np.maximum(1 - inclusion, 1e-9)
        self._offered = np.minimum(_OFFERED * odds + _ALWAYS_OFFERED / len(odds), 1.0)
        self._offered[self._slab.rates == 1] = 1.0


def compressed(coefficients: Array) -> sparse.csr_matrix:
    """The chains' coefficients without their zeros."""
    chains, p = coefficients.shape
    flat = np.flatnonzero(coefficients != 0)
    starts = np.searchsorted(flat, p * np.arange(chains + 1))
    return sparse.csr_matrix((coefficients.ravel()[flat], flat % p, starts), (chains, p))
