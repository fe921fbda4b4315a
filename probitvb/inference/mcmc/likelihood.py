"""The likelihood as a Hamiltonian path needs it: its exact value, and a quick, rough slope.

Any fixed function of the position may steer a path, as long as the exact value judges its end. So
the slope φ/Φ comes from a table. Equal rows are merged into counts first, so that the cost follows
the distinct rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr

from ...design.base import ALL
from ...design.equal_rows import equal_rows, merge_rows
from ...linalg.factorizations import compact
from ...utils.types import Array, Selection
from .. import truncated
from ..distributions import LOG_ROOT_2PI
from ..likelihoods import Binary, Likelihood
from .coordinates import Coordinates

# φ/Φ is tabulated as straight pieces, to 1e-6. The first piece runs on to −∞, as φ/Φ nearly does.
_LOWEST, _HIGHEST, _PIECES_PER_UNIT = -24, 9, 256
_MOST_TRIALS = 1e7  # a row's pull on a path is wrong by 1e-6 √trials, which must stay slight
_UNDERFLOW = -30.0  # Φ is about to underflow here
_WORTH_MERGING = 0.9  # with more than this share of the rows distinct, counts cost what they save


def distinct_rows(
    coordinates: Coordinates, likelihood: Likelihood, keys: Sequence[Array] = ()
) -> tuple[Selection, Array | None]:
    """One of each set of equal rows, and the set's count. Equal rows also agree in the `keys`."""
    keys, sds = [coordinates.offset, likelihood.categories, *keys], coordinates.prior.diagonal**0.5
    rows, counts = merge_rows(equal_rows(coordinates.design, *keys, scales=sds), likelihood.counts)
    return (
        (rows, counts)
        if len(rows) <= _WORTH_MERGING * len(likelihood)
        else (ALL, likelihood.counts)
    )


@cache
def _table() -> tuple[Array, Array]:
    """The intercept and the gradient of each piece."""
    x = np.arange(_LOWEST * _PIECES_PER_UNIT, _HIGHEST * _PIECES_PER_UNIT + 1) / _PIECES_PER_UNIT
    ratio = truncated.mills(x)
    gradient = np.diff(ratio) * _PIECES_PER_UNIT
    return np.append(ratio[:-1] - gradient * x[:-1], 0.0), np.append(gradient, 0.0)


def tabulated_mills(x: Array) -> Array:
    """φ(x)/Φ(x) from the table, in a fifth of the time."""
    intercept, gradient = _table()
    position = x * _PIECES_PER_UNIT
    position -= _LOWEST * _PIECES_PER_UNIT
    piece = position.astype(np.intp)
    ratio = gradient.take(piece, mode="clip")
    ratio *= x
    ratio += intercept.take(piece, mode="clip")
    return ratio


def _table_suffices(counts: Array | None) -> bool:
    """Whether the table is accurate enough to steer by, for rows with these counts."""
    return counts is None or counts.max() <= _MOST_TRIALS


def log_cdf(x: Array) -> Array:
    """log Φ(x) to an absolute error of 1e-16, in half the time that its relative error takes."""
    return np.log(ndtr(x)) if x.min(initial=0.0) > _UNDERFLOW else log_ndtr(x)


def value_and_slopes(likelihood: Likelihood, f: Array, with_value: bool) -> tuple[Array, Array]:
    """The log likelihood of each column of f (zero unless asked for), and each row's slope."""
    value, counts = np.zeros(f.shape[1]), likelihood.counts
    if not isinstance(likelihood, Binary) or not _table_suffices(counts):
        slope = likelihood.weighted(likelihood.slope(f))
        return likelihood.total(likelihood.log_mass(f)) if with_value else value, slope
    x = f.T * likelihood.signs
    slope = tabulated_mills(x)
    slope *= likelihood.signs if counts is None else likelihood.signs * counts
    return likelihood.total(log_cdf(x).T) if with_value else value, slope.T


class EdgeLikelihood:
    """The likelihood of a model with hyperparameters, for many chains at once.

    An *edge* is a finite bound of a row's latent, and its margin is how far inside that bound the
    linear predictor lies. A row with one edge has probability Φ(x), and a row with two has
    Φ(x₁) − Φ(−x₂). The margins are linear in y, which holds 1, the cutpoints, the coefficients and
    the effects, in that order.
    """

    def __init__(
        self,
        x: Array,
        z: sparse.csr_matrix,
        offset: Array,
        categories: Array,
        counts: Array,
        cutpoints: int,
    ) -> None:
        """`x` and `z` are the designs of the coefficients and of the effects."""
        middle = (categories > 0) & (categories < cutpoints)
        single, double = np.flatnonzero(~middle), np.flatnonzero(middle)
        rows = np.concatenate([single, double, double])
        is_lower = np.concatenate([categories[single] > 0, double >= 0, double < 0])
        signs, cuts = np.where(is_lower, 1.0, -1.0), categories[rows] - is_lower
        by_cut = np.zeros((len(rows), cutpoints))
        if cutpoints > 1:  # a lone cutpoint is zero
            by_cut[np.arange(len(rows)), cuts] = -1.0
        self._dense = signs[:, None] * np.column_stack([offset[rows], by_cut, x[rows]])
        self._effects = compact(sparse.diags(signs) @ z[rows])
        self._dense_back = np.ascontiguousarray(self._dense.T * counts[rows])
        self._effects_back = (sparse.diags(counts[rows]) @ self._effects).T
        self._counts = counts[single], counts[double]
        self._mills = tabulated_mills if _table_suffices(counts) else truncated.mills

    def __call__(self, y: Array, with_value: bool) -> tuple[Array, Array]:
        """The log likelihood of each column of y (zero unless asked for), and its gradient."""
        first_effect = len(self._dense_back)
        margins = self._dense @ y[:first_effect]
        margins += self._effects @ y[first_effect:]
        single, double = self._counts
        lone, paired = margins[: len(single)], margins[len(single) :]
        value = single @ log_cdf(lone) if with_value else np.zeros(y.shape[1])
        slopes = self._mills(lone)
        if len(double):
            first, second = pairs = paired.reshape(2, len(double), -1)
            near = log_cdf(np.minimum(first, second))
            log_mass = near + np.log1p(-np.exp(log_cdf(-np.maximum(first, second)) - near))
            value += double @ log_mass
            densities = np.exp(-0.5 * pairs * pairs - (log_mass + LOG_ROOT_2PI))
            slopes = np.concatenate([slopes, *densities])
        return value, np.concatenate([self._dense_back @ slopes, self._effects_back @ slopes])
