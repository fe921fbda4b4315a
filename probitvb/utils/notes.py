"""Giving warnings, or collecting them as notes.

Python's warning filters are shared by all threads, so nothing here touches them.
"""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

from ..errors import ProbitVBWarning


class Note(NamedTuple):
    """Something that a user should know of a fit. With no category, it is only printed."""

    code: str  # a short, stable name for its kind, listed in the manual
    message: str
    category: type[ProbitVBWarning] | None = None
    subject: str = ""  # what it is about, where one fit can have several notes of its kind


class _Collector(NamedTuple):
    category: type[ProbitVBWarning]
    notes: list[Note]
    silent: bool


_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())


def caller() -> tuple[FrameType, int]:
    """The innermost frame outside the package, and its distance from the function that asks."""
    frame, depth = sys._getframe(1), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "probitvb",
        "functools",
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(code: str, message: str, category: type[ProbitVBWarning], subject: str = "") -> None:
    """Warn, pointing at the user's own line; or hand the note to the innermost `collecting`."""
    for wanted, notes, silent in reversed(_collectors.get()):
        if issubclass(category, wanted):
            notes.append(Note(code, message, category, subject))
            if silent:
                return
    warning = category(message)
    warning.code = code
    warnings.warn(warning, stacklevel=caller()[1])


def give(notes: Iterable[Note], prefix: str = "") -> None:
    """Warn of each note that has a category."""
    for code, message, category, subject in notes:
        if category is not None:
            warn(code, prefix + message, category, subject)


def distinct(notes: Iterable[Note]) -> list[Note]:
    """The first note of each code and subject, for work that is repeated on parts of the data."""
    first: dict[tuple[str, str], Note] = {}
    for note in notes:
        first.setdefault((note.code, note.subject), note)
    return list(first.values())


@contextmanager
def collecting(
    category: type[ProbitVBWarning] = ProbitVBWarning, *, silent: bool = True
) -> Iterator[list[Note]]:
    """Within the block and in this thread, our warnings of this category go to the list.

    Unless `silent`, they are given too.
    """
    notes: list[Note] = []
    token = _collectors.set((*_collectors.get(), _Collector(category, notes, silent)))
    try:
        yield notes
    finally:
        _collectors.reset(token)
