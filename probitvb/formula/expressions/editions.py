"""Keeps the rules by which each release read a formula.

A saved fit makes its design again from its formula, so it needs the meanings that it was fitted
under, mistaken as some of them are. Edition k is that of file format k. New fits use `LATEST`, and
the others serve only to open old files.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from .functions import FUNCTIONS
from .operators import OPERATORS, as_number
from .splines import warn_if_beyond
from .translation import PRECEDENCE

_MOST_REPEATED = 1e6  # rows, or 8 MB a column


@dataclass(frozen=True)
class Edition:
    """The rules that have changed from one release to another."""

    functions: Mapping[str, Any]
    operators: Mapping[str, Callable]
    precedence: Mapping[str, int]
    # Code that knows nothing of counts is shown the rows repeated, if they are at most this many.
    most_repeated: float
    # Whether a transform inside a lambda keeps, for all its calls, what it learnt at the first.
    remembers_in_loops: bool
    # Whether (f || g) makes every column independent. Otherwise it does so only for whole terms,
    # each coded as if it stood alone, so that a factor keeps all its levels and their correlations.
    independent_columns: bool


@stateful_transform
def _first_bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Edition 1's bs(): knots stay unsorted, and quantiles include values beyond the boundary."""
    x = np.asarray(x, dtype=float)
    if "boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("boundary_knots")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    basis = TRANSFORMS["bs"](x, *args, _state=_state, **{"extrapolation": "extend", **options})
    if "extrapolation" not in options:
        warn_if_beyond(x, _state["lower_bound"], _state["upper_bound"])
    return basis


_FIRST_FUNCTIONS = {
    **FUNCTIONS,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "exp2", "log1p", "log2", "log10")},
    **{function.__name__: function for function in (abs, round, min, max, range)},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pmin": lambda a, b, *out: np.minimum(a, b, out=out or None),  # a third is overwritten
    "pmax": lambda a, b, *out: np.maximum(a, b, out=out or None),
    "ifelse": np.where,
    "c": lambda *values: list(values),
    "bs": _first_bs,
}
_FIRST_OPERATORS = {
    **OPERATORS,
    "==": operator.eq,  # a number never equals text
    "!=": operator.ne,
    "%/%": OPERATORS["//"],
    "*": lambda a, b: as_number(a) * as_number(b),  # repeats text
}
_FIRST_PRECEDENCE = PRECEDENCE | dict.fromkeys(("%%", "%/%"), PRECEDENCE["*"])

EDITIONS = {
    1: Edition(_FIRST_FUNCTIONS, _FIRST_OPERATORS, _FIRST_PRECEDENCE, math.inf, True, False),
    2: Edition(FUNCTIONS, OPERATORS, PRECEDENCE, _MOST_REPEATED, False, False),
    3: Edition(FUNCTIONS, OPERATORS, PRECEDENCE, _MOST_REPEATED, False, True),
}
LATEST = max(EDITIONS)
