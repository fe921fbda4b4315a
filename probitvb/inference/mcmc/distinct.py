"""Merging equal rows into counts, so that a sampler's cost follows the distinct rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...design.base import ALL
from ...utils.types import Array, Selection
from ..likelihoods import Likelihood
from .coordinates import Coordinates

_WORTH_MERGING = 0.9  # with more than this share of the rows distinct, counts cost what they save


def distinct_rows(
    coordinates: Coordinates, likelihood: Likelihood, others: Sequence[Array] = ()
) -> tuple[Selection, Array | None]:
    """One row of each kind, and the count of its kind. Rows must also agree in `others`.

    Two rows of the design are taken as equal if their linear predictors agree to the last digit
    at two random coefficient vectors of the prior's size. O(np + n log n).
    """
    sds = np.sqrt(coordinates.prior.diagonal)
    probes = sds[:, None] * np.random.default_rng(0).standard_normal((len(sds), 2))
    predictors = coordinates.design.matvec(probes).T
    keys = np.vstack([predictors, coordinates.offset, likelihood.categories, *others])
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.diff(keys[:, order], prepend=np.inf).any(axis=0))
    if len(starts) > _WORTH_MERGING * len(order):
        return ALL, likelihood.counts
    counts = np.add.reduceat(likelihood.each_count()[order], starts)
    in_order = np.argsort(order[starts])
    return order[starts][in_order], counts[in_order]
