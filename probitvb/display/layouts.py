"""A summary's content as fixed-width text, HTML, Markdown and CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby, islice

from .content import Content, NumberBlock, aligned
from .escaping import for_csv, for_html, for_markdown, plain

_WIDTH, _COLUMN = 78, 10  # statsmodels' widths of a printed table, and of one of its columns
_LONGEST_NAME = 48  # in text, a longer name gets a line to itself
_WRAPPED_NAME = 30  # in HTML, a longer name may not fit beside the numbers on a printed page
_KEY = 18  # the width of a fact's label
_EXPONENT = re.compile(r"e[-+]\d+$")
_BLANKS = str.maketrans({"0": "\u2007", ".": "\u2008"})  # as wide as a digit, and as a point
_LEFT = 'style="text-align:left"'


def _printed_width(text: str) -> int:
    """How wide a terminal prints the text: East Asian letters take two columns, accents none."""
    if text.isascii():
        return len(text)
    double = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + double - sum(unicodedata.combining(char) > 0 for char in text)


def _wrap(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    """Break the text between words. `first` and `rest` start the first and the later lines."""
    text = plain(text)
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


def _text_head(content: Content, width: int) -> list[str]:
    """The lines above the tables: the title, any finding, and the facts."""
    lines = [line.center(width).rstrip() for line in _wrap(content.title, width)]
    if content.headline:
        lines += ["=" * width, *(line for text in content.headline for line in _wrap(text, width))]
    if content.facts:
        lines.append("=" * width)
    for key, value in content.lines:
        lines += _wrap(value, width, f"{plain(key)}: ".ljust(_KEY), " " * _KEY)
    half = (width - 3) // 2
    cells = [plain(f"{key}: {value.rjust(half - len(key) - 2)}") for key, value in content.pairs]
    left = (len(cells) + 1) // 2
    return lines + [(" " * (width - 2 * half)).join(cells[k::left]) for k in range(left)]


def _sharing_columns(blocks: Sequence[NumberBlock]) -> list[list[NumberBlock]]:
    """Split the blocks into runs, in which each has only columns that the run's first has."""
    runs: list[list[NumberBlock]] = []
    for block in blocks:
        header = runs[-1][0].header if runs else []
        if runs and [key for key in header if key in block.header] == block.header:
            runs[-1].append(block)
        else:
            runs.append([block])
    return runs


def _text_grid(blocks: Sequence[NumberBlock]) -> list[str]:
    """The lines of blocks in the columns of the first. Each leaves blank those that it lacks."""
    header = blocks[0].header

    def spread(block: NumberBlock, cells: list[str]) -> list[str]:
        if block.header == header:
            return cells
        return [cells[block.header.index(key)] if key in block.header else "" for key in header]

    rows = [spread(block, cells) for block in blocks for cells in block.cells]
    padded = aligned(rows, lambda cell, padding: cell + " " * len(padding))
    sizes = [2 + max(map(len, cells)) for cells in zip(header, *padded, strict=True)]
    widths = (_printed_width(name) for block in blocks for name in [block.title, *block.names])
    longest = max((size for size in widths if size <= _LONGEST_NAME), default=0)
    roomy = [max(size, _COLUMN) for size in sizes]
    sizes = roomy if longest + sum(roomy) <= _WIDTH else sizes
    stub = max(longest, _WIDTH - sum(sizes))
    width = stub + sum(sizes)

    def line(name: str, cells: Sequence[str]) -> str:
        spare = stub - _printed_width(name)
        start = plain(name) + (" " * spare if spare >= 0 else "\n" + " " * stub)
        return (start + "".join(map(str.rjust, cells, sizes))).rstrip()

    lines, remaining = [], iter(padded)
    for block in blocks:
        lines.append("=" * width)
        if block.headed:
            lines += [line(block.title, spread(block, block.header)), "-" * width]
        lines += map(line, block.names, remaining)
    return lines


