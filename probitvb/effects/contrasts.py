"""Contrasts between the rows of a table of averages, draw by draw.

For weights w and the averages Q, a difference is Σ wᵢ Qᵢ. A ratio is exp Σ wᵢ log Qᵢ, and an odds
ratio is the same of the odds.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.outcomes import shown
from ..errors import DataWarning, OptionError
from ..utils.arguments import require_choice
from ..utils.memory import require_memory
from ..utils.notes import Note, give
from ..utils.phrases import listing
from ..utils.types import Array
from .axes import MOST_AVERAGES
from .estimation import Request
from .measures import SMALLEST
from .tables import RATIO, Averaged, Recipe, Scale, vague_ratio_notes

Hypothesis: TypeAlias = str | Sequence | Mapping | Array | pd.Series | pd.DataFrame

COMPARISONS = ("difference", "ratio", "odds_ratio")
_PROBABILITY = (0.0, 1.0)
# A contrast whose sd is below this share of that of independent averages magnifies the error that
# subsampling leaves in them. They are then made again, more precisely.
_CANCELLING = 0.5
_DOUBT = 0.025  # the share of draws with the other sign at which a 95% interval holds zero


def varying_labels(index: pd.Index) -> tuple[list[str], list[Hashable]]:
    """Label each row by the levels of the index that vary, and give those levels' names."""
    columns = [index.get_level_values(k) for k in range(index.nlevels)]
    columns = [column for column in columns if column.nunique() > 1] or columns
    labels = [", ".join(map(shown, key)) for key in zip(*columns, strict=True)]
    return labels, [column.name for column in columns]


def _row_labels(index: pd.Index) -> list[str]:
    """Name each row by the levels of the index that vary, in brackets if that is compound."""
    labels = varying_labels(index)[0]
    compound = any(mark in label for label in labels for mark in (", ", " - ", " / "))
    return [f"({label})" for label in labels] if compound else labels


def _named_weights(
    table: Averaged, name: str, sign: str
) -> tuple[sparse.csr_matrix, pd.Index, int]:
    """Return the weights, labels and `categories` of a named hypothesis.

    Ordered categories are each contrasted on their own, unless they are all that the table has.
    """
    require_choice("hypothesis", name, ("pairwise", "reference", "sequential"))
    index = table.index
    categories = table.categories if len(index) > table.categories else 0
    labels = _row_labels(index[::categories].droplevel(-1) if categories else index)
    k = len(labels)
    if k == 1:
        raise OptionError("A contrast needs two averages or more. Make them with by= or at=.")
    if name == "pairwise" and (count := k * (k - 1) // 2 * (categories or 1)) > MOST_AVERAGES:
        raise OptionError(
            f"'pairwise' asks for {count:,} contrasts, and at most {MOST_AVERAGES:,} are made. Use "
            "'reference', 'sequential', or weights."
        )
    ways = {
        "pairwise": combinations(range(k), 2),
        "reference": ((0, later) for later in range(1, k)),
        "sequential": pairwise(range(k)),
    }
    pairs = np.array(list(ways[name]))
    parts = np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
    weights = sparse.kron(sparse.csr_matrix(parts), sparse.identity(categories or 1), format="csr")
    weights.eliminate_zeros()
    names = [f"{labels[later]} {sign} {labels[first]}" for first, later in pairs]
    if not categories:
        return weights, pd.Index(names, name="contrast"), 0
    keys = [(name, level) for name in names for level in index.get_level_values(-1)[:categories]]
    return weights, pd.MultiIndex.from_tuples(keys, names=["contrast", index.names[-1]]), categories


def _by_label(weights: pd.Series, index: pd.Index) -> Sequence[float]:
    """Order a Series of weights as the table is. Rows that it does not name get 0."""
    unlabelled = isinstance(weights.index, pd.RangeIndex) and len(weights) == len(index)
    if unlabelled and not weights.index.isin(index).all():
        return weights.tolist()
    named = dict(weights.items())
    if unknown := [label for label in named if label not in set(index)]:
        raise OptionError(
            f"The weights name {listing(unknown, 3)}, but the table's rows are {listing(index, 6)}."
        )
    return [named.get(label, 0.0) for label in index]


def _stated_weights(index: pd.Index, hypothesis: Hypothesis) -> tuple[sparse.csr_matrix, pd.Index]:
    """Return the weights and labels of a hypothesis that is given in numbers."""
    names, rows = None, hypothesis
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = dict(hypothesis.iterrows())
    if isinstance(hypothesis, Mapping):
        names = list(hypothesis)
        rows = [_by_label(w, index) if isinstance(w, pd.Series) else w for w in hypothesis.values()]
    elif isinstance(hypothesis, pd.Series):
        rows = _by_label(hypothesis, index)
    try:
        weights = np.array(rows, dtype=float, ndmin=1 if names else 2)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.ndim != 2 or not weights.size or not np.isfinite(weights).all():
        raise OptionError(
            "hypothesis must be 'pairwise', 'reference', 'sequential', a vector or matrix of "
            f"finite weights, or a mapping from names to vectors; not {rows!r:.60}."
        )
    if weights.shape[1] != len(index):
        hint = " Transpose it: each row is one contrast." * (len(weights) == len(index) > 1)
        raise OptionError(
            f"A contrast needs a weight for each of the table's {len(index):,} rows, but "
            f"hypothesis has {weights.shape[1]:,}.{hint}"
        )
    if not weights.any(axis=1).all():
        raise OptionError("The weights of a contrast are all 0, so it compares nothing.")
    names = names or [f"c{k}" for k in range(len(weights))]
    return sparse.csr_matrix(weights), pd.Index(names, name="contrast", tupleize_cols=False)


def _terms(table: Averaged, comparison: str) -> Array:
    """Return the draws on the scale on which they are added: as they are, logs, or log odds."""
    if comparison == "difference":
        return table.draws
    if table.scale.logged:
        return table.estimates.values
    values = table.draws
    if table.scale.limits == _PROBABILITY:
        values = np.clip(values, SMALLEST, 1 - 1e-16)
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(values))
    return logs - np.log1p(-values) if comparison == "odds_ratio" else logs


