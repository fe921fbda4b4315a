"""Φ, log Φ and φ/Φ of large arrays, to SciPy's accuracy in under half of its time.

SciPy branches on each number, which defeats the processor's pipeline. Here all three follow without
a branch from the scaled tail T(a) = Φ(−a) exp(a²/2) at a = |x|. With t = 1/(1 + a/3), T/t is smooth
on all of 0 ≤ t ≤ 1, so cubic pieces in t give T to rounding error however far out a is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from .threads import by_rows
from .types import Array

_BEND = 3.0  # the a at which t is a half
_PIECES = 2048  # equal ones in t, which leave a relative error of 1e-15
_LEAST = 4096  # numbers: for fewer, one call to SciPy is quicker than twenty to NumPy
# `rough_mills` and `rough_log_cdf` interpolate linearly between these limits. Above them both are
# zero. Below them they are extrapolated, with a relative error of 0.3% at most.
_LOWEST, _HIGHEST, _LINES_PER_UNIT = -24, 9, 256
_DENSITY = 1 / math.sqrt(2 * math.pi)


@cache
def _cubics() -> Array:
    """For each piece, the coefficients of T/s in powers of s = t × `_PIECES`, the highest first."""
    nodes = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's, on (0, 1)
    starts = np.arange(_PIECES, dtype=float)
    s = starts + nodes[:, None]
    values = special.erfcx(_BEND * (_PIECES / s - 1) / math.sqrt(2)) / (2 * s)
    cubics = np.linalg.solve(np.vander(nodes), values - values[0])
    cubics[3] += values[0]
    for last in 3, 2, 1:  # from powers of s − start to powers of s
        for k in range(1, last + 1):
            cubics[k] -= starts * cubics[k - 1]
    return cubics


def _scaled_tail(x: Array) -> Array:
    """T(|x|)."""
    s = np.abs(x)
    s += _BEND
    np.divide(_BEND * _PIECES, s, out=s)
    piece, (highest, *others) = s.astype(np.intp), _cubics()
    tail = highest.take(piece, mode="clip")
    for coefficients in others:
        tail *= s
        tail += coefficients.take(piece, mode="clip")
    tail *= s
    return tail


def _bell(x: Array) -> Array:
    """exp(−x²/2)."""
    exponent = x * x
    exponent *= -0.5
    return np.exp(exponent, out=exponent)


def _cdf(x: Array) -> tuple[Array]:
    tail = _scaled_tail(x)
    tail *= _bell(x)
    tail -= x > 0
    return (np.abs(tail, out=tail),)


def _mills(x: Array) -> tuple[Array]:
    """Below zero, exp(−x²/2) is left out of both φ and Φ, where it would underflow."""
    bell, tail = _bell(np.maximum(x, 0.0)), _scaled_tail(x)
    tail *= bell
    tail -= x > 0
    bell *= _DENSITY
    bell /= np.abs(tail, out=tail)
    return (bell,)


def _log_cdf_and_mills(x: Array) -> tuple[Array, Array]:
    below, positive = np.minimum(x, 0.0), (x > 0).astype(float)
    bell, tail = _bell(np.maximum(x, 0.0)), _scaled_tail(x)
    tail *= bell
    scaled = tail - positive
    tail -= scaled + positive  # what rounding took from 1 − Φ, which is all of log Φ far above 0
    np.abs(scaled, out=scaled)
    bell *= _DENSITY
    bell /= scaled
    below *= below
    below *= 0.5
    below += tail
    return np.log(scaled, out=scaled) - below, bell


def _in_blocks(function: Callable[[Array], tuple[Array, ...]], x: Array, count: int) -> list[Array]:
    """The first `count` results of an elementwise function, laid out as x is."""
    x = np.asarray(x)
    if x.flags.f_contiguous and not x.flags.c_contiguous:
        return [result.T for result in _in_blocks(function, x.T, count)]
    flat = np.ravel(x).astype(float, copy=False)
    with np.errstate(all="ignore"):  # infinities and NaN come out as they should
        results = by_rows(lambda span: function(flat[span])[:count], x.size, count)
    return [result.reshape(x.shape) for result in results]


def cdf(x: Array) -> Array:
    """Φ(x)."""
    return special.ndtr(x) if np.size(x) < _LEAST else _in_blocks(_cdf, x, 1)[0]


def log_cdf(x: Array) -> Array:
    """log Φ(x)."""
    return special.log_ndtr(x) if np.size(x) < _LEAST else _in_blocks(_log_cdf_and_mills, x, 1)[0]


def mills(x: Array) -> Array:
    """φ(x)/Φ(x), without overflow at either end."""
    if np.size(x) < _LEAST:
        return 2 * _DENSITY / special.erfcx(x * -math.sqrt(0.5))
    return _in_blocks(_mills, x, 1)[0]


def log_cdf_and_mills(x: Array) -> list[Array]:
    """Both, for about the price of one."""
    return [log_cdf(x), mills(x)] if np.size(x) < _LEAST else _in_blocks(_log_cdf_and_mills, x, 2)


@cache
def _lines() -> tuple[Array, Array]:
    """Straight pieces of φ/Φ, and of log Φ + min(x, 0)²/2: their gradients and intercepts."""
    x = np.arange(_LOWEST * _LINES_PER_UNIT, _HIGHEST * _LINES_PER_UNIT + 1) / _LINES_PER_UNIT
    tables = []
    for values in mills(x), log_cdf(x) + np.minimum(x, 0.0) ** 2 / 2:
        gradients = np.diff(values) * _LINES_PER_UNIT
        tables.append(np.pad([gradients, values[:-1] - gradients * x[:-1]], ((0, 0), (0, 1))))
    return tables[0], tables[1]


def _along_lines(table: Array, x: Array) -> Array:
    position = x * _LINES_PER_UNIT
    position -= _LOWEST * _LINES_PER_UNIT
    piece = position.astype(np.intp)
    values = table[0].take(piece, mode="clip")
    values *= x
    values += table[1].take(piece, mode="clip")
    return values


def rough_mills(x: Array) -> Array:
    """φ(x)/Φ(x) to within 1e-6 above −24, in a third of the time of `mills`."""
    return _along_lines(_lines()[0], x)


def rough_log_cdf(x: Array) -> Array:
    """log Φ(x) to within 2e-6 above −24, in a third of the time of `log_cdf`."""
    values, below = _along_lines(_lines()[1], x), np.minimum(x, 0.0)
    below *= below
    below *= 0.5
    values -= below
    return values
