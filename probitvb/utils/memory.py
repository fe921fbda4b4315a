"""Working in blocks of bounded memory, and refusing what is too large to attempt.

The limit is the least of the machine's memory, a container's limit and a ulimit, unless the user
states one in the environment. A refusal up front is kinder than a process that the system kills.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from ..errors import DataError, FormulaError, OptionError
from .types import Array, Selection

CACHED_BLOCK = 2**18  # numbers in a block that should stay in the processor's cache
LARGE_BLOCK = 2**22  # numbers in a block that only has to be bounded


def spans(total: int, step: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `step` that cover `range(total)`."""
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def as_slice(positions: Array) -> Selection:
    """Turn rising positions into a slice if they have no break, since a slice copies nothing."""
    unbroken = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    return slice(int(positions[0]), int(positions[-1]) + 1) if unbroken else positions


MAX_COEFFICIENTS = 5_000_000
_OVERRIDE = "PROBITVB_MEMORY_LIMIT"
_ALWAYS_FITS = 2**25  # bytes; less than importing numpy takes, so not worth asking the system


def memory() -> int:
    """Return the bytes that this process may use: the stated limit, or else the tightest one."""
    return _stated() or min(_system_limits())


def _stated() -> int | None:
    """Return the limit that the user has set in the environment, in bytes, or None."""
    text = os.environ.get(_OVERRIDE, "").strip()
    if not text:
        return None
    size = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?|\.\d+) *(?:([kmgt])(i?))?b?", text.lower())
    if size:
        unit = (1024 if size[3] else 1000) ** " kmgt".index(size[2] or " ")
        if 1 <= (count := float(size[1]) * unit) < math.inf:
            return int(count)
    raise OptionError(
        f"The environment variable {_OVERRIDE} must be a positive number of bytes, or a size such "
        f"as '8GB' or '512MiB', not {text!r}."
    )


def _system_limits() -> Iterator[int]:
    """Yield the machine's memory, and each limit that the system sets on this process."""
    import psutil

    yield psutil.virtual_memory().total
    yield from _control_group_limits()
    if sys.platform != "win32":
        import resource

        # Libraries and threads count against ulimit -v and -d, and may already fill much of them.
        for kind, usage in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - getattr(psutil.Process().memory_info(), usage, 0), 0)


def _control_group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limits of this process's Linux control groups, v1 or v2, and of those above.

    A container may see its own group at the top of the tree, whatever path it is told.
    """
    groups = re.findall(r"^\d+:([^:]*):/(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE)
    for controllers, path in groups or [("", ""), ("memory", "")]:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for group in Path(path), *Path(path).parents:
            text = _read(root / "sys/fs/cgroup" / controllers / group / name).strip()
            if text.isdecimal():
                yield int(text)


def _read(path: Path) -> str:
    """Return a file's text, or nothing if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _size(count: float) -> str:
    """Write a number of bytes for a message."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def require_memory(count: float, what: str, way_out: str) -> None:
    """Refuse work that would hold `count` float64 numbers in over half of the memory."""
    needed, stated = 8.0 * count, _stated()
    if (stated or needed > _ALWAYS_FITS) and needed > (limit := memory()) / 2:
        source = (
            f"that {_OVERRIDE} allows. {way_out}"
            if stated
            else f"of memory that this process may use. {way_out} If it may use more, say so in "
            f"the environment variable {_OVERRIDE}, as in '64GB'."
        )
        raise DataError(
            f"{what} needs about {_size(needed)}, more than half of the {_size(limit)} {source}"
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
