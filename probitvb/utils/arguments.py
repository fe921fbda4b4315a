"""Checks on users' arguments, with advice for those that come from R and statsmodels."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..errors import OptionError, UnknownArgumentError
from .phrases import suggestion
from .types import Seed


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
    plain = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(plain, type(choice)) and plain == choice for choice in choices):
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


# They ask statsmodels for more or less printing and output, and change no number.
HARMLESS_IN_FIT = ("disp", "full_output", "retall", "skip_hessian", "warn_convergence")

_WAYS = {
    "weights weight var_weights sample_weight pweights fweights": (
        "Weights are of two kinds, which give different intervals. Pass freq_weights= if a row "
        "stands for that many identical observations, or sampling_weights= for survey or "
        "inverse-probability weights. For a share of some trials, write "
        "cbind(successes, failures) as the response."
    ),
    "seed random_state random_seed": (
        "Only the exact method draws at random while it fits: pass method=Exact(seed=1). Whatever "
        "draws from a fit, such as sample(), has a seed= of its own."
    ),
    "subset": "Choose the rows first, as in data[data['age'] > 40] or data.query('age > 40').",
    "family link": (
        "The model is always a probit one, so leave it out. For counts write "
        "cbind(successes, failures), and for grades pass ordered=True."
    ),
    "offset exposure": "Put it in the formula, as in 'y ~ x + offset(log(time))'.",
    "groups re_formula random": (
        "For group effects, put (1 | g) in the formula. For intervals that allow for clusters, "
        "pass cluster='g' with the data."
    ),
    "cov_type cov_kwds robust": (
        "For sandwich intervals, pass cluster= or sampling_weights= with the data."
    ),
    "strata stratum nest": (
        "Pass a survey's strata as strata=, with a formula and the data. Cluster labels then count "
        "within each stratum, as with nest=TRUE in R."
    ),
    "fpc": (
        "No finite-population correction is made: sampling units are taken to be drawn with "
        "replacement. Leave it out."
    ),
    "id ids psu clusters": "Pass the primary sampling unit, or other cluster, as cluster=.",
    "maxiter max_iter tol": "Configure the method, as in method=PFM(max_iter=500, tol=1e-6).",
    "draws chains iter": "To sample the posterior, pass method=Exact(draws=4000).",
    "start_params start": "No method needs starting values, so leave it out.",
    "na_action": "Pass missing='drop' or missing='raise'.",
    "eval_env": "Pass your own functions and constants as context={'name': ...}.",
    "alpha": "Give it where the intervals are made, as in summary(alpha=0.1).",
}


def refuse_unknown(
    function: Callable, given: Iterable[str], ways: Mapping[str, str] = _WAYS
) -> None:
    """Refuse the keywords that fell to a function's `**unknown`, and name the way.

    Each key of `ways` lists, with spaces between them, the keywords that get its advice.
    """
    for name in given:
        parameters = inspect.signature(function).parameters.values()
        known = [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name != "self"]
        way = next((f" {way}" for names, way in ways.items() if name in names.split()), "")
        way = way or suggestion(name, known) or f" Its arguments are {', '.join(known)}."
        title = function.__qualname__.removesuffix(".__init__")
        raise UnknownArgumentError(f"{title}() got an unexpected keyword argument {name!r}.{way}")
