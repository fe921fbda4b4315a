"""The examples in the docstrings run, and the API reference leaves nothing out."""

import doctest
import importlib
import inspect
import pkgutil
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import probitvb

BUILDER = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "build_api.py"))


def examples():
    for module in pkgutil.walk_packages(probitvb.__path__, "probitvb."):
        if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8"):
            found = doctest.DocTestFinder().find(importlib.import_module(module.name))
            yield from (test for test in found if test.examples)


# A method of the results has its function's docstring, which needs to run once.
EXAMPLES = {test.docstring: test for test in examples()}.values()


@pytest.fixture(scope="module")
def names():
    exec(BUILDER["SETUP"], found := {})
    return found


@pytest.mark.parametrize("docstring", EXAMPLES, ids=lambda test: test.name.split(".")[-1])
def test_examples_run(docstring, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(example.source for example in docstring.examples), dict(names))
    plt.close("all")


def test_the_reference_has_every_export_and_every_method_of_the_results():
    page = BUILDER["page"]()
    assert [n for n in probitvb.__all__ if f"\n### {n}\n" not in page] == ["__version__"]
    public = [name for name, _ in inspect.getmembers(probitvb.ProbitVBResults) if name[0] != "_"]
    assert [name for name in public if f"#### `{name}" not in page] == []
    assert "Returns:\n\n- `Scores`: With" in page and "```py\nres.loo().elpd\n" in page
    assert ">>>" not in page
