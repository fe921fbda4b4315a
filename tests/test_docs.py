"""The manual's examples run, its links lead somewhere, and it agrees with the source."""

import ast
import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import probitvb
from benchmarks.__main__ import NAMES as BENCHMARKS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTE_MAKERS = ("warn", "Note")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:The formula uses your own")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
    exec("\n".join(blocks(page, "python")), vars(module))
    plt.close("all")
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in blocks(page, "text"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: f"{p.parent.name}/{p.name}")
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def codes_in_source():
    """The first argument of each `warn` or `Note`, be it text, a constant or a key of a table."""
    modules = [ast.parse(path.read_bytes()) for path in (ROOT / "probitvb").rglob("*.py")]
    values = {
        ast.unparse(node.targets[0]): node.value
        for module in modules
        for node in module.body
        if isinstance(node, ast.Assign)
    }
    codes = {"saved-note"}  # written straight into an old file's header, as it is migrated
    for module in modules:
        nodes = list(ast.walk(module))
        for call in nodes:
            if not isinstance(call, ast.Call) or getattr(call.func, "id", "") not in NOTE_MAKERS:
                continue
            code = values.get(getattr(call.args[0], "id", None), call.args[0])
            if isinstance(code, ast.Constant):
                codes.add(code.value)
                continue
            keys = [key for node in nodes if isinstance(node, ast.Dict) for key in node.keys]
            texts = [str(key.value) for key in keys if isinstance(key, ast.Constant)]
            codes.update(text for text in texts if re.fullmatch(r"[a-z]+(-[a-z]+)+", text))
    return codes


def test_the_page_of_warnings_has_each_code_of_the_source_once_and_no_other():
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([^`]+)`", page, re.MULTILINE)) == sorted(codes_in_source())


def test_each_benchmark_has_one_place_and_that_is_on_a_methods_page():
    places = [
        (name, page.parent.name)
        for page in PAGES
        for name in re.findall(r"<!-- (?!end )(\w+) -->", page.read_text(encoding="utf-8"))
    ]
    assert sorted(places) == [(name, "methods") for name in BENCHMARKS]


def test_the_readmes_figures_are_in_the_tables_that_it_links_to():
    section = re.search(r"## Figures\n(.*?)\n## ", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)
    figure = r"[\d.]+ [mM]?[sB]\b|\d+\.\d+×?"
    for claim in section[1].split("\n- ")[1:]:
        page = (ROOT / re.search(r"\]\(([^)#]+)", claim)[1]).read_text(encoding="utf-8")
        tables = "".join(re.findall(r"<!-- \w+ -->.*?<!-- end -->", page, re.DOTALL))
        quoted = set(re.findall(figure, " ".join(claim.split())))
        assert quoted and quoted - set(re.findall(figure, tables)) == set()


def test_the_changelog_and_the_citation_are_of_this_version():
    version = probitvb.__version__
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
