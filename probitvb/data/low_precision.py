"""Reads single- and half-precision numbers as the decimals that they print as.

A dose stored as float32 prints as 0.2 but widens to 0.200000003, which is neither equal to the
0.2 of a formula nor at most it.
"""

from __future__ import annotations

import numpy as np

from ..utils.memory import spans
from ..utils.types import Array

_EXACT_POWERS = 22  # 10^22 is the last power of ten that a float64 holds exactly
_TENS = np.array([float(10**k) for k in range(_EXACT_POWERS + 1)])
_BLOCK = 2**14  # half a dozen temporaries of this length stay in the processor's cache


def is_narrow(dtype: object) -> bool:
    """Whether this is numpy's float32 or float16."""
    return isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8


def as_printed(values: Array) -> Array:
    """Return, for each float32 or float16, the float64 of the shortest decimal that rounds to it.

    Take the last decimal place that is coarser than the spacing of neighbouring floats. At most
    one decimal that ends there rounds to the value, and it is the nearest. If that one does not,
    the nearest decimal with one more place is the answer. What this cannot do in exact
    arithmetic, such as 1e-30, is printed and read back.
    """
    flat, form = values.ravel(), np.finfo(values.dtype)
    result, digits = np.empty(flat.shape), form.nmant + 1
    with np.errstate(all="ignore"):
        for span in spans(len(flat), _BLOCK):
            narrow = flat[span]
            double = narrow.astype(np.float64)
            spacing_exponent = np.maximum(np.frexp(narrow)[1], form.minexp + 1) - digits
            places = np.ceil(spacing_exponent * -np.log10(2)).astype(np.intp) - 1
            decimals = _rounded(double, places)
            longer = decimals.astype(narrow.dtype) != narrow
            if longer.any():
                decimals = np.where(longer, _rounded(double, places + 1), decimals)
            rest = (decimals.astype(narrow.dtype) != narrow) | (np.abs(places) >= _EXACT_POWERS)
            if (rest := rest & ~np.isnan(double)).any():
                distinct, where = np.unique(narrow[rest], return_inverse=True)
                printed = [float(np.format_float_scientific(value)) for value in distinct]
                decimals[rest] = np.array(printed)[where]
            result[span] = decimals
    return result.reshape(values.shape)


def _rounded(values: Array, places: Array) -> Array:
    """Round each value to its own number of decimal places, which may be negative."""
    scale = _TENS.take(np.abs(places), mode="clip")
    rounded = np.rint(values * scale) / scale
    if places.min() >= 0:
        return rounded
    return np.where(places < 0, np.rint(values / scale) * scale, rounded)


def printed_alias(value: object) -> object:
    """Return the decimal that a float prints as in single precision, if that holds it exactly.

    pandas widens a float32 in a row or a record, so 0.1 can arrive as 0.10000000149.
    """
    if not isinstance(value, float) or value.is_integer() or not abs(value) < 2**24:
        return value
    narrow = np.float32(value)
    return float(np.format_float_scientific(narrow)) if float(narrow) == value else value
