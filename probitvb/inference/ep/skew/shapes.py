"""Skewed distributions, each held as an increasing map T of a standard normal z.

A *shape* is log T′ at the fixed `NODES`, up to a constant: zeros for a normal, and a straight line
for a lognormal. T′ is linear between the nodes and constant beyond them, so the tails are normal,
and quantiles and tail areas have closed forms. k shapes are a (k, nodes) array.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ....utils.types import Array
from ...distributions import LOG_ROOT_2PI, Distributions, Mixtures

_STEP = 0.125
NODES = _STEP * np.arange(-48, 49)
_MASSES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
_PIECES = 12  # into which each interval of a log density's spline is cut, to integrate it
_MOST_SKEWNESS = 2.0  # an exponential's, which no log-concave density exceeds


class Profiles(NamedTuple):
    """k densities, found on the scale on which a Gaussian approximation to each is standard."""

    shapes: Array
    mean: Array
    sd: Array


def _log_sd(skewness: Array) -> Array:
    """The σ of lognormals, whose skewness is (exp(σ²) + 2) √(exp(σ²) − 1), with its sign."""
    root = 2 * np.sinh(np.arcsinh(np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / 2) / 3)
    return np.copysign(np.sqrt(np.log1p(root**2)), root)


def of_skewness(skewness: Array) -> Array:
    """Lognormal shapes, T′ = exp(σz), of this skewness."""
    return np.outer(_log_sd(skewness), NODES)


def bent(z: Array, skewness: Array) -> Array:
    """Standard normal draws, (k, draws), given those shapes."""
    sigma = _log_sd(np.where(np.abs(skewness) < 1e-9, 1e-9, skewness))[:, None]
    return np.expm1(sigma * z - sigma**2 / 2) / np.copysign(np.sqrt(np.expm1(sigma**2)), sigma)


def of_log_density(points: Array, values: Array, slopes: Array) -> Profiles:
    """The densities whose logs are Hermite splines through (k, m) values and slopes.

    The points of a row rise or repeat, and reach beyond the last of `NODES` in probability.
    """
    k, s = len(points), np.arange(_PIECES) / _PIECES
    width, rise = np.diff(points)[:, :, None], np.diff(values)[:, :, None]
    first, last = width * slopes[:, :-1, None] - rise, width * slopes[:, 1:, None] - rise
    log = values[:, :-1, None] + s * (rise + (1 - s) * ((1 - s) * first - s * last))
    log = np.hstack([log.reshape(k, -1), values[:, -1:]])
    log -= log.max(axis=1, keepdims=True)
    y = np.hstack([(points[:, :-1, None] + s * width).reshape(k, -1), points[:, -1:]])
    # Each piece is integrated as an exponential, which is what the far tails are like.
    fall = np.maximum(np.abs(np.diff(log)), 1e-9)
    mass = np.diff(y) * np.exp(np.maximum(log[:, 1:], log[:, :-1])) * -np.expm1(-fall) / fall
    total = mass.sum(axis=1, keepdims=True)
    below = np.cumsum(mass / total, axis=1)[:, :-1]
    above = np.cumsum(mass[:, ::-1] / total, axis=1)[:, -2::-1]
    z = np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
    stretch = np.log(total) - log[:, 1:-1] - z**2 / 2 - LOG_ROOT_2PI  # T′ = φ(z)/density
    shapes = np.array([np.interp(NODES, *pair) for pair in zip(z, stretch, strict=True)])
    quantiles = np.array([np.interp(NODES, *pair) for pair in zip(z, y[:, 1:-1], strict=True)])
    mean = quantiles @ _MASSES
    return Profiles(shapes, mean, np.sqrt((quantiles - mean[:, None]) ** 2 @ _MASSES))


class Shaped(Distributions):
    """Distributions of these shapes, moved and scaled to these means and sds."""

    def __init__(self, mean: Array, sd: Array, shapes: Array) -> None:
        super().__init__(mean, sd)
        slopes = np.exp(shapes - shapes.max(axis=1, keepdims=True))
        values = _STEP * (np.cumsum(slopes, axis=1) - slopes / 2)
        values -= (values @ _MASSES)[:, None]
        spread = np.sqrt(values**2 @ _MASSES)[:, None]
        self._values, self._slopes = values / spread, slopes / spread

    def _piece(self, after: Array) -> tuple[Array, Array, Array, Array]:
        """z, T, T′ and T″ at the start of the piece that follows this many nodes."""
        rows, node = np.arange(len(self.mean))[:, None], np.maximum(after - 1, 0)
        slope = self._slopes[rows, node]
        bend = (self._slopes[rows, np.minimum(after, len(NODES) - 1)] - slope) / _STEP
        return NODES[node], self._values[rows, node], slope, bend

    def _score(self, y: Array) -> tuple[Array, Array]:
        """The z with T(z) = y, and T′ there."""
        z, value, slope, bend = self._piece((self._values[:, None] <= y[:, :, None]).sum(axis=2))
        there = np.sqrt(slope**2 + 2 * bend * (y - value))
        return z + 2 * (y - value) / (slope + there), there

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        z, slope = self._score(y)
        return log_ndtr(z), log_ndtr(-z), -(z**2) / 2 - LOG_ROOT_2PI - np.log(slope)

    def _cdf(self, y: Array) -> Array:
        return ndtr(self._score(y)[0])

    def ppf(self, q: Array) -> Array:
        target = ndtri(q)
        z, value, slope, bend = self._piece(np.searchsorted(NODES, target, side="right"))
        return self.mean + self.sd * (value + (target - z) * (slope + (target - z) * bend / 2))

    def shape(self) -> tuple[Array, Array]:
        squares = self._values**2
        return (squares * self._values) @ _MASSES, squares**2 @ _MASSES - 3

    def plus_noise(self, variance: float) -> Distributions:
        """The distributions after adding an independent N(0, variance)."""
        # A component for each node. One narrower than half the gap to the next would leave steps.
        variances = np.maximum(variance, (self.sd * self._slopes * _STEP / 2) ** 2)
        weights = np.broadcast_to(_MASSES, variances.shape)
        return Mixtures(weights, self.mean + self.sd * self._values, variances)
