"""The parts of which a report is made, and the HTML page that shows them."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from ..utils.extras import optional
from .content import Fact, NumberBlock
from .escaping import plain
from .layouts import html_blocks

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.axes import Axes

_DPI = 144  # sharp on paper and on dense screens
_SHOWN_DPI = 84  # CSS pixels to an inch of a figure, at which its text is as large as a caption


class Text(NamedTuple):
    """A paragraph."""

    text: str
    style: str = ""  # "finding", "note", "warning", "reference", or nothing for a plain paragraph


class Facts(NamedTuple):
    """A table of labels and their values."""

    facts: Sequence[Fact]


class CaptionedTable(NamedTuple):
    """A numbered table, of one or more blocks of numbers."""

    caption: str
    blocks: Sequence[NumberBlock]
    notes: Sequence[str] = ()


class Picture(NamedTuple):
    """A numbered figure."""

    caption: str
    source: str  # the image itself, as a data URL
    width: int  # in CSS pixels


Part = Text | Facts | CaptionedTable | Picture


class Section(NamedTuple):
    """Parts under one heading."""

    heading: str
    parts: Sequence[Part]


def picture(caption: str, size: tuple[float, float], *panels: Callable[[Axes], object]) -> Picture:
    """Draw panels side by side, in a figure of `size` inches. With no pyplot, no window opens."""
    figure = optional("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Picture(caption, source, round(size[0] * _SHOWN_DPI))


@cache
def _template() -> Template:
    import jinja2  # on first use, to keep `import probitvb` quick

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("probitvb", "display"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(plain=plain, html_blocks=html_blocks)
    environment.tests["a"] = lambda part, kind: type(part).__name__ == kind
    return environment.get_template("report.html.jinja")


def as_page(title: str, opening: Sequence[Part], sections: Sequence[Section]) -> str:
    """Write the whole HTML page. The `opening` stands under the title, before any section."""
    return _template().render(title=title, opening=opening, sections=sections)
