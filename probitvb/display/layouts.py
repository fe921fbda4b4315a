"""Tables of numbers as fixed-width text, HTML and LaTeX, with their decimal points lined up."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from itertools import groupby, islice

from .content import Content, Fact, NumberBlock, fillers
from .escaping import for_html, for_latex, plain

_WIDTH, _COLUMN = 78, 10  # statsmodels' own, of a table and of a column
_LONGEST_NAME = 48  # a longer name gets a line to itself
_WRAPPED_NAME = 30  # a longer one may not fit beside the numbers on a printed page
_LEAD = 18  # the width of a fact's key
_EXPONENT = re.compile(r"e[-+]\d+$")
_BLANKS = str.maketrans({"0": "\u2007", ".": "\u2008"})  # as wide as a digit, and as a point
_LEFT = 'style="text-align:left"'


def _columns(text: str) -> int:
    """How wide a terminal prints it: East Asian letters take two columns, and accents none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def _filled(rows: list[list[str]], write: Callable[[str, str], str]) -> list[Sequence[str]]:
    """The rows, with each cell written from itself and its filler."""
    columns = (map(write, column, fillers(column)) for column in zip(*rows, strict=True))
    return list(zip(*columns, strict=True))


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


def _text_head(content: Content, width: int) -> list[str]:
    out = [line.center(width).rstrip() for line in _wrap(plain(content.title), width, "", "")]
    out.append("=" * width)
    for key, value in content.lines:
        out += _wrap(plain(value), width, f"{key}:".ljust(_LEAD), " " * _LEAD)
    half = (width - 3) // 2
    cells = [f"{key}: {value.rjust(half - len(key) - 2)}" for key, value in content.pairs]
    left = (len(cells) + 1) // 2
    return out + [(" " * (width - 2 * half)).join(cells[k::left]) for k in range(left)]


def as_text(content: Content, notes: list[str]) -> str:
    """All the blocks share one grid, and leave blank the columns that they lack."""
    header, blocks = content.header, shown_blocks(content)

    def spread(block: NumberBlock, cells: list[str]) -> list[str]:
        if block.header == header:
            return cells
        return [cells[block.header.index(key)] if key in block.header else "" for key in header]

    rows = [spread(block, cells) for block in blocks for cells in block.cells]
    lined_up = _filled(rows, lambda cell, filler: cell + " " * len(filler))
    sizes = [2 + max(map(len, cells)) for cells in zip(header, *lined_up, strict=True)]
    widths = (_columns(name) for block in blocks for name in [block.title, *block.names])
    longest = max((size for size in widths if size <= _LONGEST_NAME), default=0)
    roomy = [max(size, _COLUMN) for size in sizes]
    sizes = roomy if longest + sum(roomy) <= _WIDTH else sizes
    stub = max(longest, _WIDTH - sum(sizes))
    width = stub + sum(sizes)

    def line(name: str, cells: Sequence[str]) -> str:
        spare = stub - _columns(name)
        start = plain(name) + (" " * spare if spare >= 0 else "\n" + " " * stub)
        return (start + "".join(map(str.rjust, cells, sizes))).rstrip()

    out, remaining = _text_head(content, width), iter(lined_up)
    for block in blocks:
        out += ["=" * width, line(block.title, spread(block, block.header)), "-" * width]
        out += map(line, block.names, remaining)
    out.append("=" * width)
    return "\n".join(out + [part for note in notes for part in _wrap(plain(note), width, "", "  ")])


def shown_blocks(content: Content) -> list[NumberBlock]:
    """An ordered outcome with no predictor has cutpoints, but no coefficient."""
    return [block for block in content.blocks if block.names]


def html_facts(title: str, facts: list[Fact]) -> str:
    rows = "".join(
        f"<tr><th {_LEFT}>{for_html(key)}:</th><td {_LEFT}>{for_html(value)}</td></tr>\n"
        for key, value in facts
    )
    caption = f"<caption>{for_html(title)}</caption>\n" if title else ""
    return f'<table class="simpletable facts">\n{caption}{rows}</table>'


def _html_number(cell: str, filler: str) -> str:
    """An exponent gets the room of as many digits, which its own letters are narrower than."""
    box = '<span style="display:inline-block;width:{}ch;text-align:left">{}</span>'
    boxed = _EXPONENT.sub(lambda found: box.format(len(found[0]), found[0]), for_html(cell))
    return f'<td style="text-align:right">{boxed}{filler.translate(_BLANKS)}</td>'


def _html_name(name: str) -> str:
    """A long interaction may break between its parts."""
    return for_html(name).replace(":", ":<wbr>") if len(name) > _WRAPPED_NAME else for_html(name)


def _html_block(block: NumberBlock, rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f'<th style="text-align:right">{for_html(key)}</th>' for key in block.header)
    body = "".join(
        f"<tr><th {_LEFT}>{_html_name(name)}</th>{''.join(cells)}</tr>\n"
        for name, cells in zip(block.names, rows, strict=True)
    )
    return (
        '<table class="simpletable numbers" style="font-variant-numeric:tabular-nums">\n'
        f"<thead><tr><th {_LEFT}>{for_html(block.title)}</th>{head}</tr></thead>\n"
        f"<tbody>\n{body}</tbody>\n</table>"
    )


def html_blocks(blocks: Sequence[NumberBlock]) -> list[str]:
    """A table for each. Neighbours with the same columns line up with one another."""
    tables = []
    for _, run in groupby(blocks, lambda block: block.header):
        alike = list(run)
        rows = iter(_filled([cells for block in alike for cells in block.cells], _html_number))
        tables += [_html_block(block, [*islice(rows, len(block.names))]) for block in alike]
    return tables


def _latex_number(cell: str, filler: str) -> str:
    """A digit is half an em wide, which an exponent's letters are given too."""
    text = "$-$" + cell[1:] if cell.startswith("-") else for_latex(cell)
    text = _EXPONENT.sub(lambda found: rf"\makebox[{len(found[0]) / 2:g}em][l]{{{found[0]}}}", text)
    return text + (rf"\phantom{{{filler}}}" if filler else "")


def _tabular(columns: str, *parts: Sequence[Sequence[str]]) -> str:
    """Parts of rows of cells, with a rule between the parts."""
    body = "\\midrule\n".join("".join(" & ".join(row) + " \\\\\n" for row in p) for p in parts)
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"


def as_latex(content: Content, notes: list[str]) -> str:
    facts = [[for_latex(key) + ":", for_latex(v)] for key, v in content.lines + content.pairs]
    tables = [_tabular(r"lp{0.65\linewidth}", facts)]
    for block in shown_blocks(content):
        named = zip(block.names, _filled(block.cells, _latex_number), strict=True)
        head = [[for_latex(key) for key in [block.title, *block.header]]]
        rows = [[for_latex(name), *cells] for name, cells in named]
        tables.append(_tabular("l" + "r" * len(block.header), head, rows))
    return "\n".join(
        [
            r"\begin{center}",
            rf"\textbf{{{for_latex(content.title)}}}\par\smallskip",
            "\\par\\medskip\n".join(tables),
            r"\end{center}",
            *(rf"\noindent{{\small {for_latex(note)}}}\par" for note in notes),
        ]
    )
