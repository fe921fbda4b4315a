"""Weighted points that stand for a distribution: their moments, resampling and merging."""

from __future__ import annotations

import numpy as np

from .._typing import Array


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of the columns of `points`, whose weights sum to one."""
    mean = points @ weights
    centred = points - mean[:, None]
    return mean, (centred * weights) @ centred.T


def resampled(weights: Array, size: int, within: Array | float = 0.5) -> Array:
    """Positions, each about `size` times its weight: one from each equal stretch of the weights.

    `within` is the place in a stretch, from 0 to 1: the same for all, or one for each.
    """
    marks = (np.arange(size) + within) / size
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def merged(
    bins: Array, size: int, centres: Array, squares: Array, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """The weight, mean and variance, each (k, size), of what k distributions have in each bin.

    Their points have these `bins`, means and mean squares, each (k, points). With no `weights`,
    every point counts once.
    """
    k = len(bins)
    cells = (bins + size * np.arange(k)[:, None]).ravel()
    parts = [None, centres, squares]
    if weights is not None:
        parts = [np.broadcast_to(weights, bins.shape), centres * weights, squares * weights]
    mass, first, second = (
        np.bincount(cells, None if part is None else part.ravel(), k * size).reshape(k, size)
        for part in parts
    )
    filled = np.maximum(mass, 1e-300)
    mean = first / filled
    return mass, mean, np.maximum(second / filled - mean**2, 0.0)
