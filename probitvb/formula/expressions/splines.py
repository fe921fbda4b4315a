"""Defines the spline bases, whose knots are learnt from the training rows (see `stateful`)."""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ...errors import DataWarning
from ...utils.notes import warn
from ...utils.types import Array
from . import weighted
from .stateful import HIGHEST_DEGREE, MOST_COLUMNS, learns, whole

_NOT_CATEGORY_SPECIFIC = (
    " It is not brms's category-specific effect: an ordered fit has one slope for all categories."
)


def _boundary(x: Array, low: Any = None, high: Any = None) -> tuple[float, float]:
    """Return the boundary knots: those given, or else the ends of the training range."""
    if x.ndim != 1:
        raise ValueError("a spline takes one variable")
    finite = x[np.isfinite(x)] if np.isfinite(x).any() else np.arange(2)  # refused later, by row
    low, high = finite.min() if low is None else low, finite.max() if high is None else high
    if not -np.inf < low <= high < np.inf:
        raise ValueError(f"its boundary knots cannot be {low:g} and {high:g}")
    return float(low), float(high)


def _inner_knots(knots: Any) -> Array:
    """Return the inner knots as a sorted array."""
    inner = np.sort(np.ravel(np.asarray([] if knots is None else knots, dtype=float)))
    if len(inner) > MOST_COLUMNS or not np.isfinite(inner).all():
        raise ValueError(f"its knots must be finite, and at most {MOST_COLUMNS:,}")
    return inner


def _quantile_knots(x: Array, counts: Array | None, low: float, high: float, number: int) -> Array:
    """Return `number` knots that split the observations between the boundary knots evenly."""
    used = (x >= low) & (x <= high)
    if not used.any():
        raise ValueError("no value lies between its boundary knots")
    shares = np.linspace(0, 1, number + 2)[1:-1]
    return weighted.quantiles(x[used], None if counts is None else counts[used], shares)


def warn_if_beyond(x: Array, low: float, high: float) -> None:
    """Warn if bs() is evaluated outside its boundary knots."""
    if len(outside := x[(x < low) | (x > high)]):
        warn(
            "spline-extrapolation",
            f"bs() was fitted on values from {low:g} to {high:g}, and is extended as a polynomial "
            f"to {outside[0]:g}, where it is unreliable. ns() extends as a straight line.",
            DataWarning,
        )


@learns
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
    _counts: Array | None = None,
) -> Any:
    """Return B-splines that, as in R, extend beyond the training range with a warning."""
    x, intercept = np.asarray(x, dtype=float), bool(intercept or include_intercept)
    degree = whole("degree", degree, 0, HIGHEST_DEGREE)
    if not _state:
        if np.ndim(lower_bound):  # R's sixth argument
            boundary_knots = lower_bound
        bounds = (lower_bound, upper_bound) if boundary_knots is None else sorted(boundary_knots)
        low, high = _boundary(x, *bounds)
        if knots is None and df:
            number = whole("df", df, degree + intercept, MOST_COLUMNS) - degree - intercept
            knots = _quantile_knots(x, _counts, low, high, number)
        knots = _inner_knots(knots)
        if len(idle := knots[(knots < low) | (knots > high)]):
            warn(
                "knot-outside-range",
                f"The knot {idle[0]:g} of bs() lies outside its range, from {low:g} to {high:g}, "
                "so it adds a column that repeats the others. Remove it.",
                DataWarning,
            )
        _state.update(knots=knots, lower_bound=low, upper_bound=high)
    if extrapolation is None:
        warn_if_beyond(x, _state["lower_bound"], _state["upper_bound"])
    rule = extrapolation or "extend"
    return TRANSFORMS["bs"](
        x, degree=degree, include_intercept=intercept, extrapolation=rule, **_state
    )


@learns
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    boundary_knots: Any = None,
    *,
    intercept: bool = False,
    _state: Any = None,
    _counts: Array | None = None,
) -> dict[int, Array]:
    """Return R's natural cubic splines, with knots at quantiles, linear beyond the boundary."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if isinstance(boundary_knots, bool):  # R's fourth argument
        intercept, boundary_knots = boundary_knots, None
    if not _state:
        low, high = _boundary(x, *([] if boundary_knots is None else sorted(boundary_knots)))
        if knots is None and df:
            number = whole("df", df, 1 + intercept, MOST_COLUMNS) - 1 - intercept
            knots = _quantile_knots(x, _counts, low, high, number)
        inner = _inner_knots(knots)
        if np.any(np.diff([low, *inner, high]) <= 0):
            raise ValueError("its knots must be distinct and inside the range; use a smaller df")
        _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    t = _state["knots"]
    spline = BSpline(t, np.eye(len(t) - 4)[:, 0 if intercept else 1 :], 3)
    # The combinations whose second derivative vanishes at both ends.
    natural = np.linalg.qr(spline(t[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    edge = np.clip(x, t[0], t[-1])
    basis = (spline(edge) + (x - edge)[:, None] * spline(edge, 1)) @ natural
    return dict(enumerate(basis.T, start=1))


def cubic(name: str) -> Any:
    """Wrap formulaic's cubic regression spline `cr`, `cs` or `cc`, so that it heeds counts.

    Its knots come from the distinct values, so counts matter only to the column means that
    constraints="center" takes out.
    """
    spline = TRANSFORMS[name]

    @learns
    def transform(
        x: Any,
        df: int | None = None,
        *args: Any,
        _state: Any = None,
        _counts: Array | None = None,
        **options: Any,
    ) -> Any:
        if not np.isfinite(np.asarray(x, dtype=float)).any():
            raise ValueError("none of its values is finite")
        options.update(zip(("knots", "lower_bound", "upper_bound", "constraints"), args))  # noqa: B905
        if df is None and options.get("knots") is None:
            raise ValueError(
                f"{name}() is a cubic spline, which needs df or knots, as in {name}(x, df=4)."
                + _NOT_CATEGORY_SPECIFIC * (name == "cs")
            )
        df = df if df is None else whole("df", df, 1, MOST_COLUMNS)
        centred = isinstance(rule := options.get("constraints"), str) and rule == "center"
        if centred and not _state and _counts is not None:
            # With one more degree of freedom and no constraint, the spline has the same knots.
            free = spline(x, df and df + 1, _state={}, **{**options, "constraints": None})
            columns = np.column_stack([free[key] for key in free])
            options["constraints"] = weighted.mean(columns, _counts)[None]
        return spline(x, df, _state=_state, **options)

    return transform
