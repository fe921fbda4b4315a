"""Checks on the arguments that users pass."""

import math
import numbers

import numpy as np

from ._typing import Seed
from .errors import OptionError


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


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse anything but one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        options = ", ".join(repr(choice) for choice in choices)
        raise OptionError(f"{name} must be one of {options}, not {value!r}.")


def generator(seed: Seed) -> np.random.Generator:
    """A random generator from a seed, another generator, or None."""
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31, size=4))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(f"seed must be a whole number of at least 0, not {seed!r}.") from error
