"""The rows to predict, and how values for them are laid out for the user."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.containers import as_series
from ..data.labels import read_labels
from ..design.base import Design
from ..design.groups import Membership
from ..design.outcomes import make_outcome
from ..design.outcomes import shown as shown
from ..design.spec import Rows
from ..design.training import Training
from ..errors import DataError
from ..utils.arguments import require_choice
from ..utils.types import Array, Data, Selection, Vector
from .fit import Fit


@dataclass(frozen=True)
class Targets:
    rows: Rows
    training: Training | None = None  # if they are its cells

    @classmethod
    def of(cls, fit: Fit, exog: Data, groups: str = "known") -> Targets:
        """The user's new data, or for None the rows used. `groups` is as in `predict`."""
        require_choice("groups", groups, ("known", "new", "zero"))
        training = fit.training
        rows = training.rows if exog is None else training.spec.rows(exog, groups == "known")
        if rows.groups and groups == "zero":
            rows = replace(rows, groups=())
        elif rows.groups and groups == "new":
            terms = zip(rows.groups, training.spec.groups, strict=True)
            moved = (Membership(codes + len(t.levels), inputs) for (codes, inputs), t in terms)
            rows = replace(rows, groups=tuple(moved))
        return cls(rows, training if exog is None else None)

    @property
    def index(self) -> pd.Index:
        return self.rows.index if self.training is None else self.training.trial_index

    def laid_out(self, values: Array) -> Array:
        """Values for the design's rows, with one entry for each label of `index`."""
        if self.training is None:
            return self.rows.aligned(values)
        return self.training.per_trial(values)

    def series(self, values: Array) -> pd.Series:
        return pd.Series(self.laid_out(values), index=self.index)


def categories(training: Training) -> pd.Index:
    """The labels of an ordered outcome's categories, from lowest to highest."""
    return make_outcome(training.response).categories


def by_outcome(training: Training, targets: Targets, values: Array) -> pd.Series | pd.DataFrame:
    """Values for each row and outcome: the event's, or a column for each ordered category."""
    return make_outcome(training.response).labelled(targets.laid_out(values), targets.index)


class _Shifted(Design):
    """A design with one vector added to each of its rows."""

    def __init__(self, design: Design, shift: Array) -> None:
        self._design, self._shift, self.shape = design, shift, design.shape

    def block(self, rows: slice, columns: Selection) -> Array:
        return self._design.block(rows, columns) + self._shift[columns]

    def take(self, rows: Selection) -> Design:
        return _Shifted(self._design.take(rows), self._shift)


def first_cutpoint(fit: Fit) -> Array:
    """Weights on the standardized coefficients that give it in data units: minus the intercept."""
    return -fit.training.spec.standardization.transform[0].toarray()[0]


def shown_linear(fit: Fit, rows: Rows) -> Design:
    """The linear predictors as users know them: an ordered outcome's have no intercept."""
    if not fit.outcome.hidden_columns:
        return fit.linear(rows)
    return fit.unknowns.linear(_Shifted(rows.design, first_cutpoint(fit)), rows.groups)


def cut_offsets(fit: Fit, unknowns: Array) -> Array:
    """How far each cutpoint lies above the first, from a vector of unknowns or columns of them."""
    return np.concatenate([np.zeros((1, *unknowns.shape[1:])), unknowns[fit.unknowns.cuts]])


def given_subgroups(training: Training, by: Vector) -> Column:
    """A value for each cell: by index from a Series, and else by position in the caller's data."""
    kept, cells, index = training.kept.mask, training.response.rows, training.rows.index
    rows = np.flatnonzero(kept) if cells is None else np.flatnonzero(kept)[cells]
    if not isinstance(by, pd.Series):
        by = as_series("by", by)
        if len(by) != len(kept):
            raise DataError(
                f"by= must name a variable, or have one value for each of the {len(kept):,} rows "
                f"of the data, but it has {len(by):,}."
            )
    elif len(by) != len(kept) or not by.index[rows].equals(index):
        if not (by.index.is_unique and index.nlevels == by.index.nlevels):
            raise DataError("by= must have the index of the data, or one with each label once.")
        rows = by.index.get_indexer(index)
    column = read_labels(str(by.name), by).take(rows)
    if (lacking := (rows < 0) | column.gaps()).any():
        raise DataError(
            f"by= has no value for row {index[lacking.argmax()]!r}, which is in the fit. Give it "
            "the index of the data, and fill its gaps with a label such as 'unknown'."
        )
    return column
