"""Defines the transforms that learn from the training rows, and apply the same to new ones.

Each keeps what it learns in the dict `_state`, which is empty at its first call. `_counts` says how
many observations each row stands for; a transform learns what it would from the rows repeated.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues

from ...utils.types import Array
from . import weighted

HIGHEST_DEGREE = 100  # of a polynomial or a spline; double precision gives out well before
MOST_COLUMNS = 2_000  # of one basis, whose cost grows as their square or cube


def learns(function: Callable) -> Any:
    """Make a stateful transform. Given a basis, it treats each of its columns separately."""
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def transform(*args: Any, _state: Any = None, _counts: Any = None, **options: Any) -> Any:
        state = {} if _state is None else _state
        if args and isinstance(args[0], dict):
            return {
                key: transform(
                    column, *args[1:], _state=state.setdefault(key, {}), _counts=_counts, **options
                )
                for key, column in args[0].items()
            }
        if "_counts" in parameters:
            # A vector of constants, as in mean(c(1, 2)), has no counts.
            by_row = _counts is not None and (not args or np.shape(args[0])[:1] == _counts.shape)
            options["_counts"] = _counts if by_row else None
        return function(*args, _state=state, **options)

    transform.learns = True  # type: ignore[attr-defined]
    return transform


def whole(name: str, value: Any, least: int, most: int) -> int:
    """Return an argument as a whole number, or refuse it if out of range. 3.0 counts as 3."""
    if not (isinstance(value, int | float | np.integer) and least <= value <= most) or value % 1:
        shown = "a vector" if np.ndim(value) else repr(value)
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {shown}")
    return int(value)


@learns
def scale(
    x: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    _state: Any = None,
    _counts: Array | None = None,
) -> Array:
    """Return (x − center) / scale. True means the mean or the sd. A constant is only centred."""
    x = np.asarray(x, dtype=float)
    if not _state:
        if isinstance(center, bool | np.bool_):
            center = weighted.mean(x, _counts) if center else 0.0
        if isinstance(scale, bool | np.bool_):
            scale = weighted.root_mean_square(x - center, _counts, ddof) if scale else 1.0
        _state.update(center=np.array(center), scale=np.where(np.ptp(x, axis=0) == 0, 1.0, scale))
    return (x - _state["center"]) / _state["scale"]


@learns
def center(x: Any, _state: Any = None, _counts: Array | None = None) -> Array:
    return scale(x, scale=False, _state=_state, _counts=_counts)


@learns
def standardize(
    x: Any,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
    _state: Any = None,
    _counts: Array | None = None,
) -> Array:
    """Scale as patsy does, with an sd that divides by the number of observations."""
    return scale(x, center, rescale, ddof, _state=_state, _counts=_counts)


@learns
def poly(
    x: Any, degree: int = 1, raw: bool = False, _state: Any = None, _counts: Array | None = None
) -> Any:
    """Return R's orthonormal polynomials of degrees 1 and up, or the plain powers if `raw`.

    They follow the three-term recurrence (Forsythe 1957, J. SIAM 5, 74–88)

        pₖ₊₁ = (x − αₖ) pₖ − (‖pₖ‖² / ‖pₖ₋₁‖²) pₖ₋₁,   αₖ = ⟨x pₖ, pₖ⟩ / ‖pₖ‖²,

    with sums over the training rows. x is standardized first, so a large offset costs no digits.
    """
    if np.ndim(degree) or np.ndim(x) != 1:
        raise ValueError("it takes one variable. For two, write poly(a, 2) * poly(b, 2)")
    x, degree = np.asarray(x, dtype=float), whole("degree", degree, 1, HIGHEST_DEGREE)
    if raw:
        return np.column_stack([np.power(x, k) for k in range(1, degree + 1)])
    if not _state:
        if degree >= (distinct := len(np.unique(x))):
            raise ValueError(f"the degree must be less than the {distinct} distinct values")
        centre = weighted.mean(x, _counts)
        _state.update(centre=centre, sd=weighted.root_mean_square(x - centre, _counts, 0))
        _state.update(alpha=[], norms=[])
    x, alpha, norms = (x - _state["centre"]) / _state["sd"], _state["alpha"], _state["norms"]
    previous, current, columns = np.zeros_like(x), np.ones_like(x), []
    for k in range(degree + 1):
        if k == len(norms):  # in training
            squares = current**2 if _counts is None else _counts * current**2
            norms.append(squares.sum())
            alpha.append(x @ squares / norms[k])
        columns.append(current / np.sqrt(norms[k]))
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
    return FactorValues(
        np.column_stack(columns[1:]), column_names=tuple(map(str, range(1, degree + 1)))
    )


def _observed(x: Any, counts: Array | None, na_rm: bool) -> tuple[Array, Array | None]:
    """Return the values that are not NaN, with their counts. Only `na_rm` allows any NaN."""
    x = np.asarray(x, dtype=float)
    known = ~np.isnan(x)
    if x.ndim != 1 or not (known.any() if na_rm else known.all()):
        raise ValueError("a statistic needs one column of numbers, with no NaN among them")
    return x[known], None if counts is None else counts[known]


def _statistic(compute: Callable[[Array, Array | None], Any]) -> Any:
    """Make a transform that gives a statistic of the training rows, whatever rows it is shown."""

    @learns
    def statistic(
        x: Any, *, na_rm: bool = False, _state: Any = None, _counts: Array | None = None
    ) -> float:
        if not _state:
            _state["value"] = float(compute(*_observed(x, _counts, na_rm)))
        return _state["value"]

    return statistic


def _sd(x: Array, counts: Array | None) -> Array:
    return weighted.root_mean_square(x - weighted.mean(x, counts), counts, 1)


mean = _statistic(weighted.mean)
median = _statistic(lambda x, counts: weighted.quantiles(x, counts, 0.5))
sd = _statistic(_sd)
var = _statistic(lambda x, counts: _sd(x, counts) ** 2)


@learns
def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = False,
    _state: Any = None,
    _counts: Array | None = None,
) -> Any:
    if not _state:
        if not np.all((np.asarray(probs) >= 0) & (np.asarray(probs) <= 1)):
            raise ValueError("the probabilities of quantile() must lie between 0 and 1")
        _state["value"] = weighted.quantiles(*_observed(x, _counts, na_rm), probs)
    return _state["value"].copy() if np.ndim(probs) else float(_state["value"])


def column_or_builtin(summary: Callable[[Array], Any], builtin: Callable) -> Any:
    """Make a `min`, `max` or `range` that is R's, remembered, for a column, and else Python's."""

    @learns
    def either(*args: Any, na_rm: bool = False, _state: Any = None, **options: Any) -> Any:
        if len(args) != 1 or not (hasattr(args[0], "dtype") and np.ndim(args[0]) == 1):
            return builtin(*args, **options)
        if not _state:
            if options or args[0].dtype.kind not in "fiub":
                _state["value"] = builtin(*args, **options)
            else:
                _state["value"] = summary(_observed(args[0], None, na_rm)[0])
        return _state["value"]

    return either
