"""A smooth marginal distribution from draws, as a mixture of normals.

A quantity is its value at a draw plus independent Gaussian noise, which may be none. The draws are
put in bins, and each bin becomes one normal with the bin's mean and variance, plus the noise.

Without noise that density would be bumpy, so the draws are shrunk toward their mean and a normal
kernel gives the variance back. That costs some skewness and kurtosis. The kernel is therefore only
as wide as moves a 95% bound by much less than the draws' own error, by the Cornish–Fisher
expansion. Where the normal itself is that near, it is used. Otherwise it enters with a slight
weight, and gives the tails beyond the last draw.
"""

from __future__ import annotations

import numpy as np

from ...utils.types import Array
from ..distributions import Mixtures, merged
from ..posterior import Batches, normal_batches

_BINS = 96
_EVEN_BINS = 4.0  # bins are nearly equal within this many robust sds, and widen in a heavy tail
_QUARTILE_DRAWS = 256  # enough to place the bins by
_SMOOTHING_ERROR = 1.0  # in a 95% bound, in sds over √draws. The draws' own error is 2.7
_LEAST_BANDWIDTH = (
    0.6  # times draws^(−1/5) robust sds: two thirds of Silverman's, which blurs walls
)
_BOUND_BY_SKEWNESS, _BOUND_BY_KURTOSIS = 0.474, 0.069  # Cornish–Fisher, at 97.5%


def binned_mixtures(values: Array, means: Array, noise: Array) -> Mixtures:
    """For each row of centred draws, the law of its mean + a draw + noise of this variance."""
    weights, centres, within = _binned(values, *_median_and_robust_sd(values))
    return Mixtures(weights, centres + means[:, None], within + noise[:, None])


def smoothed_mixtures(
    values: Array, means: Array, variances: Array, noise: float, draws: int
) -> Batches:
    """Laws with these means and variances, whose shape is that of centred draws plus noise.

    `values` may be a subsample, of a chain that has so many `draws`.
    """
    squares, size, shares = values * values, values.shape[1], 1 - noise / variances
    second = np.maximum(squares.mean(axis=1), 1e-150)
    skewness = np.einsum("kd,kd->k", squares, values) / size * (shares / second) ** 1.5
    kurtosis = (np.einsum("kd,kd->k", squares, squares) / size / second**2 - 3) * shares**2
    by_skewness, by_kurtosis = (
        _BOUND_BY_SKEWNESS * abs(skewness),
        _BOUND_BY_KURTOSIS * abs(kurtosis),
    )
    allowed = _SMOOTHING_ERROR / np.sqrt(draws)
    normal = by_skewness + by_kurtosis <= allowed
    yield from normal_batches(np.flatnonzero(normal), means, variances)
    if not len(k := np.flatnonzero(~normal)):
        return
    median, robust_sd = _median_and_robust_sd(values[k])
    # The kernel's share of the variance. In a heavy tail the variance overstates the bulk's width.
    affordable = (allowed / (1.5 * by_skewness[k] + 2 * by_kurtosis[k]))[:, None]
    bulk = np.minimum(robust_sd**2 / second[k, None], 1.0)
    kernel = 0.0 if noise else np.maximum(affordable, _LEAST_BANDWIDTH**2 * draws**-0.4 * bulk)
    kept, total, tails = shares[k, None] * (1 - kernel), variances[k, None], affordable**2
    scale = np.sqrt(total * kept / second[k, None])
    weights, centres, within = _binned(values[k], median, robust_sd)
    mixtures = Mixtures(
        np.hstack([weights * (1 - tails), tails]),
        means[k, None] + np.hstack([scale * centres, 0 * tails]),
        np.hstack([scale**2 * within + total * (1 - kept), total]),
    )
    yield k, mixtures


def _median_and_robust_sd(values: Array) -> tuple[Array, Array]:
    """Of each row, as columns. The robust sd is the interquartile range over a normal's."""
    sample = np.sort(values[:, :: max(1, values.shape[1] // _QUARTILE_DRAWS)], axis=1)
    lower, median, upper = (sample[:, [sample.shape[1] * k // 4]] for k in (1, 2, 3))
    return median, np.maximum((upper - lower) / 1.349, 1e-150)


def _binned(values: Array, median: Array, robust_sd: Array) -> tuple[Array, Array, Array]:
    """The share, mean and variance of each row's draws in each bin."""
    position = values - median
    position /= np.abs(position) + _EVEN_BINS * robust_sd
    position -= position.min(axis=1, keepdims=True)
    position *= (_BINS - 1e-6) / np.maximum(position.max(axis=1, keepdims=True), 1e-300)
    sizes, means, variances = merged(position.astype(np.intp), _BINS, values, values**2)
    return sizes / values.shape[1], means, variances
