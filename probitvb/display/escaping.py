"""Users' text, made to stay text in each format that we write."""

import html
import re

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a row's closing \\, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "−": "$-$",
    **{char: "\\" + char for char in "&%$#_{}"},
    **{
        char: f"$\\{name}$"
        for char, name in zip(
            "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
            (  # noqa: SIM905
                "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
                "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi "
                "Omega"
            ).split(),
            strict=True,
        )
    },
}


def plain(text: str) -> str:
    """On one line, with no control character for a terminal to obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def for_html(text: str) -> str:
    # In its own element, a dollar sign cannot pair up with another as a notebook's mathematics.
    return html.escape(plain(text)).replace("$", "<span>$</span>")


def for_latex(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(char, char) for char in plain(text)))


def for_markdown(text: str) -> str:
    text = html.escape(plain(text), quote=False)
    return re.sub(r"[\\`*_\[\]|$~^]", lambda match: "\\" + match[0], text)


def for_csv(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky and not re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text) else text


def for_plot(text: str, width: int = 60) -> str:
    """Shortened in the middle, with no mathtext, and never hidden by a leading underscore."""
    text = plain(text)
    if len(text) > width:
        text = text[: width // 2 - 1] + "…" + text[-(width // 2) :]
    return " " * text.startswith("_") + text.replace("$", r"\$")
