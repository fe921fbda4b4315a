"""Lists the functions and constants that a formula may use.

They are formulaic's, mended where needed, and the commonest of R's, with R's arguments and results.
"""

from __future__ import annotations

import builtins
import keyword
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from ...utils.types import Array
from . import categories, splines, stateful
from .categories import Categories
from .operators import LONGEST_SEQUENCE, RVector, as_number, as_truth, plain, sequence


def _elementwise(function: Callable) -> Callable:
    """Make a function take truth values as float64, where NumPy would use half precision."""
    return lambda *values: function(*map(as_number, values))


def lag(*_: Any, **__: Any) -> None:
    """Refuse formulaic's lag(), which would be silently wrong once rows are dropped."""
    raise ValueError(
        "a lag depends on the order of the rows and on which are dropped, so add it to the data "
        "as a column, with Series.shift"
    )


def log(x: Any, base: Any = None) -> Any:
    x = as_number(x)
    if isinstance(base, int | float) and base in (2, 10):  # exact at the powers, for floor()
        return np.log2(x) if base == 2 else np.log10(x)
    return np.log(x) if base is None else np.log(x) / np.log(as_number(base))


def _rounded(x: Any, digits: Any) -> Any:
    """Round to the nearer of the two neighbours as floats hold them, and a tie to the even one.

    So 0.15, which is stored a little below itself, goes to 0.1, as in R; np.round gives 0.2.
    """
    size, power = np.abs(x), 10.0 ** np.abs(digits)
    up, down = np.where(digits >= 0, power, 1.0), np.where(digits >= 0, 1.0, power)
    steps = size * up / down
    low, high = np.floor(steps) * down / up, np.ceil(steps) * down / up
    tied_and_odd = (high - size == size - low) & (np.floor(steps) % 2 == 1)
    nearer = np.where((high - size < size - low) | tied_and_odd, high, low)
    return np.copysign(np.where(steps < 2**52, nearer, size), x)


def round_(x: Any, digits: int | None = None, *, ndigits: int | None = None) -> Any:
    digits = ndigits if digits is None else digits
    result = _rounded(as_number(x), np.floor((digits or 0) + 0.5))
    return int(result) if digits is None and np.ndim(x) == 0 and np.isfinite(x) else result


def signif(x: Any, digits: int = 6) -> Any:
    """Round to a number of significant digits."""
    x = as_number(x)
    places = max(1, digits) - 1 - np.floor(np.log10(np.where(x == 0, 1, np.abs(x))))
    power = 10.0 ** np.abs(places)
    return np.where(places >= 0, np.rint(x * power) / power, np.rint(x / power) * power)


def ifelse(test: Any, yes: Any, no: Any) -> Array:
    """Choose `yes` or `no` row by row, and NaN where the test is NaN."""
    if np.asarray(test := plain(test)).dtype.kind not in "fiub":
        raise ValueError("its first argument must be a condition, such as g == 'a'")
    chosen = np.where(test, _able_to_hold_nan(plain(yes)), _able_to_hold_nan(plain(no)))
    return np.where(pd.isna(test), np.nan, chosen) if np.any(pd.isna(test)) else chosen


def _able_to_hold_nan(value: Any) -> Array:
    """Return an array that NaN can join. Beside fixed-width text it would be the label "nan"."""
    array = np.asarray(value)
    return array.astype(object) if array.dtype.kind == "U" else array


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable:
    """Make pmin or pmax, from the NumPy functions that keep NaN and that skip it."""

    def extreme(first: Any, *others: Any, na_rm: bool = False) -> Any:
        return reduce(lenient if na_rm else strict, others, first)

    return extreme


def combine(*values: Any) -> RVector:
    """Run vectors together, as R's c() does. Columns stay whole."""
    parts = ([v] if np.ndim(v) != 1 or isinstance(v, pd.Series) else v for v in values)
    return RVector.of(value for part in parts for value in part)


def cbind(*columns: Any, **named: Any) -> Array:
    """Put columns side by side, and repeat a single number down its column."""
    parts = [*columns, *named.values()]
    rows = max(len(part) for part in parts if np.ndim(part))
    return np.column_stack([part if np.ndim(part) else np.full(rows, part) for part in parts])


def seq(from_: Any = 1, to: Any = None, by: Any = None, length_out: int | None = None) -> RVector:
    """Return evenly spaced numbers, as R's seq() does."""
    if length_out is None:
        start, stop = (1, from_) if to is None else (from_, to)
        return sequence(start, stop, (1 if np.all(stop >= start) else -1) if by is None else by)
    count = stateful.whole("length.out", length_out, 1, LONGEST_SEQUENCE)
    if to is None:
        return RVector.of(from_ + np.arange(count) * (1 if by is None else by))
    if by is not None:
        raise ValueError("give seq() by or length.out, not both")
    return RVector.of(np.linspace(from_, to, count))


