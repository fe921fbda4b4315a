r"""A summary as a fragment of LaTeX that needs only `\usepackage{booktabs}`.

LaTeX drops whatever runs off the page, with no error. So a long table is written in parts that
each fit a page, and a long name is wrapped. pdflatex stops at a character that it does not know,
so accents and symbols become commands, and a comment names what any other character needs.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import cache

from .content import Content, NumberBlock, aligned
from .escaping import plain

# Lines of a table. An article's page holds 38 at 12 points, and 45 at 10. A table is whole up to
# the first number; the parts of a longer one have the second, so that two can share a page.
_WHOLE, _PART = 30, 20
_NAME = 24  # characters of a name that fit on a line beside the numbers, in a box of 14 em
_FACT = 40  # characters of a fact's value that fit on a line
_EXPONENT = re.compile(r"e[-+]\d+$")

_GREEK = (
    "α alpha β beta γ gamma δ delta ε epsilon ζ zeta η eta θ theta ι iota κ kappa λ lambda μ mu "
    "ν nu ξ xi π pi ρ rho ς varsigma σ sigma τ tau υ upsilon φ phi χ chi ψ psi ω omega Γ Gamma "
    "Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega"
)
_MATHEMATICS = (
    "~ sim ∼ sim ≤ le ⩽ le ≦ le ≥ ge ⩾ ge ≧ ge ≠ ne ≈ approx ≃ simeq ≅ cong ≡ equiv ≪ ll ≫ gg "
    "∝ propto ∓ mp ⋅ cdot ∙ cdot ∘ circ ∗ ast ∞ infty √ surd ∂ partial ∆ Delta ∑ Sigma ∏ Pi ∫ int "
    "∈ in ∉ notin ∩ cap ∪ cup ⊂ subset ∅ emptyset ∧ wedge ∨ vee ⊗ otimes ↔ leftrightarrow "
    "⇒ Rightarrow ⟨ langle ⟩ rangle"
)
_WORDS = f"{_GREEK} {_MATHEMATICS}".split()
_COMMANDS = {
    **{char: f"$\\{name}$" for char, name in zip(_WORDS[::2], _WORDS[1::2], strict=True)},
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "′": "$'$",
    # After a row's closing \\, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# The letter of the command for each combining accent, as in \'{e}.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331",
        "`'^~=u.\"rHvdcb",
        strict=True,
    )
)
# What pdflatex reads as it is, beside ASCII and the letters that `_ACCENTS` can make.
_KNOWN = "¡¢£¤¥¦§¨©ª¬®¯°±²³´µ¶·¸¹º¼½¾¿ÆØßæ×÷øıŁłŒœȘșȚț‐‑‒–—―‖‘’“”†‡•…‰⁄₦₩₫€₱℃№™←↑→↓"
_WITH_T1 = "«»‹›‚„ÐÞðþĄąĐđĘęĮįŊŋŲų"  # what it reads once the fonts have that encoding


@cache
def _spelled(letter: str) -> str | None:
    """The LaTeX for one character with any combining accents, or None if pdflatex has none."""
    if letter in _COMMANDS:
        return _COMMANDS[letter]
    if letter.isascii() or letter in _KNOWN:
        return letter
    if unicodedata.category(letter[0]) == "Cf":  # invisible, such as a zero-width space
        return ""
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if accents:
        text = _spelled(base)
        if text is None or not set(accents) <= _ACCENTS.keys():
            return None
        for accent in accents:
            text = f"\\{_ACCENTS[accent]}{{{text}}}"
        return text
    # A ligature, a subscript, a full-width letter or a thin space has a plainer equivalent.
    plainer = unicodedata.normalize("NFKC", letter)
    if plainer == letter or _unspelled(plainer):
        return None
    position = re.match("<(sub|super)>", unicodedata.decomposition(letter))
    return rf"\text{position[1]}script{{{for_latex(plainer)}}}" if position else for_latex(plainer)


def _letters(text: str) -> list[str]:
    """Split the text into characters, each with the accents that follow it."""
    return re.findall(".[\u0300-\u036f]*", unicodedata.normalize("NFC", plain(text)))


def _unspelled(text: str) -> list[str]:
    """The distinct characters of the text that pdflatex cannot set with booktabs alone."""
    return [letter for letter in dict.fromkeys(_letters(text)) if _spelled(letter) is None]


def for_latex(text: str) -> str:
    """Escape the text. A character that has no command is left for a Unicode engine to set."""
    pieces = (letter if (tex := _spelled(letter)) is None else tex for letter in _letters(text))
    return re.sub(r"-(?=-)", "-{}", "".join(pieces))


def _requirements(fragment: str) -> list[str]:
    """A comment that says what the fragment's remaining characters need, if there are any."""
    letters = [] if fragment.isascii() else _unspelled(fragment)
    if not letters:
        return []
    if set(letters) <= set(_WITH_T1):
        need = r"\usepackage[T1]{fontenc} under pdflatex"
    else:
        need = r"xelatex or lualatex, with \usepackage{fontspec} and a font that has them"
    return [f"% The characters {' '.join(letters[:12])} need {need}."]


