"""Type aliases shared by the package, and a read-only mapping.

Some public arguments take more kinds of object than a union could name without importing optional
packages. Their aliases are `Any` to a type checker, and tell the reader what is meant.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from types import EllipsisType
from typing import Any, NoReturn, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Selection: TypeAlias = slice | Array

Data: TypeAlias = Any  # a pandas, polars or Arrow frame, a dict of columns, or records
Matrix: TypeAlias = Any  # a frame, or a NumPy, memory-mapped, scipy.sparse or Dask array
Vector: TypeAlias = Any  # one value for each row: a list, an array or a series
ColumnOrValues: TypeAlias = str | Vector
Numbers: TypeAlias = Any  # a number or an array of them, as NumPy's functions take and give
PriorValues: TypeAlias = Any  # a number, a sequence, or a mapping from terms to numbers
Context: TypeAlias = Mapping[str, Any]  # the user's functions and constants, by name
Level: TypeAlias = Hashable
Columns: TypeAlias = str | int | Sequence[str | int] | Array  # names, positions or a mask
Combination: TypeAlias = str | Mapping[str, float] | Sequence[float] | Array
Hypotheses: TypeAlias = Any  # text such as "a = b, c = 0", a matrix R, or a tuple (R, q)
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Top: TypeAlias = int | EllipsisType | None
FilePath: TypeAlias = str | os.PathLike


class FrozenDict(dict):
    """It is still a dict, so it prints, compares, pickles and turns into JSON as one."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. Change a copy, made with dict(...).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return type(self), (dict(self),)
