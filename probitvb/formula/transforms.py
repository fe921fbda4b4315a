"""The functions that a formula may call: formulaic's, mended where needed, and R's spellings."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from .._typing import Array
from ..errors import DataWarning
from ..notes import warn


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


@stateful_transform
def scale(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's, but a constant is centred alone where that would divide by zero."""
    if not _state:
        TRANSFORMS["scale"](x, *args, _state=_state, **options)
        if _state["scale"] is not None:
            _state["scale"] = np.where(np.ptp(np.asarray(x), axis=0) == 0, 1.0, _state["scale"])
    return TRANSFORMS["scale"](x, *args, _state=_state, **options)


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """Orthogonal polynomials, made about the mean so that a large offset costs no digits."""
    x = np.asarray(x, dtype=float)
    if raw:
        return TRANSFORMS["poly"](x, degree, raw=True)
    if not _state:
        if degree >= (distinct := len(np.unique(x))):
            raise ValueError(f"the degree must be less than the {distinct} distinct values")
        _state.update(centre=x.mean(), sd=x.std(), inner={})
    return TRANSFORMS["poly"]((x - _state["centre"]) / _state["sd"], degree, _state=_state["inner"])


@stateful_transform
def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """B-splines that, as in R, extend beyond the training range with a warning."""
    x = np.asarray(x, dtype=float)
    if "boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("boundary_knots")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "extrapolation" in options:
        return TRANSFORMS["bs"](x, *args, _state=_state, **options)
    basis = TRANSFORMS["bs"](x, *args, _state=_state, extrapolation="extend", **options)
    low, high = _state["lower_bound"], _state["upper_bound"]
    outside = x[(x < low) | (x > high)]
    if len(outside):
        warn(
            f"bs() was fitted on values from {low:g} to {high:g}, and is extended as a polynomial "
            f"to {outside[0]:g}, where it is unreliable. ns() extends as a straight line.",
            DataWarning,
        )
    return basis


@stateful_transform
def ns(
    x: Any, df: int | None = None, knots: Any = None, boundary_knots: Any = None, _state: Any = None
) -> dict[int, Array]:
    """R's natural cubic splines: `df` columns, knots at quantiles, linear beyond the boundary."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else boundary_knots
        if knots is None:
            inside = x[(x >= low) & (x <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, (df or 1) + 1)[1:-1])
        inner = np.sort(np.atleast_1d(knots))
        if np.any(np.diff([low, *inner, high]) <= 0):
            raise ValueError("its knots must be distinct and inside the range; use a smaller df")
        _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    t = _state["knots"]
    spline = BSpline(t, np.eye(len(t) - 4)[:, 1:], 3)
    # The combinations whose second derivative vanishes at both ends.
    natural = np.linalg.qr(spline(t[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    edge = np.clip(x, t[0], t[-1])
    basis = (spline(edge) + (x - edge)[:, None] * spline(edge, 1)) @ natural
    return dict(enumerate(basis.T, start=1))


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
    "C": categories,
    "factor": factor,
    "as_factor": factor,
    "as_numeric": as_numeric,
    "relevel": relevel,
    "hashed": hashed,
    "lag": lag,
    "log": log,
    "scale": scale,
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's own is x ** 10
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "ifelse": np.where,
    "cut": pd.cut,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
    "cbind": lambda *columns: np.column_stack(columns),
    "offset": lambda x: x,
    "TRUE": True,
    "FALSE": False,
}
