"""What is too large, and the checks on numeric arguments."""

import math
import numbers
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .errors import DataError, FormulaError, OptionError

MAX_COEFFICIENTS = 5_000_000
CACHED_BLOCK = 2**18  # numbers in a block that should stay in the processor's cache
LARGE_BLOCK = 2**22  # numbers in a block that only has to be bounded


def spans(total: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` that cover `range(total)`."""
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def memory() -> int:
    """Bytes of memory in this machine or container; 16 GiB where the system does not tell."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 2**34
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(count: float, what: str, way_out: str) -> None:
    """Refuse work that would hold `count` float64 numbers in over half of the memory."""
    needed = 8.0 * count
    if needed > 2**28 and needed > memory() / 2:
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB, more than half of this machine's "
            f"{memory() / 1e9:,.1f} GB of memory. {way_out}"
        )


def require_coefficients(count: float) -> None:
    """Refuse a formula that expands to more coefficients than the package holds."""
    if count > MAX_COEFFICIENTS:
        size = f"{int(count):,}" if count < 10**18 else f"10^{int(math.log10(count))}"
        raise FormulaError(
            f"The model is too large: the formula expands to {size} coefficients or more, and "
            f"the limit is {MAX_COEFFICIENTS:,}. Use a lower order of interaction, or cross "
            "fewer variables."
        )


def require_number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> None:
    """Refuse anything but a real number strictly between `low` and `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low < float(value) < high):  # type: ignore[arg-type]
        kind = {(0.0, math.inf): "a positive, finite number", (-math.inf, math.inf): "finite"}
        wanted = kind.get((low, high), f"a number strictly between {low:g} and {high:g}")
        raise OptionError(f"{name} must be {wanted}, not {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of `least` or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def generator(seed: Any) -> np.random.Generator:
    """A random generator from a seed, another generator, or None."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(f"seed must be a whole number of at least 0, not {seed!r}.") from error


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse anything but one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        options = ", ".join(repr(choice) for choice in choices)
        raise OptionError(f"{name} must be one of {options}, not {value!r}.")
