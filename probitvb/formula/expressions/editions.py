"""What an expression means now (edition 2), and what it meant to a file of format 1 (edition 1).

A saved fit makes its design again from its formula, so it needs the meanings that it was fitted
under, mistaken as some of them are. Edition 1 is used for nothing else.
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


@dataclass(frozen=True)
class Edition:
    functions: Mapping[str, Any]
    operators: Mapping[str, Callable]
    precedence: Mapping[str, int]
    # Code that knows nothing of counts is shown the rows repeated, if they are at most this many.
    most_repeated: float
    # Whether a transform inside a lambda keeps, for all its calls, what it learnt at the first.
    remembers_in_loops: bool


@stateful_transform
def _first_bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Knots stay in the order given, and quantiles are of all values, beyond the boundary too."""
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
    1: Edition(_FIRST_FUNCTIONS, _FIRST_OPERATORS, _FIRST_PRECEDENCE, math.inf, True),
    2: Edition(FUNCTIONS, OPERATORS, PRECEDENCE, 1e6, False),  # 8 MB a column
}
