"""Distributions that are held as tables of their quantiles.

A table has knots (zⱼ, xⱼ) with P(X ≤ xⱼ) = Φ(zⱼ), joined by straight lines and continued straight
beyond its ends. A normal distribution is a single line, so few knots serve one that is nearly
normal. A point mass is a stretch along which x stays the same.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from ..inference.distributions import LOG_ROOT_2PI, Distributions, Mixtures
from ..utils.types import Array

# The usual intervals' bounds are knots, and so come back exactly.
_USUAL_TAILS = ndtri(np.array([0.5, 0.2, 0.1, 0.05, 0.01, 0.001]) / 2)
# Knots h apart leave a quantile off by about h² × skewness / 24 sds between them.
_FINE_STEP, _COARSE_STEP = 0.125, 0.5
_REACH = 5.0  # the outermost knots, with 3e-7 of the probability beyond each
_MOMENT_SCORES = np.linspace(-6, 6, 241)  # the nodes of a trapezoid rule for skewness and kurtosis

# Sorted draws are averaged in bins of this width in their normal scores, which takes out some of
# their noise. The outermost bins start at 3, where 10,000 draws leave about a dozen.
_BIN_EDGES = np.linspace(-3, 3, 21)
_FEWEST_IN_BIN = 8


def tabulate(marginals: Distributions, fine: bool) -> Array:
    """Return the tables of k distributions, as (k, 2, knots): the scores, and the values.

    Zero is entered twice, with P(X < 0) and with P(X ≤ 0), which keeps any point mass there and
    the probability of each sign.
    """
    step, k = _FINE_STEP if fine else _COARSE_STEP, len(marginals.mean)
    grid = np.r_[np.arange(-_REACH, _REACH + step / 2, step), _USUAL_TAILS, -_USUAL_TAILS]
    values = marginals.ppf(np.exp(log_ndtr(grid))[None])
    below, above = ndtri_exp(np.minimum(marginals.log_signs(), 0.0)).T * [[1], [-1]]
    # Each score is accurate only where its own tail is the smaller, and a near-certain sign leaves
    # no room for a point mass.
    below = np.where(below > _REACH, above, below)
    above = np.where(above < -_REACH, below, above)
    at_zero = np.clip(np.column_stack([below, above]), -1e6, 1e6)
    scores = np.hstack([np.tile(grid, (k, 1)), at_zero])
    return np.sort(np.stack([scores, np.hstack([values, np.zeros((k, 2))])], axis=1))


def _along(x: Array, y: Array, at: Array, side: str) -> tuple[Array, Array]:
    """Return each row's line through (x, y) at some points, and its slope there.

    Where the line is vertical, it gives the end on that `side`.
    """
    passes = np.less if side == "left" else np.less_equal
    passed = passes(x[:, None, :], at[:, :, None]).sum(axis=2)
    count, rows = x.shape[1], np.arange(len(x))[:, None]
    # Beyond an end, the slope is taken over several knots, since the last two may coincide.
    first = np.where(passed == count, count - 4, np.maximum(passed - 1, 0))
    second = np.where(passed == 0, 3, np.minimum(passed, count - 1))
    slope = (y[rows, second] - y[rows, first]) / np.maximum(x[rows, second] - x[rows, first], 1e-99)
    anchor = np.where(passed == count, second, first)
    return y[rows, anchor] + (at - x[rows, anchor]) * slope, slope


class Tabulated(Distributions):
    """k distributions, from the (k, knots) scores and values of their tables."""

    def __init__(self, mean: Array, sd: Array, scores: Array, values: Array) -> None:
        super().__init__(mean, sd)
        self._scores, self._values = scores, self._standard(values)

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        z, slope = _along(self._values, self._scores, y, "right")
        z = np.clip(z, -1e100, 1e100)
        return log_ndtr(z), log_ndtr(-z), np.log(slope + 1e-300) - z**2 / 2 - LOG_ROOT_2PI

    def log_signs(self) -> Array:
        zero = self._standard(np.zeros((1, 1)))
        below, above = (_along(self._values, self._scores, zero, s)[0] for s in ("left", "right"))
        return log_ndtr(np.hstack([below, -above]))

    def _quantiles(self, scores: Array) -> Array:
        return _along(self._scores, self._values, scores, "right")[0]

    def ppf(self, q: Array) -> Array:
        standard = self._quantiles(ndtri(q))
        is_zero = standard == self._standard(np.zeros((1, 1)))  # not left to rounding
        return np.where(is_zero, 0.0, self.mean + self.sd * standard)

    def shape(self) -> tuple[Array, Array]:
        weights = np.exp(-(_MOMENT_SCORES**2) / 2)
        weights /= weights.sum()
        centred = self._quantiles(_MOMENT_SCORES[None])
        centred -= (centred @ weights)[:, None]
        second, third, fourth = (centred**power @ weights + 1e-100 for power in (2, 3, 4))
        return third / second**1.5, fourth / second**2 - 3


def shaped_like(draws: Array, mean: Array, sd: Array, noise: float) -> Distributions:
    """Return distributions of this mean and sd, shaped like (k, S) draws, plus N(0, noise)."""
    size = draws.shape[1]
    draws = np.sort(draws - draws.mean(axis=1, keepdims=True), axis=1)
    scale = sd / np.sqrt(np.maximum(np.einsum("ks,ks->k", draws, draws) / size, 1e-300))
    normal = ndtri((np.arange(size) + 0.5) / size)
    starts = np.searchsorted(normal, _BIN_EDGES)
    starts = np.unique(np.r_[0, np.clip(starts, _FEWEST_IN_BIN, size - _FEWEST_IN_BIN)])
    counts = np.diff(starts, append=size)
    centres = np.add.reduceat(draws, starts, axis=1) / counts * scale[:, None]
    if not noise:
        scores = np.broadcast_to(np.add.reduceat(normal, starts) / counts, centres.shape)
        return Tabulated(mean, sd, scores, mean[:, None] + centres)
    squares = np.add.reduceat(draws * draws, starts, axis=1) / counts * scale[:, None] ** 2
    weights = np.broadcast_to(counts / size, centres.shape)
    return Mixtures(weights, mean[:, None] + centres, np.maximum(squares - centres**2, 0) + noise)
