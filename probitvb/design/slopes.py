"""Numerical derivatives of a factor, which may be any function that the user wrote."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._typing import Array
from ..errors import DataError, DataWarning
from ..formula.columns import Column
from ..formula.factors import Factor
from ..formula.table import Table
from ..notes import collecting


class NoSlopeError(DataError):
    """The derivative is infinite in some row."""


@contextmanager
def quietly() -> Iterator[None]:
    """Our own probes can step outside a spline's range, which is not the user's doing."""
    with collecting(DataWarning), np.errstate(all="ignore"):
        yield


def derivative(factor: Factor, table: Table, name: str, span: tuple[float, float]) -> Array:
    """In the variable `name`, whose training range is `span`.

    By central differences; one-sided where the other side jumps or is undefined.
    """
    x, (low, high) = table.column(name).values, span
    if factor.source.expression is None:
        return np.ones(len(x))
    step = np.full(len(x), 1e-6 * ((high - low) or 1.0))
    step = np.where(x == 0, step, np.minimum(step, 1e-4 * np.abs(x) + 1e-6 * step))
    step = np.maximum(step, 16 * np.spacing(np.abs(x)))

    def one_side(moved: Array) -> Array:
        # Rows at the edge of the data look inward only: a spline may refuse what lies beyond.
        moved = np.where((x >= low) & (x <= high), np.clip(moved, low, high), moved)
        there = factor.values(table.replace({name: Column("number", moved)}), finite=False)
        slope = (there - here) / (moved - x)
        return np.where(np.isfinite(slope), slope, np.nan)

    def both_sides(step: Array) -> Array:
        up, down = one_side(x + step), one_side(x - step)
        jump = np.maximum(abs(up), abs(down)) > 1e3 * np.minimum(abs(up), abs(down))
        up = np.where(jump & (abs(up) > abs(down)), np.nan, up)
        down = np.where(jump & np.isfinite(up), np.nan, down)
        return np.nan_to_num(
            np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
        )

    with quietly():
        here = factor.values(table)
        slope, coarse = both_sides(step), both_sides(100 * step)
    # A row on a jump with no other side to look at: its "slope" is 1/step, where a root's is less.
    slope = np.where((coarse != 0) & (np.abs(slope) > 95 * np.abs(coarse)), 0.0, slope)
    # A finite slope does not grow as the step shrinks; rounding alone is far below the floor.
    floor = 1e-9 * np.abs(here) / step + 2 * np.abs(here).max() / ((high - low) or 1.0)
    steep = np.atleast_2d(np.abs(slope) > 1.5 * np.abs(coarse) + floor) & np.atleast_2d(coarse != 0)
    if steep.any():
        at = x[steep.any(axis=0).argmax()]
        raise NoSlopeError(f"the slope of {factor.label} is infinite at {name} = {at:g}")
    return slope
