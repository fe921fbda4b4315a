"""python -m benchmarks [names] [--write]: print the tables, or put them into the docs."""

import argparse
import importlib
import os
import platform
import re
import warnings
from importlib.metadata import version
from pathlib import Path

from probitvb import ApproximationWarning, ConvergenceWarning

# Every module here that has a `run` is a benchmark.
NAMES = sorted(
    p.stem for p in Path(__file__).parent.glob("*.py") if "\ndef run(" in p.read_text("utf-8")
)
DOCS = Path(__file__).parents[1] / "docs"


def hardware():
    """The processor, and the versions that bear on the times."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "statsmodels"))
    processor = model[1] if model else platform.processor()
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {packages}"


def write(name, text):
    """Replace what stands between the markers of this benchmark, on whichever page they are."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.rglob("*.md"):
        old = page.read_text(encoding="utf-8")
        if pattern.search(old):
            page.write_text(pattern.sub(lambda m: f"{m[1]}{text}\n{m[2]}", old), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(NAMES))
    parser.add_argument("--write", action="store_true", help="update the tables in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    for category in ApproximationWarning, ConvergenceWarning:
        warnings.simplefilter("ignore", category)
    for name in arguments.names or NAMES:
        table = importlib.import_module(f"benchmarks.{name}").run()
        text = f"{table}\n\nFrom `python -m benchmarks {name}` on {hardware()}."
        print(text, end="\n\n", flush=True)
        if arguments.write:
            write(name, text)


if __name__ == "__main__":
    main()
