"""What MkDocs needs to make a site of pages that are written to be read in the repository.

mkdocs.yml names this file twice: for the hooks, and for the extension that mkdocstrings uses.
"""

import copy
import html
import posixpath
import re
from importlib import import_module
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# The pages and figures that are kept outside docs/, and their places in the site.
OUTSIDE = {
    "README.md": "start.md",
    "CHANGELOG.md": "changelog.md",
    "tests/reference/README.md": "methods/references.md",
} | {
    path.relative_to(ROOT).as_posix(): path.relative_to(ROOT).as_posix()
    for pattern in ("*.md", "figures/*.png")
    for path in sorted((ROOT / "vignettes").glob(pattern))
}
SOURCES = {place: source for source, place in OUTSIDE.items()}


def on_files(files, config):
    """Add the README, the changelog and the vignettes to the site."""
    for source, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / source)))


def on_page_markdown(markdown, page, **_):
    """Point relative links at their places in the site, and unescape bars in a table's code."""
    place = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(place, f"docs/{place}"))

    def relink(link):
        source = posixpath.normpath(posixpath.join(folder, link[0]))
        target = OUTSIDE.get(source, source.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    # Git hosts need `\|` for a bar in a table's code, where Python-Markdown prints the backslash.
    def unescape(row):
        return re.sub(r"(`+).+?\1", lambda code: code[0].replace(r"\|", "|"), row[0])

    markdown = re.sub(r"(?<=\]\()[\w./-]+\.(?:md|png)(?=[#)])", relink, markdown)
    return re.sub(r"^\|.*", unescape, markdown, flags=re.MULTILINE)


def on_page_content(content, **_):
    """Turn LaTeX into MathML, which browsers draw without fetching a script."""

    def mathml(formula):
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    marked = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(marked, mathml, content, flags=re.DOTALL)


class AsCalled(griffe.Extension):
    """Show functions as users call them, where reading the source alone would mislead."""

    def on_package(self, *, pkg, **_):
        results = pkg["fitted.ProbitVBResults"]
        for name, member in list(results.members.items()):
            if isinstance(call := getattr(member, "value", None), griffe.ExprCall):
                results.set_member(name, bound_member(member, pkg[f"fitted.{call.arguments[0]}"]))
        for name in pkg.exports:
            export = pkg[str(name)]
            for function in export.members.values() if export.is_class else [export]:
                described = export if function.name == "__init__" else function
                if function.is_function and described.docstring:
                    target = function.final_target if function.is_alias else function
                    show_arguments(target, described.docstring)


def bound_member(assignment, function):
    """The method or property that `name = _method(function)` or `_attribute(function)` makes."""
    if str(assignment.value.function) == "_method":
        _, *parameters = map(copy.copy, function.parameters)
        member = griffe.Function(
            assignment.name, parameters=griffe.Parameters(*parameters), returns=function.returns
        )
    else:
        member = griffe.Attribute(assignment.name, annotation=function.returns)
        member.labels.add("property")
    member.lineno = assignment.lineno
    member.docstring = griffe.Docstring(function.docstring.value, parent=member, parser="numpy")
    return member


def show_arguments(function, docstring):
    """Give each argument its own default, and hide the catch-all for misspelt keywords.

    A constant is shown as its value. Left alone, griffe would give arguments that are described
    together the type and default of the first.
    """
    parameters = {p.name: p for p in function.parameters if p.name != "unknown"}
    function.parameters = griffe.Parameters(*parameters.values())
    annotations = [parameter.annotation for parameter in parameters.values()]
    for parameter in parameters.values():
        if isinstance(name := parameter.default, griffe.ExprName) and name.name.isupper():
            parameter.default = repr(getattr(import_module(name.parent.module.path), name.name))
    for section in docstring.parsed:
        if section.kind is griffe.DocstringSectionKind.parameters:
            for entry in section.value:
                if entry.name in parameters:
                    entry.default = parameters[entry.name].default
                if any(entry.annotation is annotation for annotation in annotations):
                    entry.annotation = None
