"""Draws from a coreset's exact posterior, by adaptive importance sampling.

The proposal is a multivariate t that is refitted to pilot samples (Oh and Berger 1992). A draw u
has the weight p(u | y)/t(u). For a few dozen coefficients this is far quicker than a Markov chain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....utils.memory import CACHED_BLOCK, spans
from ....utils.progress import track
from ....utils.types import Array
from ...distributions import moments, resampled
from .coreset import Coreset

_FREEDOM = 5  # of the t proposal, whose tails are then heavier than any probit posterior's
_SCALE = 0.85  # of the posterior's covariance; the t's own is then 1.4 times that
_PILOTS, _PILOT_SIZE = 2, 3000
_EFFECTIVE = 12_000  # effective draws, which put a 95% bound within 0.025 sd by Monte Carlo error
# An effect's long tail needs more. So draws go on up to the first of these, while they take no more
# than the second in evaluations of a likelihood term.
_PLENTY, _CHEAP = 100_000, 6_000_000
_LEAST_EFFICIENCY = 0.08  # below this share of effective draws, a Markov chain is the quicker
_HEAVIEST = 0.004  # the most weight that one draw may hold: a sixth of a 95% interval's tail
_RIDGE = 0.01  # on a scale of 1: of two like directions, only the average need be matched


class Pool(NamedTuple):
    """Weighted draws."""

    points: Array  # (p, draws)
    weights: Array  # they sum to 1

    def calibrated(self, directions: Array, means: Array, variances: Array) -> Pool:
        """Reweighted to these means and variances along k unit vectors, (k, p).

        Nearly all the noise in a skewed sample's moments is from its long tail. Weights take it
        out there, where moving or scaling the draws would displace the edge on the other side.
        The draws are put in order of the direction in which each lies furthest out, for `choose`.
        """
        scores = (directions @ self.points - means[:, None]) / np.sqrt(variances)[:, None]
        errors = np.vstack([scores, scores**2 - 1])
        excess = errors @ self.weights
        errors -= excess[:, None]
        spread = errors * self.weights @ errors.T + _RIDGE * np.eye(len(errors))
        weights = self.weights * np.maximum(1 - np.linalg.solve(spread, excess) @ errors, 0.0)
        furthest = np.abs(scores).argmax(axis=0)
        order = np.lexsort((scores[furthest, np.arange(len(weights))], furthest))
        return Pool(self.points[:, order], weights[order] / weights.sum())

    def choose(self, size: int, rng: np.random.Generator) -> Array:
        """Positions of `size` equally weighted draws: one from each equal stretch, shuffled."""
        return rng.permutation(resampled(self.weights, size, rng.random(size)))


def importance_sample(coreset: Coreset, rng: np.random.Generator) -> Pool | None:
    """Weighted draws of the coreset's unknowns; None if the weights are too uneven to serve."""
    p = len(coreset.root)
    mean, root = np.zeros(p), np.eye(p)
    for _ in range(_PILOTS):
        pilot = _weighted(coreset, mean, root, _PILOT_SIZE, rng)
        effective, (centre, covariance) = 1 / (pilot.weights @ pilot.weights), moments(*pilot)
        # Few effective draws cannot tell a p × p covariance, so the last one keeps a say.
        trust = effective / (effective + 5 * p)
        mean = mean + trust * (centre - mean)
        root = np.linalg.cholesky(trust * _SCALE * covariance + (1 - trust) * root @ root.T)
    if effective < _LEAST_EFFICIENCY * _PILOT_SIZE:
        return None
    size = max(int(_EFFECTIVE * _PILOT_SIZE / effective), min(_CHEAP // len(coreset.rows), _PLENTY))
    pool = _weighted(coreset, mean, root, size, rng)
    sound = pool.weights.max() < _HEAVIEST and pool.weights @ pool.weights < 2 / _EFFECTIVE
    return pool if sound else None


def _weighted(
    coreset: Coreset, mean: Array, root: Array, size: int, rng: np.random.Generator
) -> Pool:
    """Antithetic draws from the t of this centre and root, with their importance weights."""
    half = size // 2
    z = rng.standard_normal((len(mean), half)) / np.sqrt(rng.chisquare(_FREEDOM, half) / _FREEDOM)
    z, size = np.hstack([z, -z]), 2 * half  # so that swapping the outcomes only changes signs
    points = mean[:, None] + root @ z
    log = (_FREEDOM + len(mean)) / 2 * np.log1p((z * z).sum(axis=0) / _FREEDOM)
    step = CACHED_BLOCK // (8 * len(coreset.rows))  # room for the temporaries
    for span in track(spans(size, step), "draws", -(-size // step)):
        log[span] += coreset.log_density(points[:, span])
    weights = np.exp(log - log.max())
    return Pool(points, weights / weights.sum())
