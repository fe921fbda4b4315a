"""What a summary says, apart from how any format shows it, and how its numbers are rounded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..utils.types import Array

Fact = tuple[str, str]  # a label and its value, such as ("No. Observations", "753")
Format = Callable[[Any], str]


def number(value: float) -> str:
    """Round to four decimals, but never to fewer than three significant digits."""
    size = abs(value)
    if size == 0:
        return "0"
    if size < 1e-4 or size >= 1e7:
        return f"{value:.2e}"
    return f"{value:.{4 + (size < 0.01) + (size < 0.001) - 2 * (size >= 1e3)}f}"


def probability(value: float) -> str:
    """Round to three decimals, but never to 0 or 1."""
    return "<0.001" if value < 0.0005 else ">0.999" if value > 0.9995 else f"{value:.3f}"


@dataclass(frozen=True, eq=False)
class NumberBlock:
    """One table of numbers, with a name for each row and a format for each column."""

    title: str
    header: list[str]
    formats: Sequence[Format]
    names: list[str]
    values: Array

    @cached_property
    def cells(self) -> list[list[str]]:
        """The values as they are printed, row by row."""
        rows = self.values.tolist()
        return [[show(v) for show, v in zip(self.formats, row, strict=True)] for row in rows]

    @property
    def headed(self) -> bool:
        """Whether it has a line of headings. A table that a user adds may have none."""
        return any([self.title, *self.header])


def _paddings(column: Sequence[str]) -> list[str]:
    """For each cell, the text whose width, left blank after it, lines up the decimal points."""
    tails = [
        len(cell) - cell.find(".") if "." in cell and cell[-1].isdigit() else 0 for cell in column
    ]
    longest = ".".ljust(max(tails), "0") if any(tails) else ""
    return [longest[tail:] for tail in tails]


def aligned(rows: list[list[str]], write: Callable[[str, str], str]) -> list[Sequence[str]]:
    """Line up each column's decimal points, by writing every cell as `write(cell, padding)`."""
    columns = [[*map(write, column, _paddings(column))] for column in zip(*rows, strict=True)]
    return list(zip(*columns, strict=True)) if columns else list(rows)


@dataclass(frozen=True)
class Content:
    """All that one summary shows. The fields from `header` to `values` make its main table."""

    title: str
    lines: list[Fact]  # facts that get a whole line
    pairs: list[Fact]  # short facts: a left column, and then a right one
    header: list[str]
    formats: Sequence[Format]
    names: list[str]
    values: Array
    notes: list[str]
    further: Sequence[NumberBlock] = ()  # tables under the main one
    headline: Sequence[str] = ()  # paragraphs that state the finding, above everything else

    @property
    def facts(self) -> list[Fact]:
        return self.lines + self.pairs

    @cached_property
    def blocks(self) -> list[NumberBlock]:
        """The main table, and then the further ones."""
        return [NumberBlock("", self.header, self.formats, self.names, self.values), *self.further]

    @property
    def shown_blocks(self) -> list[NumberBlock]:
        """The tables that have rows. An ordered outcome can have cutpoints but no coefficient."""
        return [block for block in self.blocks if block.names]
