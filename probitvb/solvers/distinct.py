"""Merging equal rows into counts, so that a sampler's cost follows the distinct rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..design.base import Design
from ..posterior.coordinates import Coordinates
from ..posterior.likelihood import Binary, Likelihood

_WORTH_MERGING = 0.9  # with more than this share of the rows distinct, counts cost what they save


def distinct_rows(
    coordinates: Coordinates, likelihood: Likelihood
) -> tuple[Design, Likelihood, Array]:
    """The design, likelihood and offset of the same model, with each row once. O(np + n log n).

    Two rows of the design are taken as equal if their linear predictors agree to the last digit
    at two random coefficient vectors of the prior's size.
    """
    assert isinstance(likelihood, Binary)
    design, offset, variance = coordinates.design, coordinates.offset, coordinates.prior.variance
    sds = np.sqrt(variance if variance.ndim == 1 else np.diag(variance))
    probes = sds[:, None] * np.random.default_rng(0).standard_normal((len(sds), 2))
    keys = np.vstack([design.matvec(probes).T, offset, likelihood.signs])
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.diff(keys[:, order], prepend=np.inf).any(axis=0))
    if len(starts) > _WORTH_MERGING * len(order):
        return design, likelihood, offset
    counts = np.add.reduceat(likelihood.weighted(np.ones(len(order)))[order], starts)
    in_order = np.argsort(order[starts])
    rows, counts = order[starts][in_order], counts[in_order]
    return design.take(rows), replace(likelihood.take(rows), counts=counts), offset[rows]
