"""A summary table in five formats. Importing this imports statsmodels."""

from __future__ import annotations

import csv
import io
import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from .content import Content, Fact
from .escaping import for_csv, for_html, for_latex, for_markdown, plain

_WIDTH = 78  # statsmodels' own
_LONGEST_NAME = 48  # a longer name gets a line to itself


class Summary(StatsmodelsSummary):
    """A statsmodels `Summary` whose every format keeps users' text as text."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self.extra_txt = "\n".join(content.notes) or None

    @cached_property
    def _cells(self) -> list[list[str]]:
        formats = self.content.formats
        rows = self.content.values.tolist()
        return [[show(value) for show, value in zip(formats, row, strict=True)] for row in rows]

    @property
    def _rows(self) -> list[list[str]]:
        return [[name, *row] for name, row in zip(self.content.names, self._cells, strict=True)]

    @property
    def _facts(self) -> list[Fact]:
        return self.content.lines + self.content.pairs

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    @cached_property
    def tables(self) -> list[SimpleTable]:
        """The facts and the numbers, as statsmodels' tables."""
        content = self.content
        return [
            _Table([[value] for _, value in self._facts], stubs=[f"{k}:" for k, _ in self._facts]),
            _Table(self._cells, headers=content.header, stubs=content.names),
        ]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; their LaTeX is for mathematics only."""

    def as_text(self) -> str:
        """Fixed-width text, as `print` shows it."""
        content, names = self.content, [plain(name) for name in self.content.names]
        sizes = [
            max(10, 2 + max(map(len, cells)))
            for cells in zip(content.header, *self._cells, strict=True)
        ]
        stub = max(
            [len(name) for name in names if len(name) <= _LONGEST_NAME] + [_WIDTH - sum(sizes)]
        )
        width = stub + sum(sizes)

        def row(name: str, cells: list[str]) -> str:
            start = name.ljust(stub) if len(name) <= stub else name + "\n" + " " * stub
            return start + "".join(
                cell.rjust(size) for cell, size in zip(cells, sizes, strict=True)
            )

        out = [content.title.center(width).rstrip(), "=" * width]
        for key, value in content.lines:
            lead = f"{key}:".ljust(18)
            out += _wrap(plain(value), width, lead, " " * 18)
        half = (width - 3) // 2
        cells = [f"{key}: {value.rjust(half - len(key) - 2)}" for key, value in content.pairs]
        gap = " " * (width - 2 * half)
        left = (len(cells) + 1) // 2
        out += [gap.join(cells[k::left]) for k in range(left)]
        out += ["=" * width, row("", content.header), "-" * width]
        out += [row(name, cells) for name, cells in zip(names, self._cells, strict=True)]
        out.append("=" * width)
        for note in self._notes:
            out += _wrap(plain(note), width, "", "  ")
        return "\n".join(out)

    def facts_html(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{for_html(key)}:</th>'
            f'<td style="text-align:left">{for_html(value)}</td></tr>\n'
            for key, value in self._facts
        )
        caption = f"<caption>{for_html(self.content.title)}</caption>"
        return f'<table class="simpletable facts">\n{caption}\n{rows}</table>'

    def numbers_html(self) -> str:
        head = "".join(f"<th>{for_html(cell)}</th>" for cell in ["", *self.content.header])
        body = "".join(
            f'<tr><th style="text-align:left">{for_html(name)}</th>'
            + "".join(f"<td>{for_html(cell)}</td>" for cell in cells)
            + "</tr>\n"
            for name, *cells in self._rows
        )
        notes = "".join(f'\n<p class="note">{for_html(note)}</p>' for note in self._notes)
        return (
            f'<table class="simpletable numbers">\n<thead><tr>{head}</tr></thead>\n'
            f"<tbody>\n{body}</tbody>\n</table>{notes}"
        )

    def as_html(self) -> str:
        """Two HTML tables and the notes."""
        return f"{self.facts_html()}\n{self.numbers_html()}"

    def as_latex(self) -> str:
        r"""A fragment for a document that has `\usepackage{booktabs}`."""

        def line(cells: Sequence[str]) -> str:
            return " & ".join(cells) + r" \\"

        def signed(cell: str) -> str:
            return "$-$" + cell[1:] if cell.startswith("-") else for_latex(cell)

        content = self.content
        return "\n".join(
            [
                r"\begin{center}",
                rf"\textbf{{{for_latex(content.title)}}}\par\smallskip",
                r"\begin{tabular}{lp{0.65\linewidth}}",
                r"\toprule",
                *(line([for_latex(key) + ":", for_latex(value)]) for key, value in self._facts),
                r"\bottomrule",
                r"\end{tabular}\par\medskip",
                rf"\begin{{tabular}}{{l{'r' * len(content.header)}}}",
                r"\toprule",
                line(["", *map(for_latex, content.header)]),
                r"\midrule",
                *(line([for_latex(name), *map(signed, cells)]) for name, *cells in self._rows),
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{center}",
                *(rf"\noindent{{\small {for_latex(note)}}}\par" for note in self._notes),
            ]
        )

    def as_markdown(self) -> str:
        """A list of facts and a pipe table."""

        def line(cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(for_markdown, cells)) + " |"

        content = self.content
        facts = [f"- {for_markdown(key)}: {for_markdown(value)}" for key, value in self._facts]
        rule = "|:--|" + "--:|" * len(content.header)
        table = [line(["", *content.header]), rule, *map(line, self._rows)]
        parts = [f"**{for_markdown(content.title)}**", "\n".join(facts), "\n".join(table)]
        return "\n\n".join(parts + [for_markdown(note) for note in self._notes])

    def as_csv(self) -> str:
        """The facts, then the table with its numbers in full precision, then the notes."""
        content, buffer = self.content, io.StringIO()
        rows = [
            [content.title],
            *self._facts,
            ["", *content.header],
            *(
                [name, *row]
                for name, row in zip(content.names, content.values.tolist(), strict=True)
            ),
            *([note] for note in self._notes),
        ]
        csv.writer(buffer, lineterminator="\n").writerows(
            [for_csv(plain(cell)) if isinstance(cell, str) else cell for cell in row]
            for row in rows
        )
        return buffer.getvalue()


class _Table(SimpleTable):
    """For code that takes one of `summary().tables` and writes it out itself."""

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        return SimpleTable([[escape(str(cell.data)) for cell in row] for row in self])

    def as_html(self, **options: object) -> str:
        return self._escaped(for_html).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        return self._escaped(for_latex).as_latex_tabular(center, **{**options, "replacements": {}})

    def as_csv(self, **options: object) -> str:
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(
            [for_csv(plain(str(cell.data))) for cell in row] for row in self
        )
        return buffer.getvalue()


def _wrap(text: str, width: int, first: str, rest: str) -> list[str]:
    if len(first) + len(text) <= width:
        return [first + text]
    return textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
