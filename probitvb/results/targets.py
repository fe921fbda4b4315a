"""The rows to predict, and how values for them are laid out for the user."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.containers import as_frame, as_series, has_index
from ..data.labels import read_labels
from ..data.table import Header
from ..design.base import ROWS, Design
from ..design.groups import Membership
from ..design.outcomes import Outcome
from ..design.spec import Rows, Spec
from ..design.training import Training
from ..errors import DataError, OptionError
from ..utils.phrases import listing, suggestion
from ..utils.types import Array, Data, Selection, Vector
from .fit import Fit

Groups: TypeAlias = str | Sequence[str]


def kept_terms(spec: Spec, groups: Groups) -> list[int]:
    """Return the positions of the group terms that keep their fitted effects under `groups=`."""
    factors = list(dict.fromkeys(term.factor for term in spec.groups))
    if isinstance(groups, str) and groups in ("known", "new", "zero"):
        return list(range(len(spec.groups))) if groups == "known" else []
    if not (isinstance(groups, list | tuple) and all(isinstance(name, str) for name in groups)):
        example = [groups] if isinstance(groups, str) and groups in factors else factors[:1]
        raise OptionError(
            "groups must be one of 'known', 'new', 'zero', or a list of the factors that keep "
            f"their own effects{f', as in groups={example!r}' * bool(example)}; not {groups!r:.60}."
        )
    kept: set[int] = set()
    for name in groups:
        spellings = {name}, set(name.split(":"))
        terms = {k for k, term in enumerate(spec.groups) if set(term.by) in spellings}
        if not terms:
            hint = (
                suggestion(name, factors) or f" It has {listing(factors) if factors else 'none'}."
            )
            raise OptionError(f"groups= names {name!r}, which is no grouping of the model.{hint}")
        kept |= terms
    return sorted(kept)


@dataclass(frozen=True)
class Targets:
    """The rows to predict, as the model sees them and as the user will get them back."""

    rows: Rows
    training: Training | None = None  # if they are its cells

    @classmethod
    def of(cls, fit: Fit, exog: Data, groups: Groups = "known") -> Targets:
        """Read the user's new data, or for None the rows used. `groups` is as in `predict`."""
        training, spec = fit.training, fit.training.spec
        kept = kept_terms(spec, groups)
        all_kept = len(kept) == len(spec.groups)
        if exog is not None and kept and not all_kept:
            header = Header(as_frame(exog, one_row=True))
            if lacking := [name for k in kept for name in spec.groups[k].by if name not in header]:
                raise header.unknown(lacking[0])
        rows = training.rows if exog is None else spec.rows(exog, all_kept)
        if rows.groups and groups == "zero":
            rows = replace(rows, groups=())
        elif not all_kept:
            memberships = (
                Membership(codes + len(spec.groups[k].levels) * (k not in kept), inputs)
                for k, (codes, inputs) in enumerate(rows.groups)
            )
            rows = replace(rows, groups=tuple(memberships))
        return cls(rows, training if exog is None else None)

    @property
    def index(self) -> pd.Index:
        return self.rows.index if self.training is None else self.training.trial_index

    def laid_out(self, values: Array) -> Array:
        """Give values for the design's rows one entry for each label of `index`."""
        if self.training is None:
            return self.rows.aligned(values)
        return self.training.per_trial(values)

    def series(self, values: Array) -> pd.Series:
        return pd.Series(self.laid_out(values), index=self.index)

    def labelled(self, outcome: Outcome, values: Array) -> pd.Series | pd.DataFrame:
        """Label (rows, categories) values: the event's, or a column for each ordered category."""
        return outcome.labelled(self.laid_out(values), self.index)


class _Shifted(Design):
    """A design with one vector added to each of its rows."""

    def __init__(self, design: Design, shift: Array) -> None:
        self._design, self._shift, self.shape = design, shift, design.shape
        self.remote = design.remote

    def block(self, rows: slice, columns: Selection) -> Array:
        return self._design.block(rows, columns) + self._shift[columns]

    def take(self, rows: Selection) -> Design:
        return _Shifted(self._design.take(rows), self._shift)

    def map(self, axis: int, function: Callable, *along: Any, width: int = 0) -> Iterator[Any]:
        if axis != ROWS:
            return super().map(axis, function, *along, width=width)
        shift = self._shift  # alone, so that a cluster's workers are not sent the design
        return self._design.map(ROWS, lambda x, *a: function(x + shift, *a), *along, width=width)


def first_cutpoint(fit: Fit) -> Array:
    """Return the weights on the standardized β that give c₁ in data units: minus the intercept."""
    return -fit.training.spec.standardization.transform[0].toarray()[0]


def shown_linear(fit: Fit, rows: Rows) -> Design:
    """Return the linear predictors as users know them: an ordered outcome's have no intercept."""
    if not fit.outcome.hidden_columns:
        return fit.linear(rows)
    return fit.unknowns.linear(_Shifted(rows.design, first_cutpoint(fit)), rows.groups)


def cut_offsets(fit: Fit, unknowns: Array) -> Array:
    """Return how far each cutpoint lies above the first, from unknowns or columns of them."""
    return np.concatenate([np.zeros((1, *unknowns.shape[1:])), unknowns[fit.unknowns.cuts]])


def read_cell_values(training: Training, values: Vector, argument: str = "by") -> Column:
    """Read an argument that has a value for each row of the caller's data, as one for each cell.

    A Series is matched to the rows by its index, and anything else by position.
    """
    kept, cells, index = training.kept.mask, training.response.rows, training.rows.index
    rows = np.flatnonzero(kept) if cells is None else np.flatnonzero(kept)[cells]
    indexed, values = has_index(values), as_series(argument, values)
    if not indexed:
        if len(values) != len(kept):
            raise DataError(
                f"{argument}= must name a variable, or have one value for each of the "
                f"{len(kept):,} rows of the data, but it has {len(values):,}."
            )
    elif len(values) != len(kept) or not values.index[rows].equals(index):
        if not (values.index.is_unique and index.nlevels == values.index.nlevels):
            raise DataError(
                f"{argument}= must have the index of the data, or one with each label once."
            )
        rows = values.index.get_indexer(index)
    column = read_labels(str(values.name), values).take(rows)
    if (lacking := (rows < 0) | column.missing()).any():
        raise DataError(
            f"{argument}= has no value for row {index[lacking.argmax()]!r}, which is in the fit. "
            "Give it the index of the data, and fill in its missing values."
        )
    return column
