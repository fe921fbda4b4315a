"""The coefficients as users know them: their names, their terms and their units."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._typing import Array
from .spec import Spec


class Coefficients:
    """The design's columns from `first` on, which all positions here count from.

    An ordered outcome shows its intercept as a cutpoint, and so starts at 1.
    """

    def __init__(self, spec: Spec, first: int = 0) -> None:
        self._spec, self._encoder, self.first = spec, spec.encoder, first
        self.orders = self._encoder.orders[first:]

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def names(self) -> list[str]:
        return self._encoder.names[self.first :] if self.first else self._encoder.names

    @property
    def transform(self) -> sparse.csr_matrix:
        """These coefficients in data units, from all the standardized ones."""
        transform = self._spec.standardization.transform
        return transform[self.first :] if self.first else transform

    def names_of(self, columns: Array) -> list[str]:
        return self._encoder.names_of(columns + self.first)

    def is_name(self, text: str) -> bool:
        return self._encoder.is_name(text) and text not in self._encoder.names[: self.first]

    def locate(self, key: str) -> tuple[Array, bool]:
        """The positions of a column's or a term's name, and whether it was a column's."""
        where, is_column = self._encoder.locate(key)
        where = np.extract(where >= self.first, where) - self.first
        return where, is_column and len(where) > 0
