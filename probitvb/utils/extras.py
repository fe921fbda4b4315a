"""Optional dependencies."""

import importlib
from types import ModuleType

from ..errors import MissingExtraError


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
