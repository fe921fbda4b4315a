"""Ways of climbing an objective, and the options that PFM and MF share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._typing import Array
from ..arguments import require_choice, require_count, require_number
from ..progress import track
from .base import Solver


class Scored(Protocol):
    @property
    def value(self) -> float: ...


Point = TypeVar("Point", bound=Scored)


@dataclass
class Ascent(Generic[Point]):
    point: Point
    trace: Array
    converged: bool


def newton(
    point: Point,
    direction: Callable[[Point], tuple[Callable[[float], Point], float]],
    tol: float,
    max_iter: int,
) -> Ascent[Point]:
    """Damped Newton. `direction` gives the path of a step, and the gain that it predicts.

    The step whose predicted gain is below `tol` is still taken, which squares the error.
    """
    trace, converged = [], False
    for _ in track(range(max_iter), "Newton steps"):
        path, gain = direction(point)
        rounding = 1e-11 * (1 + abs(point.value))
        for length in 0.5 ** np.arange(40):
            trial = path(length)
            if trial.value >= point.value + 2e-4 * length * gain - rounding:
                point = trial
                break
        else:  # no step helps: rounding in the ELBO has outgrown what is left to gain
            trace.append(point.value)
            converged = gain < max(tol, 1e-6)
            break
        trace.append(point.value)
        if gain < tol:
            converged = True
            break
    return Ascent(point, np.array(trace), converged)


def secant_update(curvature: Array, moved: Array, turned: Array, least: float) -> None:
    """The BFGS update, in place, after a step `moved` that `turned` the gradient.

    Where the objective was flat or bent the wrong way, the `least` share of the curvature is kept.
    """
    pushed = curvature @ moved
    if turned @ moved < least * pushed @ moved:
        turned = least * pushed
    curvature += np.outer(turned, turned) / (turned @ moved)
    curvature -= np.outer(pushed, pushed) / (pushed @ moved)


def coordinate(sweeps: Iterator[Point], tol: float, max_iter: int) -> Ascent[Point]:
    """Take sweeps until one changes the ELBO by less than `tol`."""
    trace = [-np.inf]
    for _, point in zip(track(range(max_iter), "CAVI sweeps"), sweeps, strict=False):
        trace.append(point.value)
        if abs(trace[-1] - trace[-2]) < tol:
            return Ascent(point, np.array(trace[1:]), True)
    return Ascent(point, np.array(trace[1:]), False)


@dataclass(frozen=True)
class Variational(Solver):
    algorithm: str = "newton"
    tol: float = 1e-8
    max_iter: int | None = None

    def __post_init__(self) -> None:
        require_choice("algorithm", self.algorithm, ("newton", "cavi"))
        require_number("tol", self.tol)
        if self.max_iter is not None:
            require_count("max_iter", self.max_iter)

    @property
    def _limit(self) -> int:
        return self.max_iter or (200 if self.algorithm == "newton" else 10_000)
