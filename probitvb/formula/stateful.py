"""Transforms that learn from the training rows, and remember what they learnt for new ones.

Each keeps what it learns in `_state`. `_metadata` is formulaic's slot for facts about the call;
here it holds the rows' counts, so that a transform learns what it would from the repeated rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from .._typing import Array
from ..errors import DataWarning
from ..notes import warn
from . import weighted


def learns(function: Callable) -> Any:
    """Mark a stateful transform that takes the rows' counts as `_metadata`."""
    transform = stateful_transform(function)
    transform.takes_counts = True
    return transform


@learns
def scale(
    x: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    _state: Any = None,
    _metadata: Array | None = None,
) -> Array:
    """(x − center) / scale, where True means the mean or the sd. A constant is only centred."""
    x = np.asarray(x, dtype=float)
    if not _state:
        if isinstance(center, bool):
            center = weighted.mean(x, _metadata) if center else 0.0
        if isinstance(scale, bool):
            scale = weighted.root_mean_square(x - center, _metadata, ddof) if scale else 1.0
        _state.update(center=np.array(center), scale=np.where(np.ptp(x, axis=0) == 0, 1.0, scale))
    return (x - _state["center"]) / _state["scale"]


@learns
def center(x: Any, _state: Any = None, _metadata: Array | None = None) -> Array:
    return scale(x, scale=False, _state=_state, _metadata=_metadata)


@learns
def standardize(
    x: Any,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
    _state: Any = None,
    _metadata: Array | None = None,
) -> Array:
    """patsy's `scale`, whose sd divides by the number of observations."""
    return scale(x, center, rescale, ddof, _state=_state, _metadata=_metadata)


@learns
def poly(
    x: Any, degree: int = 1, raw: bool = False, _state: Any = None, _metadata: Array | None = None
) -> Any:
    """Orthonormal polynomials, made about the mean so that a large offset costs no digits."""
    x = np.asarray(x, dtype=float)
    if raw:
        return TRANSFORMS["poly"](x, degree, raw=True)
    if not _state:
        if degree >= (distinct := len(np.unique(x))):
            raise ValueError(f"the degree must be less than the {distinct} distinct values")
        centre = weighted.mean(x, _metadata)
        sd = weighted.root_mean_square(x - centre, _metadata, 0)
        _state.update(centre=centre, sd=sd, inner=_recurrence((x - centre) / sd, _metadata, degree))
    return TRANSFORMS["poly"]((x - _state["centre"]) / _state["sd"], degree, _state=_state["inner"])


def _recurrence(x: Array, counts: Array | None, degree: int) -> dict[str, list[float]]:
    """αₖ and ‖pₖ‖² of pₖ₊₁ = (x − αₖ) pₖ − (‖pₖ‖² / ‖pₖ₋₁‖²) pₖ₋₁, under formulaic's names."""
    alpha: list[float] = []
    norms: list[float] = []
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        squares = current**2 if counts is None else counts * current**2
        norms.append(squares.sum())
        alpha.append(x @ squares / norms[k])
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
    return {"alpha": alpha, "norms2": norms}


def _quantile_knots(x: Array, counts: Array | None, used: Array, number: int) -> Array:
    """`number` knots that split the `used` observations evenly."""
    if not used.any():
        raise ValueError("no value lies between its boundary knots")
    shares = np.linspace(0, 1, number + 2)[1:-1]
    return weighted.quantiles(x[used], None if counts is None else counts[used], shares)


@learns
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
    _metadata: Array | None = None,
) -> Any:
    """B-splines that, as in R, extend beyond the training range with a warning."""
    x, intercept = np.asarray(x, dtype=float), intercept or include_intercept
    if not _state:
        low, high = (lower_bound, upper_bound) if boundary_knots is None else boundary_knots
        low, high = x.min() if low is None else low, x.max() if high is None else high
        if df is not None and knots is not None:
            raise ValueError("give it df or knots, not both")
        if df:
            if df < degree + intercept:
                raise ValueError(f"df must be at least {degree + intercept}")
            used = ((x >= low) & (x <= high)) | (extrapolation in (None, "extend"))
            knots = _quantile_knots(x, _metadata, used, df - degree - intercept)
        _state.update(knots=knots, lower_bound=low, upper_bound=high)
    low, high = _state["lower_bound"], _state["upper_bound"]
    if extrapolation is None and len(outside := x[(x < low) | (x > high)]):
        warn(
            f"bs() was fitted on values from {low:g} to {high:g}, and is extended as a polynomial "
            f"to {outside[0]:g}, where it is unreliable. ns() extends as a straight line.",
            DataWarning,
        )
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
    _state: Any = None,
    _metadata: Array | None = None,
) -> dict[int, Array]:
    """R's natural cubic splines: `df` columns, knots at quantiles, linear beyond the boundary."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else boundary_knots
        if knots is None:
            knots = _quantile_knots(x, _metadata, (x >= low) & (x <= high), (df or 1) - 1)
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


def _cubic(name: str) -> Any:
    """formulaic's `cr` or `cc`. Its knots come from the distinct values, so counts matter only
    to the means that constraints="center" takes out."""
    spline = TRANSFORMS[name]

    @learns
    def cubic(
        x: Any, *args: Any, _state: Any = None, _metadata: Array | None = None, **options: Any
    ) -> Any:
        centred = any(isinstance(v, str) and v == "center" for v in (*args, *options.values()))
        if centred and not _state and _metadata is not None:
            spline(x, *args, _state=_state, **options)
            free = spline(x, *args, _state={**_state, "constraints": None}, **options)
            columns = np.column_stack([free[key] for key in free])
            _state["constraints"] = weighted.mean(columns, _metadata)[None]
        return spline(x, *args, _state=_state, **options)

    return cubic


@learns
def cut(x: Any, bins: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Intervals between given bounds, or a number of equal ones over the training range."""
    if not _state:
        _state["bins"] = pd.cut(x, bins, retbins=True)[1] if np.ndim(bins) == 0 else bins
    return pd.cut(x, _state["bins"], *args, **options)


STATEFUL: dict[str, Any] = {
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "cut": cut,
    **{name: _cubic(name) for name in ("cr", "cs", "cc")},
}
