"""Ranking fits by their leave-one-out scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...design.training import Training
from ...errors import ConvergenceWarning, DataError
from ...results.fit import Fit
from ...results.units import FrameRows, cell_counts, design_of, sums_by, total_se
from ...utils.notes import warn
from ...utils.types import Array
from .leave_out import held_out


def ranking(fits: Mapping[str, Fit], unit: str) -> pd.DataFrame:
    """The table of `compare`."""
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
    own = {name: held[name].own[orders[name]] for name in fits}
    by_row = any(found.by_row for found in held.values())
    # Clusters belong to the data, so those that any fit was told of hold for every score.
    for name, fit in reversed(list(fits.items())):
        if fit.training.clusters is not None:
            reference = replace(reference, clusters=fit.training.clusters[orders[name]])
    ranked = sorted(fits, key=lambda name: -held[name].elpd)
    rows = [
        {
            "elpd": held[name].elpd,
            "se": total_se(reference, own[name], by_row),
            "elpd_diff": reference.total(own[name] - own[ranked[0]]),
            "se_diff": total_se(reference, own[name] - own[ranked[0]], by_row),
            "deviance": -2 * held[name].elpd,
            "log_evidence": (
                np.nan if design_of(fits[name].training) else fits[name].evidence.log_evidence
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
    wanted, found = _outcomes(ours, our_rows, k), _outcomes(theirs, their_rows, k)[order]
    if np.array_equal(wanted, found[:, ::-1]):  # the other event, or the levels reversed
        their_y = k - 1 - their_y
    elif differing := np.any(wanted != found, axis=1).sum():
        raise DataError(
            f"{first!r} and {name!r} have different responses in {differing:,} rows, so their "
            "scores cannot be compared. Fit both to the same outcome and the same rows."
        )
    positions = np.empty(found.shape, dtype=np.intp)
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
    """How many of each row's trials had each of k outcomes."""
    response = training.response
    had = response.y[:, None] == np.arange(k)
    return had if response.trials is None else sums_by(rows.owners, had * response.trials[:, None])


def _row_order(ours: Training, theirs: Training, wanted: pd.Index, index: pd.Index) -> Array | None:
    if index.equals(wanted):
        # With repeated labels, equal indexes can hide different dropped rows.
        alike = index.is_unique or len(ours.kept.mask) != len(theirs.kept.mask)
        same = alike or np.array_equal(ours.kept.mask, theirs.kept.mask)
        return np.arange(len(index)) if same else None
    if len(index) != len(wanted) or not (index.is_unique and wanted.is_unique):
        return None
    order = index.get_indexer(wanted)
    return order if np.all(order >= 0) else None
