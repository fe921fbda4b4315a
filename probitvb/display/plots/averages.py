"""The plot of a table of averages: points with intervals, or lines with bands along a number."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from ...effects.contrasts import varying_labels
from ...effects.tables import Averaged
from ...effects.variables import Scenarios
from ...results.coefficients import tail_points
from ...results.fit import Fit
from ...utils.extras import optional
from ...utils.types import Array
from ..wording import percent
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 10  # the colours that matplotlib tells apart
_UNSORTED = 12  # groups that are easy to compare in their own order; more are sorted by estimate
_DASHES = ["-", "--", ":", "-."]


def _numeric_level(scenarios: Scenarios, averaged: Averaged) -> int | None:
    """Return the position of the index's level that is a number with the most values, if any."""
    index, counts = averaged.index, {}
    for k, name in enumerate(index.names[: index.nlevels - bool(averaged.categories)]):
        values = index.get_level_values(k)
        in_model = name in scenarios.spec.schema
        discrete = in_model and scenarios.variable(name).labelled
        if is_numeric_dtype(values) and not is_bool_dtype(values) and not discrete:
            counts[k] = values.nunique()
    best = max(counts, key=counts.__getitem__, default=None)
    if best is None or counts[best] < 3:
        return None
    lines = index.droplevel(best).nunique() if index.nlevels > 1 else 1
    return best if lines <= _MOST_LINES * len(_DASHES) else None


def _row_labels(index: pd.Index) -> tuple[list[str], str]:
    """Return a label for each row, from the levels that vary, and the name of those levels."""
    labels, names = varying_labels(index)
    return labels, ", ".join(str(name) for name in names if name not in (None, "contrast"))


def _draw_lines(ax: Axes, index: pd.Index, level: int, table: Array) -> None:
    x = index.get_level_values(level).to_numpy(dtype=float)
    labels, title = (
        _row_labels(index.droplevel(level)) if index.nlevels > 1 else ([""] * len(x), "")
    )
    keys = []
    for k, label in enumerate(dict.fromkeys(labels)):
        rows = np.flatnonzero(np.array(labels) == label)
        rows = rows[np.argsort(x[rows])]
        style = {"color": f"C{k % _MOST_LINES}", "linestyle": _DASHES[k // _MOST_LINES]}
        ax.plot(x[rows], table[rows, 0], **style)
        ax.fill_between(x[rows], *table[rows, 2:].T, color=style["color"], alpha=0.16, linewidth=0)
        keys.append(canvas.key(canvas.level_text(label), **style))
    if len(keys) > 1:
        canvas.legend(ax, keys, title, beside=len(keys) > 5)


def _draw_points(ax: Axes, labels: list[str], table: Array) -> None:
    """Draw a row for each number. An interval without a bound runs to the edge of the plot."""
    y, named = np.arange(len(table)), len(table) <= canvas.MOST_LABELS
    ax.plot(table[:, 0], y, "o", color="C0", markersize=5 if named else 2)
    bounds = table[:, 2:]
    if np.isinf(bounds).any():
        finite = np.append(table[:, [0, 2, 3]], 1.0 if np.isinf(table[:, 0]).all() else np.nan)
        finite = finite[np.isfinite(finite)]
        bounds = np.clip(bounds, finite.min() - np.ptp(finite), finite.max() + np.ptp(finite))
    ax.hlines(y, *bounds.T, color="C0", linewidth=1.5 if named else 0.6)
    if named:
        canvas.name_rows(ax, labels)
    else:
        ax.set(yticks=[], ylim=(len(y), -1))


def plot_averages(
    fit: Fit,
    averaged: Averaged,
    label: str,
    subject: str,
    null: float | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Draw a table of `subject`, whose numbers are called `label`, with a line at `null`."""
    index, table = averaged.index, averaged.table(tail_points(alpha)[0])
    scenarios, title = Scenarios(fit.training), f"{percent(alpha)} credible intervals"
    title = f"{subject}\n{title}" if subject else title
    level = _numeric_level(scenarios, averaged)
    if level is not None:
        ax = canvas.axes(ax)
        _draw_lines(ax, index, level, table)
        canvas.label(ax, str(index.names[level]), label, title)
    else:
        labels, names = _row_labels(index)
        if index.name in scenarios.spec.groupings and len(index) > _UNSORTED:
            order = np.argsort(-table[:, 0], kind="stable")
            labels, table = [labels[k] for k in order], table[order]
        size = canvas.forest_size(labels) if len(labels) <= canvas.MOST_LABELS else ()
        ax = canvas.axes(ax, *size)
        _draw_points(ax, labels, table)
        canvas.label(ax, label, names, title)
    if null is not None:
        (ax.axvline if level is None else ax.axhline)(null, zorder=0, **canvas.GUIDE)
    if averaged.scale.logged:  # a ratio and its reciprocal are then equally far from 1
        (ax.set_xscale if level is None else ax.set_yscale)("log")
        ticker, axis = (
            optional("matplotlib.ticker", "plot"),
            ax.xaxis if level is None else ax.yaxis,
        )
        low, high = axis.get_view_interval()
        steps = (1, 2, 5) if high / low < 1000 else (1,)
        locator = (
            ticker.LogLocator(subs=steps)
            if high / low > 6
            else ticker.MaxNLocator(6, steps=[1, 2, 5])
        )
        axis.set(major_locator=locator, major_formatter="{x:g}", minor_locator=ticker.NullLocator())
    return ax