def _breakable(text: str) -> str:
    """Escape the text, and let a line end within any word that is too long for one."""
    words = []
    for word in unicodedata.normalize("NFC", plain(text)).split(" "):
        # A piece ends at punctuation, or else after half a line of letters.
        pieces = re.findall(rf"[^\W_]{{0,{_NAME // 2}}}.[\u0300-\u036f]*", word)
        words.append(r"\allowbreak{}".join(map(for_latex, pieces if len(word) > _NAME else [word])))
    return " ".join(words)


def _paragraph(text: str, width: str) -> str:
    return rf"\parbox[t]{{{width}}}{{\raggedright {_breakable(text)}\strut}}"


def _number(cell: str, padding: str) -> str:
    """Write a cell and its padding. An exponent's letters get half an em each, as digits have."""
    text = "$-$" + for_latex(cell[1:]) if cell.startswith("-") else for_latex(cell)
    text = _EXPONENT.sub(lambda match: rf"\makebox[{len(match[0]) / 2:g}em][l]{{{match[0]}}}", text)
    return text + (rf"\phantom{{{padding}}}" if padding else "")


def _tabulars(
    columns: str, head: Sequence[str], rows: Sequence[Sequence[str]], heights: Sequence[int]
) -> list[str]:
    """One tabular, or for a long table several with the same head. `heights` are in lines."""
    parts: list[list[str]] = []
    room, limit = 0, _WHOLE if sum(heights) <= _WHOLE else _PART
    for row, height in zip(rows, heights, strict=True):
        if height > room:
            parts.append([])
            room = limit
        parts[-1].append(" & ".join(row) + " \\\\\n")
        room -= height
    top = f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n"
    top += " & ".join(head) + " \\\\\n\\midrule\n" if head else ""
    return [f"{top}{''.join(part)}\\bottomrule\n\\end{{tabular}}" for part in parts]


def _block_tabulars(block: NumberBlock) -> list[str]:
    names = [
        _paragraph(name, "14em") if len(name) > _NAME else for_latex(name) for name in block.names
    ]
    rows = [[name, *row] for name, row in zip(names, aligned(block.cells, _number), strict=True)]
    head = [for_latex(key) for key in [block.title, *block.header]] if block.headed else []
    heights = [1 + (len(name) - 1) // _NAME if name else 1 for name in block.names]
    return _tabulars("l" + "r" * len(block.header), head, rows, heights)


def as_latex(content: Content) -> str:
    """Write the title, the finding, the facts, the tables and the notes."""
    facts = [
        [for_latex(key) + ":", _paragraph(value, r"0.65\linewidth")]
        if len(value) > _FACT
        else [for_latex(key) + ":", for_latex(value)]
        for key, value in content.facts
    ]
    heights = [1 + len(value) // _FACT for _, value in content.facts]
    tables = [_paragraph(text, r"\linewidth") for text in content.headline]
    tables += _tabulars("ll", [], facts, heights)
    tables += [part for block in content.shown_blocks for part in _block_tabulars(block)]
    lines = [
        r"\begin{center}",
        rf"\textbf{{{for_latex(content.title)}}}\par\smallskip",
        "\\par\\medskip\n".join(tables),
        r"\end{center}",
        *(rf"{{\small\raggedright\noindent {_breakable(note)}\par}}" for note in content.notes),
    ]
    return "\n".join(_requirements("".join(lines)) + lines)
