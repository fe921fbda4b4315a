"""Which rows a table or a plot keeps, when it has no room for all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..results.coefficients import clearest, interval_table, term_names, tvalues
from ..results.fit import Fit
from ..utils.types import Array
from .wording import joined

# A term of more columns than a shortened table has rows would fill it alone. A few of them show
# how large its coefficients get.
_LARGE, _OF_EACH = 20, 5


class Shortlist(NamedTuple):
    """The coefficients that are shown, with their numbers."""

    rows: Array  # the positions of from_large coefficients
    table: Array  # their `interval_table`
    which: str = ""  # such as "the 20 with the clearest sign"; empty if all are there


def _is_large(terms: Array) -> Array:
    """For each row, whether its term has many rows. `terms` numbers each row's term."""
    return np.bincount(terms)[terms] > _LARGE


def _kept(terms: Array, score: Array, count: int, most: int) -> Array:
    """Choose about `count` rows: the small terms, and then the highest scores of each large term.

    The table grows to `most` rows if that keeps every small term. Where they are too many even so,
    they compete by score, against no more than a few rows of each large term.
    """
    large, by_score = _is_large(terms), np.argsort(-score, kind="stable")
    rank = np.empty(len(terms), dtype=np.intp)  # within its term
    rank[by_score] = pd.Series(terms[by_score]).groupby(terms[by_score]).cumcount()
    small, leading = np.flatnonzero(~large), large & (rank < _OF_EACH)
    if len(small) > most:
        return by_score[(leading | ~large)[by_score]][:count]
    room = min(most - len(small), count, leading.sum() if most > count else count)
    others = by_score[large[by_score]]
    others = others[np.argsort(rank[others], kind="stable")][:room]
    return np.r_[small, others[np.argsort(terms[others], kind="stable")]]


def shortlist(
    fit: Fit, alpha: float, count: int, most: int | None = None, intercept: bool = True
) -> Shortlist:
    """Choose `count` coefficients, or up to `most` if that keeps all the small terms."""
    coefficients = fit.training.coefficients
    pool = np.flatnonzero(intercept | (coefficients.orders > 0))
    if len(pool) <= (most or count):
        rows = None if len(pool) == len(coefficients) else pool
        return Shortlist(pool, interval_table(fit, alpha, rows))
    encoder = fit.training.spec.encoder
    terms = encoder.column_terms[coefficients.first :][pool]
    large = _is_large(terms)
    if not large.any():
        rows, table = clearest(fit, alpha, count + len(coefficients) - len(pool))
        wanted = np.flatnonzero(intercept | (coefficients.orders[rows] > 0))[:count]
        which = f"the {count:,} with the clearest sign"
        return Shortlist(rows[wanted], table[wanted], which)
    # In data units, a sure main effect under SpikeSlab can hide behind its unlikely interactions.
    scored = fit if fit.posterior.inclusion is None else fit.viewed(standardized=True)
    kept = _kept(terms, np.abs(tvalues(scored).to_numpy()[pool]), count, most or count)
    labels = term_names(fit, np.unique(terms[large]))
    names, from_large = joined(labels, 3), int(large[kept].sum())
    if len(kept) - from_large < np.sum(~large):
        which = f"the {len(kept):,} with the clearest sign"
        which += f", but at most {_OF_EACH} of {names}"
    else:
        parts = ["the small terms in full"] * bool(len(kept) - from_large)
        parts += [f"the {from_large:,} of {names} with the clearest sign"] * bool(from_large)
        which = ", and ".join(parts)
    return Shortlist(pool[kept], interval_table(fit, alpha, pool[kept]), which)


def clearest_effects(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep the `count` clearest rows of estimates and sds, but let no variable crowd out others."""
    estimates, sds = frame.to_numpy()[:, :2].T
    score = np.nan_to_num(np.abs(estimates) / np.maximum(sds, 1e-300))
    labels = frame.index.get_level_values(0)
    terms = pd.factorize(np.array([str(label).split("[T.")[0] for label in labels]))[0]
    if _is_large(terms).any():
        return frame.iloc[_kept(terms, score, count, count)]
    return frame.iloc[np.argsort(-score, kind="stable")[:count]]
