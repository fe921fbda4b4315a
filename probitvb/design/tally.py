"""The counts that describe a model's training rows, and that remain when the rows are gone."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..utils.types import Array

if TYPE_CHECKING:
    from .training import Training


class Tally(NamedTuple):
    """All that a summary says of the rows. A fit that is saved without them keeps this."""

    rows: int  # how many of the caller's rows were used
    outcomes: Array  # how often each level of the response was observed, without sampling weights
    weighted_outcomes: Array  # the same as the likelihood counts them, with any weights
    clusters: int  # 0 without cluster=
    group_squares: tuple[Array, ...]  # for each group term, the mean of zzᵀ over its inputs z


def count_rows(training: Training) -> Tally:
    """The tally of training rows that are at hand."""
    response = training.response
    levels, y = len(response.levels), response.y.astype(np.intp)
    counts = np.ones(len(y)) if training.counts is None else training.counts
    observed = response.trials if training.sampled else counts
    return Tally(
        len(y) if response.rows is None else int(np.count_nonzero(np.bincount(response.rows))),
        np.bincount(y, observed, levels).astype(float),
        np.bincount(y, counts, levels),
        0 if training.clusters is None else int(training.clusters.max()) + 1,
        tuple((z.T * counts) @ z / counts.sum() for _, z in training.rows.groups),
    )
