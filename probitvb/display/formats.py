"""The `Summary` that users receive, which writes its content in five formats.

It is a subclass of statsmodels' `Summary`. That import takes longer than most fits, so this module
is imported on first use.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from . import latex, layouts
from .content import Content
from .simple_tables import read_back, simple_tables


class Summary(statsmodels_summary.Summary):
    """A statsmodels `Summary` that keeps users' text as text.

    Attributes
    ----------
    extra_txt : str or None
        The notes and warnings under the tables, one to a line.
    """

    def __init__(self, content: Content) -> None:
        self.content = content
        self.extra_txt = "\n".join(content.notes) or None

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """statsmodels' tables of the facts, the coefficients, any cutpoints, and each grouping.

        Changes to this list, or to the tables in it, show in every format.
        """
        return simple_tables(self.content)

    def add_extra_txt(self, etext: str | Sequence[str]) -> None:
        """Add lines of text at the end, after the fit's own notes and warnings."""
        added = etext if isinstance(etext, str) else "\n".join(etext)
        present = self._notes
        self.extra_txt = "\n".join(present + [k for k in added.split("\n") if k not in present])

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    @property
    def _edited(self) -> Content:
        """The content, with whatever the user has changed in `extra_txt` and `tables`."""
        content = replace(self.content, notes=self._notes)
        if "tables" not in vars(self):
            return content
        return read_back(self.tables, content)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Fixed-width text, as `print` shows it."""
        return layouts.as_text(self._edited)

    def facts_html(self) -> str:
        """The first part of `as_html`: the table of facts."""
        return layouts.html_head(self._edited)

    def numbers_html(self) -> str:
        """The rest of `as_html`: the tables of numbers, and the notes."""
        return layouts.html_body(self._edited)

    def as_html(self) -> str:
        """HTML tables and the notes."""
        return f"{self.facts_html()}\n{self.numbers_html()}"

    def as_latex(self) -> str:
        r"""A fragment for a document that has `\usepackage{booktabs}`.

        A long table comes in parts, between which pages can break; so do not put it in a float.
        pdflatex sets most Latin and Greek letters and common symbols. For any other character,
        a comment on the first line says what it needs: for other scripts, xelatex or lualatex.
        """
        return latex.as_latex(self._edited)

    def as_markdown(self) -> str:
        """A list of facts, pipe tables and the notes."""
        return layouts.as_markdown(self._edited)

    def as_csv(self) -> str:
        """The facts, then the tables with their numbers in full precision, then the notes."""
        return layouts.as_csv(self._edited)
