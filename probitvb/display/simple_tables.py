"""A summary's content as statsmodels' `SimpleTable`s, and back again after a user's edits.

Importing this module imports statsmodels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from ..errors import OptionError
from .content import Content, NumberBlock
from .escaping import for_html, plain
from .latex import for_latex
from .layouts import csv_rows


class _Table(SimpleTable):
    """A table that escapes its text, for code that takes one and writes it out itself."""

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        rows = [[escape(str(cell.data)) for cell in row] for row in self]
        return SimpleTable(rows, title=escape(self.title or ""))

    def as_html(self, **options: object) -> str:
        return self._escaped(for_html).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        return self._escaped(for_latex).as_latex_tabular(center, **{**options, "replacements": {}})

    def as_csv(self, **options: object) -> str:
        return csv_rows([str(cell.data) for cell in row] for row in self)


class _FactTable(_Table):
    """The table of facts, which is laid out otherwise than those of numbers."""


class _Printed(float):
    """A number that remembers its printed form, so that CSV keeps all its digits after an edit."""

    text: str


def _number_table(block: NumberBlock) -> SimpleTable:
    if not block.names:
        return _Table([["", *block.header]])
    table = _Table(block.cells, headers=block.header, stubs=block.names)
    table[0][0].data, table[0][0].datatype = block.title, "stub"
    for row, values in zip(table[1:], block.values.tolist(), strict=True):
        for cell, value in zip(row[1:], values, strict=True):
            cell.unrounded = _Printed(value)
            cell.unrounded.text = cell.data
    return table


def simple_tables(content: Content) -> list[SimpleTable]:
    """The table of facts, and then one for each block of numbers."""
    keys, values = [f"{k}:" for k, _ in content.facts], [[v] for _, v in content.facts]
    return [_FactTable(values, stubs=keys), *map(_number_table, content.blocks)]


def _text(cell: Any) -> str:
    """What a cell shows. An added table may hold numbers, with formats of its own."""
    return plain(cell.data if isinstance(cell.data, str) else cell.format(0, "txt")).strip()


def _value(cell: Any) -> _Printed | str:
    """A cell's number, unless it has none or its text was changed."""
    unrounded = getattr(cell, "unrounded", None)
    return unrounded if unrounded is not None and unrounded.text == cell.data else _text(cell)


def _show(value: _Printed | str) -> str:
    return value if isinstance(value, str) else value.text


def _block(table: SimpleTable) -> NumberBlock:
    """Read any table as a block, whose first column names its rows."""
    rows, width = [row for row in table if row], max(map(len, table), default=1)
    head = [_text(cell) for cell in rows.pop(0)] if rows and rows[0].datatype == "header" else []
    corner, *header = head + [""] * (width - len(head))
    values = np.full((len(rows), width - 1), "", dtype=object)
    for k, row in enumerate(rows):
        values[k, : len(row) - 1] = [_value(cell) for cell in row[1:]]
    title = ": ".join(filter(None, [table.title, corner]))
    return NumberBlock(title, header, [_show] * len(header), [_text(r[0]) for r in rows], values)


def read_back(tables: Sequence[SimpleTable], content: Content) -> Content:
    """The content with these tables in place of its own."""
    for table in tables:
        if not isinstance(table, SimpleTable):
            raise OptionError(
                f"A summary's tables must be statsmodels SimpleTables, not {type(table).__name__}s."
            )
    title, facts = content.title, []
    if tables and isinstance(tables[0], _FactTable) and all(len(row) == 2 for row in tables[0]):
        first, *tables = tables
        title = first.title or title
        facts = [(_text(key).removesuffix(":"), _text(value)) for key, value in first]
    # The main table of an ordered outcome with no predictor holds only its headings.
    blocks = [_block(t) for t in tables if content.names or t.data != [["", *content.header]]]
    short = dict(content.pairs)
    return replace(
        content,
        title=title,
        lines=[fact for fact in facts if fact[0] not in short],
        pairs=[fact for fact in facts if fact[0] in short],
        names=[],
        further=blocks,
    )
