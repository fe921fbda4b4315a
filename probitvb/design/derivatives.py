"""Numerical derivatives of a factor, which may be any function that the user wrote.

The slope is the central difference (f(x + h) − f(x − h)) / 2h, or a one-sided one beside a jump or
the edge of the function's domain. A second, longer step tells a finite slope from an infinite one.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..data.columns import Column
from ..data.table import Table
from ..errors import DataError, DataWarning
from ..formula.factors import Factor
from ..utils.notes import collecting
from ..utils.types import Array

# The step is this share of the variable's range: near the cube root of the machine's precision,
# where a central difference's truncation and rounding errors balance.
_STEP = 1e-6
# Near zero, where log(x) and 1/x bend sharply, the step is at most this share of x. That leaves
# them a relative error of its square.
_STEP_NEAR_ZERO = 1e-4
_FEWEST_FLOATS = 16  # that a step spans, so that x + step differs from x however far x is from zero
# A smooth function's slopes on the two sides of a point differ by a share of about _STEP, and
# across a jump by a factor of about 1/_STEP. This is the geometric middle of 1 and 1/_STEP.
_JUMP = 1e3
_COARSER = 100  # a second, longer step, to see how the difference quotient depends on the step
# With it, a jump's quotient falls by all of _COARSER, that of x^a at zero by _COARSER^(1 − a), and
# a finite slope's not at all. These two limits call it a root for a from 0.01 to 0.91.
_AS_A_JUMP, _AS_A_ROOT = 0.95 * _COARSER, 1.5
_ROUNDING = 1e-9  # a generous bound on the relative error of a user's function


class NoSlopeError(DataError):
    """The derivative is infinite in some row."""


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of steps outside a spline's range, which are not the user's doing."""
    with collecting(DataWarning), np.errstate(all="ignore"):
        yield


def derivative(factor: Factor, table: Table, name: str, span: tuple[float, float]) -> Array:
    """Differentiate a factor in the variable `name`, whose training range is `span`."""
    x, (low, high) = table.column(name).values, span
    if factor.source.expression is None:
        return np.ones(len(x))
    width = (high - low) or 1.0
    step = np.full(len(x), _STEP * width)
    step = np.where(x == 0, step, np.minimum(step, _STEP_NEAR_ZERO * np.abs(x) + _STEP * step))
    step = np.maximum(step, _FEWEST_FLOATS * np.spacing(np.abs(x)))

    def one_side(moved: Array) -> Array:
        # Rows at the edge of the data look inward only: a spline may refuse what lies beyond.
        moved = np.where((x >= low) & (x <= high), np.clip(moved, low, high), moved)
        there = factor.values(table.replace({name: Column("number", moved)}), finite=False)
        slope = (there - here) / (moved - x)
        return np.where(np.isfinite(slope), slope, np.nan)

    def both_sides(step: Array) -> Array:
        up, down = one_side(x + step), one_side(x - step)
        jump = np.maximum(abs(up), abs(down)) > _JUMP * np.minimum(abs(up), abs(down))
        up = np.where(jump & (abs(up) > abs(down)), np.nan, up)
        down = np.where(jump & np.isfinite(up), np.nan, down)
        return np.nan_to_num(
            np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
        )

    with quietly():
        here = factor.values(table)
        slope, coarse = both_sides(step), both_sides(_COARSER * step)
    # A row on a jump with no other side to look at: its "slope" is 1/step, where a root's is less.
    slope = np.where((coarse != 0) & (np.abs(slope) > _AS_A_JUMP * np.abs(coarse)), 0.0, slope)
    # A finite slope does not grow as the step shrinks. Growth counts only above a floor: rounding,
    # and the slope of a line from the function's lowest possible value to its highest.
    floor = _ROUNDING * np.abs(here) / step + 2 * np.abs(here).max() / width
    steep = np.atleast_2d((np.abs(slope) > _AS_A_ROOT * np.abs(coarse) + floor) & (coarse != 0))
    if steep.any():
        at = x[steep.any(axis=0).argmax()]
        raise NoSlopeError(f"the slope of {factor.label} is infinite at {name} = {at:g}")
    return slope
