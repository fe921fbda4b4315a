"""Phrases that the messages of errors and warnings share."""

import difflib
from collections.abc import Iterable
from itertools import islice

_MOST_SEARCHED = 50_000  # names; comparing more would keep an error waiting for seconds


def listing(values: Iterable[object], most: int = 6) -> str:
    """The first few values, quoted, and how many more there are; or "none"."""
    items = list(values)
    text = ", ".join(repr(item) for item in items[:most]) or "none"
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that proposes the nearest known name, or nothing if none is near."""
    folded = {item.casefold(): item for item in islice(known, _MOST_SEARCHED)}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""
