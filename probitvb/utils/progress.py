"""Progress bars for work that turns out to be long.

A public call sets the user's choice with `showing`, and any loop below it goes through `track`.
"""

import sys
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

DELAY = 2.0  # seconds of work before a bar appears unasked

_setting: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Within the block, show bars always (True), never (False) or where someone watches (None)."""
    token = _setting.set(progress)
    try:
        yield
    finally:
        _setting.reset(token)


def _watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


def track(
    items: Iterable[T], label: str, total: int | None = None, minor: bool = False
) -> Generator[T, None, None]:
    """Yield `items`, under a bar once they have taken `DELAY` seconds.

    Loops inside a tracked loop show no bar of their own while this one is on the screen. A
    `minor` loop, which runs too often to show each time, waits even if bars were asked for.
    """
    setting = _setting.get()
    remaining = iter(items)
    if not (_watched() if setting is None else setting):
        yield from remaining
        return
    done, deadline = 0, time.monotonic() + DELAY
    if setting is None or minor:
        for item in remaining:
            yield item
            done += 1
            if time.monotonic() > deadline:
                break
        else:
            return
    from tqdm.auto import tqdm

    _setting.set(False)
    try:
        with tqdm(desc=label, total=total, initial=done, leave=False) as bar:
            for item in remaining:
                yield item
                bar.update()
    finally:
        _setting.set(setting)
