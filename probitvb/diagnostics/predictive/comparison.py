"""Ranking fits by their leave-one-out scores.

The standard error of a difference pairs the rows, so the fits' rows must first be matched, even if
they come in another order or model the other event.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...design.training import Training
from ...errors import ConvergenceWarning, DataError
from ...results.fit import Fit
from ...results.units import FrameRows, cell_counts, sums_by, total_se, uses_sandwich
from ...utils.notes import warn
from ...utils.types import Array
from .leave_out import held_out


def ranking(fits: Mapping[str, Fit], unit: str) -> pd.DataFrame:
    """Return the table of `compare`, with the best fit first."""
    first = next(iter(fits))
    reference = fits[first].training
    orders = {name: _alignment(first, reference, name, fit.training) for name, fit in fits.items()}
    for name, fit in fits.items():
        # The scores of any other method come from a run of EP, which warns for itself.
        if fit.solution.evidence is not None and not fit.solution.converged:
            warn(
                "not-converged",
                f"{name!r} did not converge, so its scores and rank may be off.",
                ConvergenceWarning,
            )
    held = {name: held_out(fit, unit) for name, fit in fits.items()}
    scores = {name: held[name].scores[orders[name]] for name in fits}
    by_row = any(part.by_row for part in held.values())
    # Clusters belong to the data, so those that any fit was told of hold for every score.
    for name, fit in reversed(list(fits.items())):
        clusters, strata = fit.training.clusters, fit.training.strata
        if clusters is not None:
            strata = strata and strata._replace(codes=strata.codes[orders[name]])
            reference = replace(reference, clusters=clusters[orders[name]], strata=strata)
    ranked = sorted(fits, key=lambda name: -held[name].elpd)
    rows = [
        {
            "elpd": held[name].elpd,
            "se": total_se(reference, scores[name], by_row),
            "elpd_diff": reference.total(scores[name] - scores[ranked[0]]),
            "se_diff": total_se(reference, scores[name] - scores[ranked[0]], by_row),
            "deviance": -2 * held[name].elpd,
            "log_evidence": (
                np.nan if uses_sandwich(fits[name].training) else fits[name].evidence.log_evidence
            ),
        }
        for name in ranked
    ]
    table = pd.DataFrame(rows, index=ranked)
    table.attrs["unit"] = unit
    if reference.response.trials is not None:
        table.columns.name = f"one {unit} left out"
    return table


def _alignment(first: str, ours: Training, name: str, theirs: Training) -> Array:
    """Where each of our cells stands among theirs. Refuses other rows, outcomes or weights."""
    our_rows, their_rows = FrameRows(ours), FrameRows(theirs)
    order = _row_order(ours, theirs, our_rows.index, their_rows.index)
    if order is None:
        raise DataError(
            f"{first!r} and {name!r} were fitted on different rows ({len(our_rows.first):,} and "
            f"{len(their_rows.first):,}), so their scores cannot be compared. Missing values in "
            "different columns cause this: drop the incomplete rows first, and fit both on the "
            "same frame."
        )
    k = max(len(ours.response.levels), len(theirs.response.levels))
    y, their_y = ours.response.y.astype(np.intp), theirs.response.y.astype(np.intp)
    our_counts, their_counts = _outcomes(ours, our_rows, k), _outcomes(theirs, their_rows, k)[order]
    if np.array_equal(our_counts, their_counts[:, ::-1]):  # the other event, or the levels reversed
        their_y = k - 1 - their_y
    elif differing := np.any(our_counts != their_counts, axis=1).sum():
        raise DataError(
            f"{first!r} and {name!r} have different responses in {differing:,} rows, so their "
            "scores cannot be compared. Fit both to the same outcome and the same rows."
        )
    positions = np.empty(their_counts.shape, dtype=np.intp)
    positions[their_rows.owners, their_y] = np.arange(len(their_y))
    cells = positions[order[our_rows.owners], y]
    alike = np.allclose(cell_counts(ours), cell_counts(theirs)[cells], rtol=1e-9, atol=0)
    if ours.sampled != theirs.sampled or not alike:
        raise DataError(
            f"{first!r} and {name!r} have different weights, so their scores cannot be compared. "
            "Fit both with the same freq_weights= or sampling_weights=."
        )
    return cells


def _outcomes(training: Training, rows: FrameRows, k: int) -> Array:
    """How many of each row's trials indicators each of k outcomes."""
    response = training.response
    indicators = response.y[:, None] == np.arange(k)
    return (
        indicators
        if response.trials is None
        else sums_by(rows.owners, indicators * response.trials[:, None])
    )


def _row_order(ours: Training, theirs: Training, wanted: pd.Index, index: pd.Index) -> Array | None:
    """Where each of our rows stands among theirs, by label; None if they are not the same rows."""
    if index.equals(wanted):
        # With repeated labels, equal indexes can hide different dropped rows.
        alike = index.is_unique or len(ours.kept.mask) != len(theirs.kept.mask)
        same = alike or np.array_equal(ours.kept.mask, theirs.kept.mask)
        return np.arange(len(index)) if same else None
    if len(index) != len(wanted) or not (index.is_unique and wanted.is_unique):
        return None
    order = index.get_indexer(wanted)
    return order if np.all(order >= 0) else None
