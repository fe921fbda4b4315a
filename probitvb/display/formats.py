"""A summary in five formats. Importing this imports statsmodels."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from . import layouts
from .content import Content, Fact, NumberBlock
from .escaping import for_csv, for_html, for_latex, for_markdown, plain


class Summary(StatsmodelsSummary):
    """A statsmodels `Summary` whose every format keeps users' text as text."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self.extra_txt = "\n".join(content.notes) or None

    @property
    def _facts(self) -> list[Fact]:
        return self.content.lines + self.content.pairs

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """As statsmodels' tables: the facts, the coefficients, any cutpoints, and each grouping."""
        facts = _Table([[v] for _, v in self._facts], stubs=[f"{k}:" for k, _ in self._facts])
        return [facts, *map(_simple, self.content.blocks)]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; their LaTeX is for mathematics only."""

    def as_text(self) -> str:
        """Fixed-width text, as `print` shows it."""
        return layouts.as_text(self.content, self._notes)

    def facts_html(self) -> str:
        """The first part of `as_html`: the table of facts."""
        return layouts.html_facts(self.content.title, self._facts)

    def numbers_html(self) -> str:
        """The rest of `as_html`: the tables of numbers, and the notes."""
        tables = layouts.html_blocks(layouts.shown_blocks(self.content))
        return "\n".join([*tables, *(f'<p class="note">{for_html(n)}</p>' for n in self._notes)])

    def as_html(self) -> str:
        """HTML tables and the notes."""
        return f"{self.facts_html()}\n{self.numbers_html()}"

    def as_latex(self) -> str:
        r"""A fragment for a document that has `\usepackage{booktabs}`."""
        return layouts.as_latex(self.content, self._notes)

    def as_markdown(self) -> str:
        """A list of facts, pipe tables and the notes."""

        def line(first: str, cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(for_markdown, [first, *cells])) + " |"

        facts = [f"- {for_markdown(key)}: {for_markdown(value)}" for key, value in self._facts]
        parts = [f"**{for_markdown(self.content.title)}**", "\n".join(facts)]
        for block in layouts.shown_blocks(self.content):
            head = [line(block.title, block.header), "|:--|" + "--:|" * len(block.header)]
            parts.append("\n".join([*head, *map(line, block.names, block.cells)]))
        return "\n\n".join(parts + [for_markdown(note) for note in self._notes])

    def as_csv(self) -> str:
        """The facts, then the tables with their numbers in full precision, then the notes."""
        rows: list[Sequence[object]] = [[self.content.title], *self._facts]
        for block in layouts.shown_blocks(self.content):
            rows.append([block.title, *block.header])
            rows += ([name, *v] for name, v in zip(block.names, block.values.tolist(), strict=True))
        return _csv([*rows, *([note] for note in self._notes)])


def _csv(rows: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [for_csv(plain(cell)) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return buffer.getvalue()


def _simple(block: NumberBlock) -> SimpleTable:
    if not block.names:
        return _Table([["", *block.header]])
    table = _Table(block.cells, headers=block.header, stubs=block.names)
    table[0][0].data, table[0][0].datatype = block.title, "stub"
    return table


class _Table(SimpleTable):
    """For code that takes one of `summary().tables` and writes it out itself."""

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        return SimpleTable([[escape(str(cell.data)) for cell in row] for row in self])

    def as_html(self, **options: object) -> str:
        return self._escaped(for_html).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        return self._escaped(for_latex).as_latex_tabular(center, **{**options, "replacements": {}})

    def as_csv(self, **options: object) -> str:
        return _csv([str(cell.data) for cell in row] for row in self)
