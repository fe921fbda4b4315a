"""Run the vignettes cell by cell, and write each one's Markdown page and figures.

python vignettes/build.py              # all of them
python vignettes/build.py alzheimer    # those named
python vignettes/build.py --quick      # at a reduced size, into a temporary folder
"""

import argparse
import contextlib
import io
import os
import platform
import re
import tempfile
import textwrap
import time
import warnings
from pathlib import Path

# Before NumPy loads: on matrices this small, competing threads cost more than they save.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent
NAMES = sorted(path.stem for path in HERE.glob("*.py") if path.stem != "build")


def machine():
    """The processor, its cores and the limit on BLAS threads."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.processor() or platform.machine()
    threads = os.environ["OPENBLAS_NUM_THREADS"]
    return f"{processor}, {os.cpu_count()} cores, `OPENBLAS_NUM_THREADS={threads}`"


def cells(source):
    """Each cell of a percent-format script: whether it is prose, its offset in lines, its text."""
    for cell in re.finditer(r"^# %%(.*)\n((?:(?!# %%).*\n)*)", source, re.MULTILINE):
        yield "[markdown]" in cell[1], source.count("\n", 0, cell.start(2)), cell[2].rstrip()


def run(code, namespace):
    """What the code prints, with its warnings in place and without their file names."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")


def show_warning(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", 100))


def render(name, folder):
    """Write `<name>.md` and its figures into the folder, unless a cell raises."""
    script, namespace = HERE / f"{name}.py", {"__name__": "__main__"}
    page = [f"*Made by `python vignettes/build.py {name}` on {machine()}.*"]
    figures, heading = {}, name
    for prose, offset, text in cells(script.read_text(encoding="utf-8") + "\n"):
        if prose:
            page.append(re.sub(r"^# ?", "", text, flags=re.MULTILINE))
            heading = [heading, *re.findall(r"^#+ (.+)", page[-1], re.MULTILINE)][-1]
            continue
        page.append(f"```python\n{text}\n```")
        if output := run(compile("\n" * offset + text, str(script), "exec"), namespace):
            page.append(f"```text\n{output}\n```")
        for number in plt.get_fignums():
            path = f"figures/{name}-{len(figures) + 1}.png"
            figures[path] = io.BytesIO()
            plt.figure(number).savefig(figures[path], dpi=90, metadata={"Software": None})
            page.append(f"![{heading}]({path})")
        plt.close("all")
    (folder / "figures").mkdir(exist_ok=True)
    for stale in folder.glob(f"figures/{name}-*.png"):
        stale.unlink()
    for path, image in figures.items():
        (folder / path).write_bytes(image.getvalue())
    (folder / f"{name}.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="run at a reduced size, keep nothing")
    args = parser.parse_args()
    if unknown := sorted(set(args.names) - set(NAMES)):
        parser.error(f"no vignette is named {unknown[0]!r}; choose from {', '.join(NAMES)}")
    os.environ["VIGNETTES_QUICK"] = "1" if args.quick else "0"
    plt.switch_backend("agg")
    plt.show = lambda: None  # `render` collects the figures after each cell
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.names or NAMES:
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.showwarning = show_warning
                render(name, Path(scratch) if args.quick else HERE)
            print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
