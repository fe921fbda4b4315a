"""The package's errors and warnings, and the phrases that their messages share."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType


class ProbitVBError(Exception):
    """Root of every error that probitvb raises on purpose."""


class DataError(ProbitVBError, ValueError):
    """The data cannot be used as they are."""


class FormulaError(ProbitVBError, ValueError):
    """The formula cannot be read, or names something that does not exist."""


class OptionError(ProbitVBError, ValueError):
    """An argument has a value that cannot be used."""


class NotAvailableError(ProbitVBError, AttributeError):
    """The quantity belongs to another method or prior."""


class MissingExtraError(ProbitVBError, ImportError):
    """An optional dependency is not installed."""


class ProbitVBWarning(UserWarning):
    """Root of every warning that probitvb gives."""


class DataWarning(ProbitVBWarning):
    """The data or the formula may not mean what was intended."""


class ApproximationWarning(ProbitVBWarning):
    """The approximation is too rough for its intervals to be trusted."""


class ConvergenceWarning(ProbitVBWarning):
    """An algorithm stopped short of its solution, or a sampler mixed poorly."""


def caller() -> tuple[FrameType, int]:
    """The innermost frame outside the package, and its distance from the function that asks."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "probitvb",
        "functools",
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[ProbitVBWarning]) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, category, stacklevel=caller()[1])


def listing(values: Iterable[object], most: int = 6) -> str:
    """The first few values, quoted, and how many more there are."""
    items = list(values)
    text = ", ".join(repr(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that proposes the nearest known name, or nothing if none is near."""
    folded = {item.casefold(): item for item, _ in zip(known, range(50_000), strict=False)}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise MissingExtraError(
            f"This needs {package}. Run `pip install {package}`, or install probitvb with its "
            f"{extra!r} extra."
        ) from error