def as_text(content: Content) -> str:
    grids = [line for run in _sharing_columns(content.shown_blocks) for line in _text_grid(run)]
    width = len(grids[0]) if grids else _WIDTH
    notes = [line for note in content.notes for line in _wrap(note, width, rest="  ")]
    return "\n".join([*_text_head(content, width), *grids, "=" * width, *notes])


def html_head(content: Content) -> str:
    """A table of the title, any finding, and the facts."""
    caption = f"<caption>{for_html(content.title)}</caption>\n" if content.title else ""
    rows = [f'<td colspan="2" {_LEFT}>{for_html(text)}</td>' for text in content.headline]
    rows += [
        f"<th {_LEFT}>{for_html(key)}:</th><td {_LEFT}>{for_html(value)}</td>"
        for key, value in content.facts
    ]
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return f'<table class="simpletable facts">\n{caption}{body}</table>'


def _html_number(cell: str, padding: str) -> str:
    """Write a cell and its padding. An exponent's narrow letters get the room of as many digits."""
    box = '<span style="display:inline-block;width:{}ch;text-align:left">{}</span>'
    boxed = _EXPONENT.sub(lambda match: box.format(len(match[0]), match[0]), for_html(cell))
    return f'<td style="text-align:right">{boxed}{padding.translate(_BLANKS)}</td>'


def _html_name(name: str) -> str:
    """Escape a row's name, and let a long interaction break between its parts."""
    return for_html(name).replace(":", ":<wbr>") if len(name) > _WRAPPED_NAME else for_html(name)


def _html_block(block: NumberBlock, rows: Sequence[Sequence[str]]) -> str:
    keys = "".join(f'<th style="text-align:right">{for_html(key)}</th>' for key in block.header)
    head = f"<thead><tr><th {_LEFT}>{for_html(block.title)}</th>{keys}</tr></thead>\n"
    body = "".join(
        f"<tr><th {_LEFT}>{_html_name(name)}</th>{''.join(cells)}</tr>\n"
        for name, cells in zip(block.names, rows, strict=True)
    )
    return (
        '<table class="simpletable numbers" style="font-variant-numeric:tabular-nums">\n'
        f"{head if block.headed else ''}<tbody>\n{body}</tbody>\n</table>"
    )


def html_blocks(blocks: Sequence[NumberBlock]) -> list[str]:
    """An HTML table for each block. Neighbours with the same columns line up with one another."""
    tables = []
    for _, run in groupby(blocks, lambda block: block.header):
        alike = list(run)
        rows = iter(aligned([cells for block in alike for cells in block.cells], _html_number))
        tables += [_html_block(block, [*islice(rows, len(block.names))]) for block in alike]
    return tables


def html_body(content: Content) -> str:
    """The tables of numbers, and the notes."""
    notes = [f'<p class="note">{for_html(note)}</p>' for note in content.notes]
    return "\n".join([*html_blocks(content.shown_blocks), *notes])


def as_markdown(content: Content) -> str:
    def line(first: str, cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(for_markdown, [first, *cells])) + " |"

    parts = [f"**{for_markdown(content.title)}**", *map(for_markdown, content.headline)]
    parts.append("\n".join(f"- {for_markdown(k)}: {for_markdown(v)}" for k, v in content.facts))
    for block in content.shown_blocks:
        head = [line(block.title, block.header), "|:--|" + "--:|" * len(block.header)]
        parts.append("\n".join([*head, *map(line, block.names, block.cells)]))
    return "\n\n".join(filter(None, [*parts, *map(for_markdown, content.notes)]))


def csv_rows(rows: Iterable[Sequence[object]]) -> str:
    """Write the rows as CSV, with no cell that a spreadsheet would run."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [for_csv(plain(cell)) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return buffer.getvalue()


def as_csv(content: Content) -> str:
    rows: list[Sequence[object]] = [[text] for text in [content.title, *content.headline]]
    rows += content.facts
    for block in content.shown_blocks:
        rows += [[block.title, *block.header]] * block.headed
        rows += ([name, *v] for name, v in zip(block.names, block.values.tolist(), strict=True))
    return csv_rows([*rows, *([note] for note in content.notes)])
