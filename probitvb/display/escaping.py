"""Escaping of users' text, so that it stays text in HTML, Markdown, CSV and plots.

LaTeX needs much more, and has its own module.
"""

import html
import re


def plain(text: str) -> str:
    """Put the text on one line, with no control character for a terminal to obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def for_html(text: str) -> str:
    # In its own element, a dollar sign cannot pair up with another as a notebook's mathematics.
    return html.escape(plain(text)).replace("$", "<span>$</span>")


def for_markdown(text: str) -> str:
    text = html.escape(plain(text), quote=False)
    return re.sub(r"[\\`*_\[\]|$~^]", lambda match: "\\" + match[0], text)


def for_csv(text: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky and not re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text) else text


def for_plot(text: str, width: int = 60) -> str:
    """Shorten a label in the middle, and keep matplotlib from reading it as mathematics.

    A leading underscore gets a space before it, since a legend would hide that label.
    """
    text = plain(text)
    if len(text) > width:
        text = text[: width // 2 - 1] + "…" + text[-(width // 2) :]
    return " " * text.startswith("_") + text.replace("$", r"\$")
