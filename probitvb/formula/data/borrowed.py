"""A column too large to copy, which stays in the caller's memory and is checked at each use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Selection
from ...errors import DataError
from .columns import Column

_RUN = 1023  # rows to a checksum; odd, or a change of every sign would cancel


def _checksums(values: Array) -> Array:
    """For each run of rows, the sum of its values' bits, which changes if any value does."""
    return np.add.reduceat(values.view(np.uint64), np.arange(0, len(values), _RUN))


@dataclass(frozen=True)
class BorrowedColumn(Column):
    """A numeric column whose values raise an error once the caller has overwritten them.

    pandas guards a frame against its own edits, but not against writes to an array that it was
    made from with `copy=False`.
    """

    name: str = ""

    @property  # type: ignore[misc]
    def values(self) -> Array:
        return self._checked(slice(None))

    @values.setter
    def values(self, values: Array) -> None:
        self.__dict__["held"] = values, _checksums(values)

    def take(self, rows: Selection) -> Column:
        run = rows if isinstance(rows, slice) and rows.step is None else slice(None)
        return Column(self.kind, self._checked(run)[rows])

    def _checked(self, rows: slice) -> Array:
        """All the values, of which these rows are known to be unchanged."""
        values, checksums = self.__dict__["held"]
        start, stop, _ = rows.indices(len(values))
        first, last = start // _RUN, -(-stop // _RUN)
        if np.any(_checksums(values[first * _RUN : last * _RUN]) != checksums[first:last]):
            raise DataError(
                f"Column {self.name!r} has been changed in place since the model was made, and a "
                "frame this large is not copied. Fit again; to keep a fit apart from later "
                "changes, give it data.copy()."
            )
        return values

    def __reduce__(self) -> tuple:
        return Column, (self.kind, self.values, self.levels)
