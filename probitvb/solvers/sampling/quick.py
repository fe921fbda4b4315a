"""The likelihood as a Hamiltonian path needs it: its exact value, and a quick, rough slope.

Any fixed function of the position may steer a path, as long as the exact value judges its end.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..._typing import Array
from ...posterior import truncated
from ...posterior.likelihood import Binary, Likelihood

# φ/Φ is tabulated as straight pieces, to 1e-6. The first piece runs on to −∞, as φ/Φ nearly does.
_LOWEST, _HIGHEST, _PIECES_PER_UNIT = -24, 9, 256
_MOST_TRIALS = 1e7  # a row's pull on a path is wrong by 1e-6 √trials, which must stay slight
_UNDERFLOW = -30.0  # Φ is about to underflow here


@cache
def _table() -> tuple[Array, Array]:
    """The intercept and the gradient of each piece."""
    x = np.arange(_LOWEST * _PIECES_PER_UNIT, _HIGHEST * _PIECES_PER_UNIT + 1) / _PIECES_PER_UNIT
    ratio = truncated.mills(x)
    gradient = np.diff(ratio) * _PIECES_PER_UNIT
    return np.append(ratio[:-1] - gradient * x[:-1], 0.0), np.append(gradient, 0.0)


def mills(x: Array) -> Array:
    """φ(x)/Φ(x) from the table, in a fifth of the time."""
    intercept, gradient = _table()
    position = x * _PIECES_PER_UNIT
    position -= _LOWEST * _PIECES_PER_UNIT
    piece = position.astype(np.intp)
    ratio = gradient.take(piece, mode="clip")
    ratio *= x
    ratio += intercept.take(piece, mode="clip")
    return ratio


def suffices(counts: Array | None) -> bool:
    """Whether the table is accurate enough to steer by, for rows with these counts."""
    return counts is None or counts.max() <= _MOST_TRIALS


def log_cdf(x: Array) -> Array:
    """log Φ(x) to an absolute error of 1e-16, in half the time that its relative error takes."""
    return np.log(ndtr(x)) if x.min(initial=0.0) > _UNDERFLOW else log_ndtr(x)


def terms(likelihood: Likelihood, f: Array, with_value: bool) -> tuple[Array, Array]:
    """The log likelihood of each column of f (zero unless asked for), and each row's slope."""
    value, counts = np.zeros(f.shape[1]), likelihood.counts
    if not isinstance(likelihood, Binary) or not suffices(counts):
        slope = likelihood.weighted(likelihood.slope(f))
        return likelihood.total(likelihood.log_mass(f)) if with_value else value, slope
    x = f.T * likelihood.signs
    slope = mills(x)
    slope *= likelihood.signs if counts is None else likelihood.signs * counts
    return likelihood.total(log_cdf(x).T) if with_value else value, slope.T
