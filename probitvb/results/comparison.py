"""Ranking fits by their leave-one-out scores."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataError, OptionError
from .results import ProbitVBResults
from .scores import total_se


def compare(fits: Mapping[str, ProbitVBResults]) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out log score, best first.

    Parameters
    ----------
    fits : mapping
        Results by name, such as `{"small": res1, "large": res2}`.

    Returns
    -------
    DataFrame
        `elpd` and its `se`; `elpd_diff`, the gap to the best fit, and `se_diff`, its standard
        error from the paired rows; `deviance`; and `log_evidence`, which unlike the others
        falls steeply as a prior widens. All come from EP, whatever the method of a fit.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise OptionError("compare takes results by name, as in compare({'a': res1, 'b': res2}).")
    for name, fit in fits.items():
        if not isinstance(fit, ProbitVBResults):
            raise OptionError(f"{name!r} is a {type(fit).__name__}, not a probitvb result.")
    first = next(iter(fits))
    orders = {name: _alignment(first, fits[first], name, fit) for name, fit in fits.items()}
    scores = {name: fit.loo() for name, fit in fits.items()}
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
            "log_evidence": fits[name].log_evidence,
        }
        for name in ranked
    ]
    return pd.DataFrame(rows, index=ranked)


def _alignment(first: str, reference: ProbitVBResults, name: str, fit: ProbitVBResults) -> Array:
    """Where each of the reference's rows stands in the fit. Refuses different rows."""
    ours, theirs = reference._training, fit._training
    wanted, index = ours.rows.index, theirs.rows.index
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
    agree = ours.response.y == theirs.response.y[order]
    if agree.any() and not agree.all():
        raise DataError(
            f"{first!r} and {name!r} have different responses in {np.sum(~agree):,} rows, so "
            "their scores cannot be compared. Fit both to the same outcome and the same rows."
        )
    return order
