"""What all plots share: their axes, their colours, and labels that fit."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...design.training import Training
from ...utils.extras import optional
from ..escaping import for_plot, plain
from ..wording import event_name, outcome_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE = {"color": "0.6", "linewidth": 1}  # a line of reference, such as that at zero
MOST_LABELS = 60  # rows of a plot that are named; at a quarter inch each they fill a tall page
_MOST_TICKS = 30  # named places along the x axis
_LETTER = 0.56  # the mean width of a letter of matplotlib's font, over its size
_TITLE = 11  # points

Colour = str | tuple[float, ...]


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    """The caller's axes, or those of a new figure of this size in inches."""
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    return ax


def _fitted(text: str, inches: float, points: float) -> str:
    """Wrap a label to three lines of this length at most, and cut its middle if it needs more."""
    room, text = max(int(inches * 72 / (_LETTER * points)), 12), plain(text)
    if len(text) > 2 * room:
        text = f"{text[: room - 1]}…{text[-room:]}"
    return "\n".join(for_plot(line, room) for line in textwrap.wrap(text, room))


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Name the axes, with text that stays within their length. Call it after naming any rows."""
    width, height = ax.bbox.size / ax.figure.dpi
    names = max((len(tick.get_text()) for tick in ax.get_yticklabels()), default=0)
    points = ax.xaxis.label.get_fontsize()
    width = min(width, 1.15 * width - names * _LETTER * 9 / 72)  # long names narrow the axes
    ax.set(xlabel=_fitted(x, width, points), ylabel=_fitted(y, height, points))
    lines = [_fitted(line, width, _TITLE) for line in title.split("\n", 1)]
    ax.set_title("\n".join(lines), fontsize=_TITLE)


def level_text(value: Hashable, width: int = 24) -> str:
    """Write a level or a number as a short label."""
    return for_plot(f"{value:.4g}" if isinstance(value, float) else str(value), width)


def name_ticks(ax: Axes, levels: Sequence[Hashable]) -> None:
    """Name the places 0, 1, ... along the x axis, aslant if need be, and only some of very many."""
    places = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
    names = [level_text(levels[k]) for k in places]
    needed = len(names) * (max(map(len, names)) + 1) * _LETTER * ax.xaxis.label.get_fontsize()
    aslant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, names, **aslant if needed > ax.bbox.width * 72 / ax.figure.dpi else {})
    ax.set_xlim(-0.6, len(levels) - 0.4)


def forest_size(names: Sequence[str]) -> tuple[float, float]:
    """Width and height in inches at which a plot with a row for each name is readable."""
    return 5 + 0.07 * min(60, max(map(len, names))), 1.3 + 0.24 * max(len(names), 3)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Name the places 0, 1, ... down the y axis."""
    ax.set_yticks(range(len(names)), [for_plot(name) for name in names], fontsize=9)
    ax.set_ylim(len(names) - 0.4, -0.6)


def probability_label(training: Training) -> str:
    """The label of an axis of probabilities, such as "P(lfp = yes)"."""
    return "Probability" if training.outcome.axis else f"P({event_name(training)})"


def outcome_colours(training: Training) -> list[Colour]:
    """A colour for the event, or for each ordered category from dark to light."""
    if not training.outcome.axis:
        return ["C0"]
    shades = optional("matplotlib", "plot").colormaps["viridis"]
    return [*map(tuple, shades(np.linspace(0, 0.85, len(training.outcome.levels))))]


def key(text: str, **style: object) -> object:
    """An entry of a legend, which is drawn nowhere else."""
    return optional("matplotlib.lines", "plot").Line2D([], [], label=text, **style)


def category_keys(training: Training, **style: object) -> list[object]:
    """An entry of a legend for each ordered category."""
    pairs = zip(training.outcome.levels, outcome_colours(training), strict=True)
    return [key(level_text(level), color=colour, **style) for level, colour in pairs]


def legend(ax: Axes, keys: list[object], title: str = "", beside: bool = False) -> None:
    """Draw a legend inside the axes where there is room, or `beside` them."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {"loc": "best"}
    style = {"frameon": False, "fontsize": 9, "title_fontsize": 9, "ncols": 1 + len(keys) // 18}
    ax.legend(handles=keys, title=for_plot(title, 24) or None, **place, **style)


def category_legend(ax: Axes, training: Training, **style: object) -> None:
    """Draw a legend of the ordered categories beside the axes."""
    legend(ax, category_keys(training, **style), outcome_name(training), beside=True)
