"""The probability of a row of counts whose linear predictor is uncertain.

With s successes, f failures and a linear predictor η ~ N(μ, v), it is

    ∫ Φ(η)ˢ Φ(−η)ᶠ N(η; μ, v) dη.

The integrand is log-concave, but may be far narrower than the normal, or cut off on one side. So it
is integrated in Gauss–Legendre panels that are laid out from its own peak.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import log_ndtr, logsumexp

from ...inference import truncated
from ...inference.distributions import LOG_ROOT_2PI, Distributions, find_root
from ...utils.memory import CACHED_BLOCK, spans
from ...utils.types import Array

# Panels end where the log integrand has fallen by these from its peak. Many trials make the peak
# far narrower than the normal, and trials that all went one way make it lopsided.
_FALLS = np.array([0.1, 2.0, 30.0])
_NODES = 16  # in each panel
_KNOTS = 10  # variances at which a row's probability is found, to be interpolated between


@cache
def _rule() -> tuple[Array, Array]:
    """The Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


def log_sequence(mean: Array, variance: Array, outcomes: Array) -> Array:
    """log ∫ Φ(−η)^f Φ(η)^s N(η; mean, variance) dη, for (n, 2) failures f and successes s.

    It is the probability of one sequence of trials: there is no binomial coefficient.
    """
    sd, result = np.sqrt(np.maximum(variance, 0.0)), np.empty(len(mean))
    for span in spans(len(mean), CACHED_BLOCK // (2 * len(_FALLS) * _NODES)):
        result[span] = logsumexp(
            _terms(mean[span, None], sd[span, None], outcomes[span])[1], axis=1
        )
    return result


def log_sequence_under(marginals: Distributions, outcomes: Array) -> Array:
    """As `log_sequence`, where each η has a marginal that need not be normal."""
    mean, sd = marginals.mean, marginals.sd
    z, terms = _terms(mean, sd, outcomes)
    ratio = marginals.logpdf(mean + sd * z) + np.log(sd) + z**2 / 2 + LOG_ROOT_2PI
    return logsumexp(terms + ratio, axis=1)


def log_sequence_unseen(mean: Array, variances: Array, outcomes: Array) -> Array:
    """As `log_sequence`, for (n, draws) variances drawn from a posterior that saw the rows.

    Without a row, each draw is as much less likely as it made that row more so: the result is the
    harmonic mean over the draws. It is smooth in the log variance, so a few knots carry it.
    """
    logs = np.log(variances)
    low, width = logs.min(axis=1, keepdims=True), np.ptp(logs, axis=1, keepdims=True) + 1e-12
    knots = chebyshev.chebpts1(_KNOTS)
    at = np.exp(low + width * (knots + 1) / 2).T
    series = chebyshev.chebfit(knots, [log_sequence(mean, v, outcomes) for v in at], _KNOTS - 1)
    each = chebyshev.chebval(2 * (logs - low) / width - 1, series[:, :, None], tensor=False)
    return np.log(logs.shape[1]) - logsumexp(-each, axis=1)


def log_next(mean: Array, variance: Array, seen: Array) -> Array:
    """The log probabilities, (n, 2), that one more trial fails and succeeds after those `seen`."""
    score = mean / np.sqrt(1 + variance)
    logs, tried = log_ndtr(np.column_stack([-score, score])), seen.any(axis=1)
    for k, one in enumerate(np.eye(2)):
        logs[tried, k] = log_sequence(mean[tried], variance[tried], seen[tried] + one)
    return logs - np.logaddexp(*logs.T)[:, None]


def _terms(mean: Array, sd: Array, outcomes: Array) -> tuple[Array, Array]:
    """Nodes z = (η − mean)/sd, and the logs of their terms of the integral.

    They fill Gauss–Legendre panels about the peak of the integrand, which is log-concave.
    """
    failures, successes = outcomes.T[:, :, None]

    def log_integrand(z: Array) -> Array:
        eta = mean + sd * z
        return successes * log_ndtr(eta) + failures * log_ndtr(-eta) - z**2 / 2

    def descent(z: Array) -> tuple[Array, Array]:
        """Minus its slope, and minus its curvature."""
        up, down = truncated.moments(mean + sd * z), truncated.moments(-mean - sd * z)
        slope = sd * (successes * up.ratio - failures * down.ratio)
        return z - slope, 1 + sd**2 * (successes * up.shrink + failures * down.shrink)

    # The normal alone falls by z²/2, which bounds how far off the peak and the panels' ends are.
    zero = np.zeros(mean.shape)
    reach = np.sqrt(2 * np.abs(log_integrand(zero))) + 1
    peak = find_root(descent, zero, -reach, reach)
    top, width = log_integrand(peak), 1 / np.sqrt(descent(peak)[1])
    nodes, weights = _rule()
    farthest, parts = np.sqrt(2 * _FALLS) + zero, []
    for side in -width, width:

        def fall(steps: Array, side: Array = side) -> tuple[Array, Array]:
            z = peak + side * steps
            return top - log_integrand(z) - _FALLS, side * descent(z)[0]

        ends = find_root(fall, farthest, 0 * farthest, 1.01 * farthest / width)
        lengths = np.abs(np.diff(ends, axis=1, prepend=0.0))[:, :, None]
        steps = (ends[:, :, None] - lengths * nodes).reshape(len(mean), -1)
        mass = width * (lengths * weights).reshape(len(mean), -1)
        parts.append([peak + side * steps, np.maximum(mass, 1e-300)])
    z, mass = np.concatenate(parts, axis=2)
    return z, log_integrand(z) + np.log(mass) - LOG_ROOT_2PI
