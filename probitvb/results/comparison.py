"""Ranking fits by their leave-one-out scores."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataError
from .fit import Fit
from .predictions import loo
from .scores import total_se


def ranking(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """The table of `compare`."""
    first = next(iter(fits))
    orders = {name: _alignment(first, fits[first], name, fit) for name, fit in fits.items()}
    scores = {name: loo(fit) for name, fit in fits.items()}
    ranked = sorted(fits, key=lambda name: -scores[name].elpd)
    pointwise = {name: scores[name].pointwise.to_numpy()[orders[name]] for name in fits}
    gaps = {name: pointwise[name] - pointwise[ranked[0]] for name in fits}
    rows = [
        {
            "elpd": scores[name].elpd,
            "se": scores[name].se,
            "elpd_diff": gaps[name].sum(),
            "se_diff": total_se(gaps[name]),
            "deviance": scores[name].deviance,
            "log_evidence": fits[name].evidence.log_evidence,
        }
        for name in ranked
    ]
    return pd.DataFrame(rows, index=ranked)


def _alignment(first: str, reference: Fit, name: str, fit: Fit) -> Array:
    """Where each of the reference's rows stands in the fit. Refuses different rows."""
    ours, theirs = reference.training, fit.training
    wanted, index = ours.trial_index, theirs.trial_index
    order = np.arange(len(index))
    if index.equals(wanted):
        # With repeated labels, equal indexes can hide different dropped rows.
        alike = index.is_unique or len(ours.kept.mask) != len(theirs.kept.mask)
        same = alike or np.array_equal(ours.kept.mask, theirs.kept.mask)
    else:
        same = len(index) == len(wanted) and index.is_unique and wanted.is_unique
        same = same and bool(np.all((order := index.get_indexer(wanted)) >= 0))
    if not same:
        raise DataError(
            f"{first!r} and {name!r} were fitted on different rows ({len(wanted):,} and "
            f"{len(index):,}), so their scores cannot be compared. Missing values in different "
            "columns cause this: drop the incomplete rows first, and fit both on the same frame."
        )
    agree = ours.per_trial(ours.response.y) == theirs.per_trial(theirs.response.y)[order]
    if agree.any() and not agree.all():
        raise DataError(
            f"{first!r} and {name!r} have different responses in {np.sum(~agree):,} rows, so "
            "their scores cannot be compared. Fit both to the same outcome and the same rows."
        )
    return order
