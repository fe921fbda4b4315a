"""The normal N(x, 1) truncated to the positive half-line, elementwise in x."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri, ndtri_exp

from .._typing import Array

_FAR = -30.0  # below this, x + φ/Φ cancels and the asymptotic series is the more accurate


class Moments(NamedTuple):
    ratio: Array  # φ(x)/Φ(x), the derivative of log Φ
    mean: Array  # x + ratio
    shrink: Array  # 1 − variance, the curvature of −log Φ; accurate even where it is tiny
    variance: Array


def mills(x: Array) -> Array:
    """φ(x)/Φ(x), without overflow at either end."""
    return np.sqrt(2 / np.pi) / erfcx(x * -np.sqrt(0.5))


def moments(x: Array) -> Moments:
    ratio = mills(x)
    mean = x + ratio
    shrink = ratio * mean
    variance = 1 - shrink
    if x.size and x.min() < _FAR:
        far = x < _FAR
        u = 1 / x[far] ** 2
        mean[far] = np.sqrt(u) * (1 + u * (-2 + u * (10 + u * (-74 + u * 706))))
        variance[far] = u * (1 + u * (-6 + u * (50 + u * (-518 + u * 6354))))
        shrink[far] = 1 - variance[far]
    return Moments(ratio, mean, shrink, variance)


def cumulants(x: Array, highest: int = 6) -> list[Array]:
    """Cumulants 2 to `highest` (at most 6), by differentiating ζ₂ = −ζ₁(x + ζ₁) again and again."""
    ratio, mean, shrink, variance = moments(x)
    slope, bend = mean + ratio, 1 - 2 * shrink
    found = [variance, shrink * slope - ratio]
    if highest > 3:
        found.append(2 * shrink * variance - found[1] * slope)
        found.append(-found[2] * slope - 3 * found[1] * bend)
        found.append(-found[3] * slope - 4 * found[2] * bend - 6 * found[1] ** 2)
    far = x < _FAR
    if far.any():  # the distribution is then exponential, and the recursion has cancelled
        for order, factorial in zip(range(3, len(found) + 2), (2, 6, 24, 120), strict=False):
            found[order - 2][far] = factorial * mean[far] ** order
    return found[: highest - 1]


def characteristic(x: Array, u: Array) -> Array:
    """E exp(iuT) = erfcx(−(x + iu)/√2) / erfcx(−x/√2), for x below about 30."""
    return erfcx((x + 1j * u) * -np.sqrt(0.5)) / erfcx(x * -np.sqrt(0.5))


def draw(x: Array, uniform: Array) -> Array:
    """The quantile at upper-tail probability `uniform`, which lies in (0, 1]."""
    if x.min(initial=0.0) > _FAR:
        return np.maximum(x - ndtri(uniform * ndtr(x)), 0.0)
    return np.maximum(x - ndtri_exp(np.log(uniform) + log_ndtr(x)), 0.0)
