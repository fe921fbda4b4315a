"""The likelihood as a Hamiltonian path needs it: its exact value, and a quick, rough slope.

Any fixed function of the position may steer a path, as long as the exact value judges its end. So
the slope φ/Φ comes from a table. Equal rows are merged into counts first, so that the cost follows
the distinct rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...design.base import ALL
from ...design.equal_rows import equal_rows, merge_rows
from ...linalg.factorizations import compact
from ...utils.normal import log_cdf, mills, rough_mills
from ...utils.types import Array, Selection
from ..likelihoods import Binary, Likelihood
from .coordinates import Coordinates

_MOST_TRIALS = 1e7  # a row's pull on a path is wrong by 1e-6 √trials, which must stay slight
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


def _table_suffices(counts: Array | None) -> bool:
    """Whether the table is accurate enough to steer by, for rows with these counts."""
    return counts is None or counts.max() <= _MOST_TRIALS


def value_and_slopes(likelihood: Likelihood, f: Array, with_value: bool) -> tuple[Array, Array]:
    """The log likelihood of each column of f (zero unless asked for), and each row's slope."""
    value, counts = np.zeros(f.shape[1]), likelihood.counts
    if not isinstance(likelihood, Binary) or not _table_suffices(counts):
        slope = likelihood.weighted(likelihood.slope(f))
        return likelihood.total(likelihood.log_mass(f)) if with_value else value, slope
    x = f.T * likelihood.signs
    slope = rough_mills(x)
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
        self._mills = rough_mills if _table_suffices(counts) else mills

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
            pairs = paired.reshape(2, len(double), -1)
            near, far = np.minimum(*pairs), np.maximum(*pairs)
            if with_value:
                below = log_cdf(near)
                value += double @ (below + np.log1p(-np.exp(log_cdf(-far) - below)))
            # With ρ = Φ(−far)/Φ(near), an edge's slope is φ(x) / (Φ(near) (1 − ρ)).
            densities, at_near = np.exp((near * near - pairs * pairs) / 2), self._mills(near)
            rho = densities[0] * densities[1] * at_near / self._mills(-far)
            densities *= at_near / (1 - rho)
            slopes = np.concatenate([slopes, *densities])
        return value, np.concatenate([self._dense_back @ slopes, self._effects_back @ slopes])
