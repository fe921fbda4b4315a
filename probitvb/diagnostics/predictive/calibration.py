"""Calibration: the observed share of an outcome in bins of its leave-one-out probability."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...design.training import Training
from ...results.fit import Fit
from ...results.units import cell_counts, merged, sampling_units
from ...utils.arguments import require_count
from ...utils.types import Array
from .leave_out import held_out
from .ranking import TiedPredictions, tied_predictions

_IN_BIN, _MOST_BINS = 30, 10  # observations that give a share within about ±0.17; deciles
_LEAST = 0.2  # of an even bin. Between large ties a few rows can be left, whose share is noise
_Z = ndtri(0.975)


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


def _table(training: Training, tied: TiedPredictions, outcome: int, bins: int) -> pd.DataFrame:
    """The bins of one outcome, with Wilson's score interval for each share."""
    p, hits, counts = tied.probabilities[:, outcome], training.response.y == outcome, tied.counts
    groups = tied.binned(p, bins)
    groups = merged(groups, np.bincount(groups, counts) / (_LEAST * counts.sum() / bins))
    totals = np.bincount(groups, counts)
    expected, share = (np.bincount(groups, counts * values) / totals for values in (p, hits))
    sizes = np.minimum(
        _effective_sizes(training, groups, hits, share), tied.effective_sizes(groups)
    )
    k = _Z**2 / sizes
    centre = (share + k / 2) / (1 + k)
    half = np.sqrt(k * np.maximum(share * (1 - share), 0) + k**2 / 4) / (1 + k)
    return pd.DataFrame(
        {"expected": expected, "share": share, "low": centre - half, "high": centre + half}
    )


def calibration(fit: Fit, bins: int | None = None) -> list[pd.DataFrame]:
    """Return a table of about equal bins for the event, or for each ordered category.

    Each has the mean probability `expected`, the observed `share`, and that share's 95% Wilson
    bounds `low` and `high`, which allow for sampling weights and clusters.
    """
    training = fit.training
    if bins is None:
        bins = int(np.clip(training.observations // _IN_BIN, 2, _MOST_BINS))
    require_count("bins", bins)
    tied = tied_predictions(fit, held_out(fit).logs)
    return [_table(training, tied, k, bins) for k in fit.outcome.reported]
