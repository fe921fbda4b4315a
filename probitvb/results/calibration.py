"""Observed shares against leave-one-out probabilities."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._typing import Array
from ..arguments import require_count
from ..design.training import Training
from .checks import is_flexible
from .curves import shown_outcomes
from .fit import Fit
from .leave_out import held_out
from .units import cell_counts, sampling_units, weighted_bins

_IN_BIN, _MOST_BINS = 30, 10  # observations that give a share within about ±0.17; deciles
_SETS_IN_BIN = 5  # with more sets of identical rows in a bin, their events and others mix again
_Z = ndtri(0.975)


def _identical(fit: Fit) -> Array:
    """A number from 0 for each cell, shared by those whose predictors and groups are all equal."""
    rows, rng = fit.training.rows, np.random.default_rng(0)
    fingerprint = fit.linear(rows).matvec(rng.standard_normal(fit.unknowns.size)) + rows.offset
    return pd.factorize(fingerprint.round(9))[0]


def _tied(fit: Fit, bins: int) -> Array:
    """The leave-one-out probabilities, (cells, categories), averaged over identical rows.

    Leaving out an event lowers its prediction, so unaveraged they would sort such rows by their
    own outcome. But the average has seen all those outcomes, and would flatter a model that follows
    each of many small sets, such as one child's visits. There the small sets stay as they are.
    """
    p, counts, sets = np.exp(held_out(fit).logs), cell_counts(fit.training), _identical(fit)
    sizes = np.bincount(sets, counts)
    means = np.column_stack([np.bincount(sets, counts * column) / sizes for column in p.T])
    small = is_flexible(fit) & (sizes * _SETS_IN_BIN * bins < counts.sum())
    return np.where(small[sets, None], p, means[sets])


def _effective_sizes(training: Training, groups: Array, hits: Array, shares: Array) -> Array:
    """How many independent observations would give each bin's share as precisely."""
    counts, units = cell_counts(training), sampling_units(training)
    totals = np.bincount(groups, counts)
    if units is None:
        return totals
    kish = totals**2 / np.bincount(groups, counts * (training.weights if training.sampled else 1))
    sums = pd.Series(counts * (hits - shares[groups])).groupby([groups, units]).sum()
    variance = (sums**2).groupby(level=0).sum().to_numpy() / totals**2
    clustered = shares * (1 - shares) / np.maximum(variance, 1e-300)
    return np.where(clustered > 0, np.minimum(kish, clustered), kish)


def _table(training: Training, p: Array, hits: Array, bins: int) -> pd.DataFrame:
    counts = cell_counts(training)
    groups = weighted_bins(p, counts, bins)
    totals = np.bincount(groups, counts)
    expected, share = (np.bincount(groups, counts * values) / totals for values in (p, hits))
    k = _Z**2 / _effective_sizes(training, groups, hits, share)
    centre = (share + k / 2) / (1 + k)
    half = np.sqrt(k * np.maximum(share * (1 - share), 0) + k**2 / 4) / (1 + k)
    return pd.DataFrame(
        {"expected": expected, "share": share, "low": centre - half, "high": centre + half}
    )


def usual_bins(training: Training) -> int:
    return int(np.clip(training.observations // _IN_BIN, 2, _MOST_BINS))


def calibration(fit: Fit, bins: int | None = None) -> list[pd.DataFrame]:
    """For the event or each ordered category, its bins of about equal counts.

    Each has the mean probability `expected`, the observed `share`, and that share's 95% Wilson
    bounds `low` and `high`, which allow for sampling weights and clusters.
    """
    training = fit.training
    bins = usual_bins(training) if bins is None else bins
    require_count("bins", bins)
    p, y = _tied(fit, bins), training.response.y
    return [_table(training, p[:, k], 1.0 * (y == k), bins) for k in shown_outcomes(training)]
