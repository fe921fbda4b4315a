"""What a summary says, apart from how any format shows it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._typing import Array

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
