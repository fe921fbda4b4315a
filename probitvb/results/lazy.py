"""Predictions for a Dask DataFrame, which are made on the workers when the user computes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..data.table import Header
from ..design.workers import Opaque
from ..diagnostics.tall import CoresetSolution
from .fit import Fit


def predict_lazily(fit: Fit, data: Any, predict: Callable[[Fit, pd.DataFrame], Any]) -> Any:
    """Return the Dask Series or DataFrame of `predict(fit, partition)` for each partition."""
    from dask import delayed
    from dask.dataframe.utils import make_meta

    finished = (
        fit.finished.on_coreset if isinstance(fit.finished, CoresetSolution) else fit.finished
    )
    training = fit.training.emptied() if fit.training.has_rows else fit.training
    work = partial(predict, replace(fit, training=training, finished=finished, cache={}))
    layout = work(make_meta(data))  # which also refuses a frame that lacks a column
    if fit.training.formula is not None:  # so that a file's other columns are never read
        used = [name in training.spec.schema for name in Header(make_meta(data)).names]
        data = data[list(data.columns[used])] if any(used) else data
    return data.map_partitions(_apply, delayed(Opaque(work), traverse=False), meta=layout)


def _apply(partition: pd.DataFrame, work: Opaque) -> Any:
    return work.value(partition)
