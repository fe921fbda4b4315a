"""Write docs/api.md from the docstrings. With --check, fail if it is out of date."""

import inspect
import re
import sys
from pathlib import Path

import probitvb
from probitvb import (
    Marginal,
    MarginalEffects,
    Prediction,
    ProbitVBResults,
    Scores,
    Summary,
    SUNParameters,
)

# The classes whose methods are for users, and not only their constructors.
OPEN = [probitvb.ProbitVB, ProbitVBResults, Marginal, Prediction, MarginalEffects, Scores, Summary]
SECTIONS = {
    "Fitting": ["probit_vb", "ProbitVB", "cross_validate", "compare", "load"],
    "Methods": ["PFM", "MeanField", "EP", "Exact"],
    "Priors": ["Normal", "SpikeSlab"],
    "Results": [*OPEN[1:], SUNParameters],
    "Errors and warnings": [n for n in probitvb.__all__ if n.endswith(("Error", "Warning"))],
}


def signature(item):
    kept = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(item).parameters.items()
        if name != "self"
    ]
    text = str(inspect.Signature(kept))
    return text.replace(repr(probitvb.Normal()), "Normal()").replace("Ellipsis", "...")


def markdown(item):
    """A numpydoc docstring, with its sections as lists."""
    text, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(item))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        text += f"\n\n{title}:\n"
        for head, rest in re.findall(r"^(\S.*)((?:\n .*)*)", body, re.MULTILINE):
            name, _, kind = head.partition(" : ")
            text += f"\n- `{name}`" + f" ({kind})" * bool(kind) + ": " + " ".join(rest.split())
    return text


def entry(item):
    called = item not in SECTIONS["Results"] and not item.__name__.endswith(("Error", "Warning"))
    parts = [f"### {item.__name__}"]
    if called:
        parts.append(f"`{item.__name__}{signature(item)}`")
    parts.append(markdown(item))
    for name, member in inspect.getmembers(item) if item in OPEN else ():
        function = getattr(member, "fget", None) or getattr(member, "func", None) or member
        ours = str(getattr(function, "__module__", "")).startswith("probitvb")
        if ours and not name.startswith("_") and function.__doc__:
            arguments = signature(member) if function is member else ""
            parts += [f"#### `{name}{arguments}`", markdown(function)]
    return "\n\n".join(parts)


def page():
    parts = ["# API reference", "Made from the docstrings by `python docs/build_api.py`."]
    for title, items in SECTIONS.items():
        parts.append(f"## {title}")
        parts += [entry(getattr(probitvb, i) if isinstance(i, str) else i) for i in items]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    path = Path(__file__).with_name("api.md")
    if "--check" not in sys.argv:
        path.write_text(page(), encoding="utf-8")
    elif path.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is out of date: run python docs/build_api.py")
