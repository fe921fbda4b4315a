"""The functions that a formula may call: formulaic's, mended where needed, and R's spellings."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .stateful import STATEFUL


@dataclass(frozen=True)
class Categories:
    """Values that the formula declares to be categorical."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True
    reference: Any = None


def categories(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categories:
    inner = data if isinstance(data, Categories) else Categories(data)
    levels = inner.levels if levels is None else list(levels)
    return replace(inner, contrasts=contrasts, levels=levels, spans_intercept=spans_intercept)


def factor(data: Any, levels: Any = None) -> Categories:
    return categories(data, levels=levels)


def relevel(data: Any, ref: Any) -> Categories:
    return replace(categories(data), reference=ref)


def hashed(data: Any, levels: int) -> Categories:
    """Buckets by the MD5 of each value's text, whatever its dtype."""

    def bucket(value: Any) -> int:
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        return int(hashlib.md5(text.encode(), usedforsecurity=False).hexdigest(), 16) % levels

    return Categories([bucket(value) for value in data], None, list(range(levels)), False)


def lag(*_: Any, **__: Any) -> None:
    raise ValueError(
        "a lag depends on the order of the rows and on which are dropped, so add it to the data "
        "as a column, with Series.shift"
    )


def log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def as_number(value: Any) -> Any:
    """Truth values as 0 and 1, so that True + True is 2."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_numeric(value: Any) -> Any:
    if isinstance(value, Categories) or isinstance(getattr(value, "dtype", 0), pd.CategoricalDtype):
        raise ValueError("R would give the categories' codes. Make the numeric column yourself")
    return pd.to_numeric(as_number(value))


def as_truth(value: Any) -> Any:
    if not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ~ need truth values, or 0 and 1")
    return value.astype(bool) if isinstance(value, pd.Series | np.ndarray) else np.bool_(value)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **STATEFUL,
    "C": categories,
    "factor": factor,
    "as_factor": factor,
    "as_numeric": as_numeric,
    "relevel": relevel,
    "hashed": hashed,
    "lag": lag,
    "log": log,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's own is x ** 10
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
    "cbind": lambda *columns: np.column_stack(columns),
    "offset": lambda x: x,
    "TRUE": True,
    "FALSE": False,
}
