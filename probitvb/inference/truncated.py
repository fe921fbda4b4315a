"""The normal N(x, 1) truncated to the positive half-line, elementwise in x."""

from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import erfcx, log_ndtr, ndtr, ndtri, ndtri_exp, poch

from ..utils.normal import mills
from ..utils.types import Array

_FAR = -30.0  # below this, x + φ/Φ cancels and the asymptotic series is the more accurate
# Each step of the recursion for cumulants loses more digits. At this x, it and a series of this
# many terms both leave about a millionth of the sixth.
_CANCELLED, _TERMS = -10.0, 14


class Moments(NamedTuple):
    """The mean and variance of a truncated normal, with two forms that do not cancel."""

    ratio: Array  # φ(x)/Φ(x), the derivative of log Φ
    mean: Array  # x + ratio
    shrink: Array  # 1 − variance, the curvature of −log Φ; accurate even where it is tiny
    variance: Array


def moments(x: Array) -> Moments:
    """The moments at each x, by an asymptotic series where the direct formula would cancel."""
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


@cache
def _series(order: int) -> tuple[float, ...]:
    """The coefficients, in powers of u = 1/x², of a cumulant times (−x)^order as x → −∞.

    A cumulant is a derivative of log(Φ/φ) = −log(−x) + log Σ aₖuᵏ, with aₖ = (−1)ᵏ(2k − 1)!!. The
    last logarithm is Σ cₖuᵏ, where k cₖ = k aₖ − Σ j cⱼaₖ₋ⱼ over j < k.
    """
    a, c = np.cumprod(1.0 - 2 * np.arange(_TERMS + 1)), [0.0]
    for k in range(1, _TERMS + 1):
        c.append(a[k] - sum(j * c[j] * a[k - j] for j in range(1, k)) / k)
    return factorial(order - 1), *(c[k] * poch(2 * k, order) for k in range(1, _TERMS + 1))


def cumulants(x: Array, highest: int = 6) -> list[Array]:
    """Cumulants 2 to `highest` (at most 6), by differentiating ζ₂ = −ζ₁(x + ζ₁) again and again."""
    ratio, mean, shrink, variance = moments(x)
    slope, bend = mean + ratio, 1 - 2 * shrink
    values = [variance, shrink * slope - ratio]
    if highest > 3:
        values.append(2 * shrink * variance - values[1] * slope)
        values.append(-values[2] * slope - 3 * values[1] * bend)
        values.append(-values[3] * slope - 4 * values[2] * bend - 6 * values[1] ** 2)
    far = x < _CANCELLED
    if far.any():
        inverse = -1 / x[far]
        for order in range(3, len(values) + 2):
            values[order - 2][far] = inverse**order * polyval(inverse**2, _series(order))
    return values[: highest - 1]


def characteristic(x: Array, u: Array) -> Array:
    """E exp(iuT) = erfcx(−(x + iu)/√2) / erfcx(−x/√2), for x below about 30."""
    return erfcx((x + 1j * u) * -np.sqrt(0.5)) / erfcx(x * -np.sqrt(0.5))


def draw(x: Array, uniform: Array) -> Array:
    """The quantile at upper-tail probability `uniform`, which lies in (0, 1]."""
    if x.min(initial=0.0) > _FAR:
        return np.maximum(x - ndtri(uniform * ndtr(x)), 0.0)
    return np.maximum(x - ndtri_exp(np.log(uniform) + log_ndtr(x)), 0.0)
