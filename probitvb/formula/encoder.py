"""Turns a table into the inputs of a design, and says which inputs multiply into each column.

An input is one encoded column of one factor, such as `x` or the dummy `g[T.b]`. A design of many
interactions has far fewer inputs than columns, so only the inputs are ever stored.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.table import Table
from ..errors import DataError, FormulaError
from ..utils.memory import require_coefficients, require_memory
from ..utils.phrases import listing
from ..utils.threads import for_each
from ..utils.types import Array
from . import terms as algebra
from .coding import code_terms, expand_pieces
from .factors import Factor


class Encoding(NamedTuple):
    """One factor's inputs, with all its columns or `reduced` by the one that is redundant."""

    factor: int  # position in `Encoder.factors`
    reduced: bool
    rows: slice  # its rows of the input matrix


class Encoder:
    """The fitted terms of a formula.

    The inputs are the rows of a matrix whose row 0 is all ones, and design column j is the product
    of the inputs `index[j]`. With `column`, the design has only that one of the terms' columns.
    """

    def __init__(
        self,
        factors: list[Factor],
        terms: Array,
        offsets: Sequence[Factor] = (),
        intercept: str = "Intercept",
        column: int | None = None,
    ) -> None:
        self.factors, self.terms, self.offsets, self.column = factors, terms, list(offsets), column
        spans = np.array([False, *(factor.spans_intercept for factor in factors)])
        pieces, piece_terms = code_terms(terms, spans)
        kept = slice(None)
        if column is not None:
            pieces, piece_terms, kept = self._find_piece(column, pieces, piece_terms)
        widths, starts = np.ones(2 * len(spans), dtype=np.int64), np.zeros(2 * len(spans), np.intp)
        self.input_names, self.encodings = [intercept], []
        for code in np.flatnonzero(np.bincount(pieces.ravel())[2:]).tolist():
            position, reduced = code // 2, bool(code % 2)
            names, start = factors[position].names(reduced), len(self.input_names)
            widths[code + 2], starts[code + 2] = len(names), start
            self.input_names += names
            self.encodings.append(Encoding(position, reduced, slice(start, start + len(names))))
        require_coefficients(widths.astype(float)[pieces].prod(axis=1).sum())
        index, owners = expand_pieces(pieces, widths, starts)
        if not len(index):
            raise DataError("The model has no coefficient: each factor has only one level.")
        self.index, self.column_terms = algebra.packed(index[kept]), piece_terms[owners[kept]]
        self.orders = algebra.degrees(self.index)
        awkward = self.index.shape[1] > 1 and any(":" in name for name in self.input_names)
        if awkward or len(set(self.input_names)) < len(self.input_names):
            self._refuse_repeated_names()

    def _find_piece(self, column: int, pieces: Array, terms: Array) -> tuple[Array, Array, slice]:
        """Return the piece that makes a column, its term, and the column's place among its own."""
        sizes = [
            math.prod(len(self.factors[k // 2 - 1].names(bool(k % 2))) for k in piece if k)
            for piece in pieces.tolist()
        ]
        at = int(np.searchsorted(np.cumsum(sizes), column, side="right"))
        within = column - sum(sizes[:at])
        return pieces[at : at + 1], terms[at : at + 1], slice(within, within + 1)

    def _refuse_repeated_names(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise FormulaError(
                f"Two coefficients would both be named {listing(repeated)}. Rename the column, or "
                "mend the levels that print alike."
            )

    @cached_property
    def names(self) -> list[str]:
        return self.names_of(slice(None))

    def names_of(self, columns: slice | Array) -> list[str]:
        """Return the names of some columns, without making those of all."""
        labels, index = np.array(self.input_names, dtype=object), self.index[columns]
        joined = np.array([":" + name for name in self.input_names], dtype=object)
        joined[0] = ""
        names = labels[index[:, 0]]
        for inputs in index.T[1:]:
            names += joined[inputs]
        return names.tolist()

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def is_name(self, text: str) -> bool:
        """Whether this is exactly the name of a column."""
        return text in self._positions

    def locate(self, key: str) -> tuple[Array, bool]:
        """Return the columns that a name stands for, and whether it is a column's or a term's.

        Spaces, the kind of quotes, ^ for ** and the order of an interaction do not matter.
        """
        if self.is_name(key):
            return np.array([self._positions[key]]), True
        labels = [factor.label for factor in self.factors]
        if (j := _find(key, self.input_names[1:], self.index)) >= 0:
            return np.array([j]), True
        return np.flatnonzero(self.column_terms == _find(key, labels, self.terms)), False

    def values(self, table: Table) -> list[Array]:
        """Evaluate each factor on a table with no missing value."""
        return [factor.values(table) for factor in self.factors]

    def inputs(self, values: Sequence[Array] | Mapping[int, Array], n: int, spare: int) -> Array:
        """Encode the factors' values as the input matrix, with `spare` unset rows at its end."""
        size = len(self.input_names) + spare
        require_memory(
            float(size) * n,
            f"Encoding {n:,} rows as {size:,} columns",
            "Look for a text column with very many levels, such as an ID.",
        )
        inputs = np.empty((size, n))
        inputs[0] = 1

        def fill(encoding: Encoding) -> None:
            position, reduced, rows = encoding
            self.factors[position].fill(values[position], reduced, inputs[rows])

        for_each(fill, self.encodings)
        return inputs

    def offset(self, table: Table) -> Array:
        """Return the sum of the offset() terms for each row."""
        return sum((factor.values(table) for factor in self.offsets), np.zeros(len(table)))


def _loose(name: str) -> str:
    """Return a name without the differences in spelling that `Encoder.locate` ignores."""
    return re.sub(r"[\s`]", "", name).replace('"', "'").replace("^", "**")


def _find(key: str, labels: list[str], rows: Array) -> int:
    """Return the row whose ids, counted from 1, are the parts of `key` among `labels`; or -1."""
    ids: dict[str, int] = {}
    for k, label in enumerate(labels, start=1):
        ids[_loose(label)] = -1 if _loose(label) in ids else k  # -1: ambiguous once loosened
    parts = [_loose(key)] if _loose(key) in ids else re.split(r":(?![^(\[]*[)\]])", _loose(key))
    wanted = [ids.get(part, -1) for part in parts]
    if min(wanted) < 0 or len(wanted) > rows.shape[1]:
        return -1
    return int(algebra.Lookup(rows).find(np.array([wanted]))[0])
