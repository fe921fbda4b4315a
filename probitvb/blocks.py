"""Cutting long work into blocks of bounded memory."""

from collections.abc import Iterator

CACHED_BLOCK = 2**18  # numbers in a block that should stay in the processor's cache
LARGE_BLOCK = 2**22  # numbers in a block that only has to be bounded


def spans(total: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` that cover `range(total)`."""
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))
