"""The examples in the docstrings run, and the API reference leaves nothing out."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import probitvb

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")


def examples():
    for module in pkgutil.walk_packages(probitvb.__path__, "probitvb."):
        if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8"):
            tests = doctest.DocTestFinder().find(importlib.import_module(module.name))
            yield from (test for test in tests if test.examples)


# A method of the results has its function's docstring, which needs to run once.
EXAMPLES = {test.docstring: test for test in examples()}.values()


@pytest.fixture(scope="module")
def names():
    """What the reference says that its examples start from."""
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], namespace := {})
    return namespace


@pytest.mark.parametrize("docstring", EXAMPLES, ids=lambda test: test.name.split(".")[-1])
def test_examples_run(docstring, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(example.source for example in docstring.examples), dict(names))
    plt.close("all")


def test_the_reference_has_every_export():
    assert [n for n in probitvb.__all__ if f"::: probitvb.{n}\n" not in PAGE] == ["__version__"]


def test_the_site_documents_every_member_of_the_results():
    griffe = pytest.importorskip("griffe", reason="needs the docs extra")
    pytest.importorskip("latex2mathml", reason="needs the docs extra")
    extensions = griffe.load_extensions(f"{ROOT / 'docs' / 'hooks.py'}:AsCalled")
    package = griffe.load(
        "probitvb", search_paths=[ROOT], extensions=extensions, docstring_parser="numpy"
    )
    for name, member in inspect.getmembers(probitvb.ProbitVBResults):
        if name.startswith("_"):
            continue
        documented = package["ProbitVBResults"][name]
        assert documented.docstring.value == inspect.getdoc(member).strip()
        if callable(member):
            arguments = [p.name for p in documented.parameters if p.name != "self"]
            assert arguments == list(inspect.signature(member).parameters)[1:]
    described = package["ProbitVBResults.effective_dose"].docstring.parsed[1].value
    assert {entry.name: entry.default for entry in described}["seed"] == "0"
