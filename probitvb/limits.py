"""What is too large to attempt."""

import math
import os
from pathlib import Path

from .errors import DataError, FormulaError

MAX_COEFFICIENTS = 5_000_000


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
