"""What a summary says, apart from how any format shows it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..utils.types import Array

Fact = tuple[str, str]


def number(value: float) -> str:
    """Four decimals, but never fewer than three significant digits."""
    size = abs(value)
    if size == 0:
        return "0"
    if size < 1e-4 or size >= 1e7:
        return f"{value:.2e}"
    return f"{value:.{4 + (size < 0.01) + (size < 0.001) - 2 * (size >= 1e3)}f}"


def probability(value: float) -> str:
    return "<0.001" if value < 0.0005 else ">0.999" if value > 0.9995 else f"{value:.3f}"


@dataclass(frozen=True, eq=False)
class NumberBlock:
    """One table of numbers, with a name for each row."""

    title: str
    header: list[str]
    formats: Sequence[Callable[[float], str]]
    names: list[str]
    values: Array

    @cached_property
    def cells(self) -> list[list[str]]:
        rows = self.values.tolist()
        return [[show(v) for show, v in zip(self.formats, row, strict=True)] for row in rows]


def fillers(column: Sequence[str]) -> list[str]:
    """For each cell, the text whose width, left blank after it, lines up the decimal points."""
    tails = [len(cell) - cell.find(".") if "." in cell else 0 for cell in column]
    longest = ".".ljust(max(tails), "0") if any(tails) else ""
    return [longest[tail:] for tail in tails]


@dataclass(frozen=True)
class Content:
    title: str
    lines: list[Fact]  # facts that get a whole line
    pairs: list[Fact]  # short facts: a left column, and then a right one
    header: list[str]
    formats: Sequence[Callable[[float], str]]
    names: list[str]
    values: Array
    notes: list[str]
    further: Sequence[NumberBlock] = ()  # tables under the first, with some of its columns

    @cached_property
    def blocks(self) -> list[NumberBlock]:
        return [NumberBlock("", self.header, self.formats, self.names, self.values), *self.further]