def as_numeric(x: Any) -> Any:
    if isinstance(x, Categories) or isinstance(getattr(x, "dtype", 0), pd.CategoricalDtype):
        raise ValueError("R would give the categories' codes. Make the numeric column yourself")
    return pd.to_numeric(as_number(x))


def pnorm(q: Any, mean: Any = 0, sd: Any = 1) -> Any:
    return special.ndtr((as_number(q) - mean) / sd)


def qnorm(p: Any, mean: Any = 0, sd: Any = 1) -> Any:
    return mean + sd * special.ndtri(as_number(p))


# A function of one of these names that the caller imported from a library gives way to ours.
_PREFERRED: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _elementwise(getattr(np, name)) for name in ("sqrt", "exp", "exp2", "log1p")},
    **{name: _elementwise(getattr(np, name)) for name in ("log2", "log10")},
    **{name: splines.cubic(name) for name in ("cr", "cs", "cc")},
    "C": categories.categories,
    "contr": categories.CONTRASTS,
    "factor": categories.factor,
    "as_factor": categories.factor,
    "relevel": categories.relevel,
    "hashed": categories.hashed,
    "cut": categories.cut,
    "scale": stateful.scale,
    "center": stateful.center,
    "standardize": stateful.standardize,
    "poly": stateful.poly,
    "min": stateful.column_or_builtin(np.min, builtins.min),
    "max": stateful.column_or_builtin(np.max, builtins.max),
    "range": stateful.column_or_builtin(lambda x: RVector.of([x.min(), x.max()]), builtins.range),
    "bs": splines.bs,
    "ns": splines.ns,
    "as_numeric": as_numeric,
    "lag": lag,
    "log": log,
    "exp10": _elementwise(lambda x: np.power(10.0, x)),  # formulaic's own is x ** 10
    "abs": lambda x: abs(as_number(x)),
    "round": round_,
    "ifelse": ifelse,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "c": combine,
    "cbind": cbind,
    "offset": lambda x: x,
    "TRUE": True,
    "FALSE": False,
}
# These apply only if the caller has no such name. NumPy's `mean` or `quantile` has other arguments,
# so an import of it stands.
_FALLBACK: dict[str, Any] = {
    **{
        name: _elementwise(getattr(np, name))
        for name in ("floor", "sign", "expm1", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{
        f"a{name}": _elementwise(getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "ceiling": lambda x: np.ceil(as_number(x)) + 0.0,  # so that no level is called -0.0
    "trunc": lambda x: np.trunc(as_number(x)) + 0.0,
    "signif": signif,
    "plogis": _elementwise(special.expit),
    "qlogis": _elementwise(special.logit),
    "pnorm": pnorm,
    "qnorm": qnorm,
    "xor": lambda a, b: as_truth(a) ^ as_truth(b),
    "seq": seq,
    "as_integer": lambda x: np.trunc(as_numeric(x)) + 0.0,
    "ordered": categories.factor,
    "interaction": categories.interaction,
    "mean": stateful.mean,
    "median": stateful.median,
    "quantile": stateful.quantile,
    "sd": stateful.sd,
    "var": stateful.var,
    "T": True,
    "F": False,
    "Inf": np.inf,
    "NA": np.nan,
    "NULL": None,
    "pi": np.pi,
}
FUNCTIONS = _PREFERRED | _FALLBACK

_SCALAR_LIBRARIES = {"math", "sympy", "builtins"}
LIBRARIES = _SCALAR_LIBRARIES | {"numpy", "scipy", "sklearn", "formulaic", "patsy"}


def python_name(name: str) -> str:
    """Return R's `as.factor`, `include.lowest` or `from` as a name that Python can take."""
    name = name.replace("Boundary.", "boundary.").replace(".", "_")
    return name + "_" * keyword.iskeyword(name)


def library(value: Any) -> str:
    """Return the package that an object comes from."""
    return (getattr(value, "__module__", None) or type(value).__module__).split(".")[0]


def gives_way(name: str, value: Any, called: bool) -> bool:
    """Whether the caller's object gives way to our own, or Python's, of the same name."""
    if not (name in FUNCTIONS or hasattr(builtins, name)):
        return False
    if not callable(value):
        return called or (name not in _FALLBACK and value is FUNCTIONS.get(name, FUNCTIONS))
    if name in _FALLBACK:
        return called and library(value) in _SCALAR_LIBRARIES
    return library(value) in LIBRARIES