def _cancellation(terms: Array, weights: sparse.csr_matrix) -> float:
    """Return the least ratio of a contrast's sd to the sd that independent averages would give."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = (weights @ terms).var(axis=1) / (weights.power(2) @ terms.var(axis=1))
    return float(np.sqrt(np.min(shares, initial=1.0, where=np.isfinite(shares))))


def _signed_ratios(
    table: Averaged, weights: sparse.csr_matrix, logs: Array, index: pd.Index
) -> tuple[Array, list[Note]]:
    """Return ratios of numbers that can be negative, and a warning if a divisor may be zero."""
    if np.any(weights.data % 1):
        raise OptionError(
            "These numbers can be negative, so their ratio needs whole weights, as in [-1, 1]."
        )
    negative = table.draws < 0
    with np.errstate(over="ignore"):
        ratios = np.exp(logs) * (1 - 2 * (abs(weights) @ negative.astype(float) % 2))
    doubtful = np.minimum((table.draws <= 0).mean(axis=1), 1 - negative.mean(axis=1)) > _DOUBT
    unbounded = index[(weights < 0) @ doubtful].tolist()
    message = (
        f"The data do not bound the ratio for {listing(unbounded, 3)}: the interval of its divisor "
        "holds zero, so it may be far outside its own. Report the difference."
    )
    return ratios, [Note("unbounded-ratio", message, DataWarning)] * bool(unbounded)


class _Contrasts(NamedTuple):
    """What is to be made of a table's rows."""

    weights: sparse.csr_matrix
    labels: pd.Index
    categories: int  # as in `Averaged`
    comparison: str


def _combine(table: Averaged, how: _Contrasts) -> Averaged:
    """Apply weights to a table's draws."""
    weights, index, categories, comparison = how
    size, notes = table.estimates.values.shape[1], []
    require_memory(2.0 * len(index) * size, f"{len(index):,} contrasts", "Use a smaller size.")
    values, of_probabilities = (
        weights @ _terms(table, comparison),
        table.scale.limits == _PROBABILITY,
    )
    if comparison == "difference":
        scale = Scale(median=table.scale.median)
    elif of_probabilities or not np.any(table.draws[np.unique(weights.indices)] < 0):
        scale, notes = RATIO, vague_ratio_notes(index, values) if of_probabilities else []
    else:
        scale, (values, notes) = Scale(median=True), _signed_ratios(table, weights, values, index)
    make = partial(_remake, table.recipe.make, how)
    estimates, recipe = table.estimates._replace(values=values), Recipe(make, table.recipe.request)
    return Averaged(index, estimates, table.posterior, scale, recipe, notes, categories)


def _remake(
    make_table: Callable[[Request], Averaged], how: _Contrasts, request: Request
) -> Averaged:
    return _combine(make_table(request), how)


def contrast(table: Averaged, hypothesis: Hypothesis, comparison: str) -> Averaged:
    """Return the contrasts that the user asks for, and give the warnings that are due."""
    require_choice("comparison", comparison, COMPARISONS)
    if comparison == "odds_ratio" and table.scale.limits != _PROBABILITY:
        raise OptionError(
            "comparison='odds_ratio' is for probabilities, which these numbers are not. Use "
            "'ratio', which also compares one odds ratio with another."
        )
    if isinstance(hypothesis, str):
        sign = "-" if comparison == "difference" else "/"
        weights, index, categories = _named_weights(table, hypothesis, sign)
    else:
        (weights, index), categories = _stated_weights(table.index, hypothesis), 0
    if table.estimates.subsampled:
        share = _cancellation(_terms(table, comparison), weights)
        if share < _CANCELLING:
            precision, size = share * table.recipe.request.precision, table.draws.shape[1]
            table = table.recipe.remake(precision=precision, size=size)
    result = _combine(table, _Contrasts(weights, index, categories, comparison))
    give(result.notes)
    return replace(result, notes=[*table.notes, *result.notes])
