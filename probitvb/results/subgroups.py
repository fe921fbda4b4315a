"""Reading a `by=` argument that gives values, and names no variable of the model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._typing import Vector
from ..design.labels import read_labels
from ..design.training import Training
from ..errors import DataError
from ..formula.data.columns import Column
from ..formula.data.containers import as_series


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
