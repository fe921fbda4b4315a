"""Newton's method and coordinate ascent, and the posterior mode that Newton's method finds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..design.base import Dense
from ..linalg.core import Core, Space
from ..linalg.primal import CoefficientSpace
from ..utils.arguments import require_choice, require_count, require_number
from ..utils.progress import track
from ..utils.types import Array
from .solver import Solver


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


class Mode(NamedTuple):
    state: Array
    predictor: Array
    value: float  # log likelihood + log prior, without the prior's constant
    curvature: Core | None = None  # the core at the last Newton step's weights


def at(space: Space, state: Array, predictor: Array, curvature: Core | None = None) -> Mode:
    likelihood = space.likelihood.total(space.likelihood.log_mass(space.base + predictor))
    return Mode(state, predictor, float(likelihood) - space.penalty(state) / 2, curvature)


def sites_at(space: Space, predictor: Array) -> tuple[Array, Array]:
    """τ and ν of the quadratics −τf²/2 + νf that match each term at f = `predictor`."""
    ratio, _, shrink, _ = space.likelihood.moments(space.base + predictor)
    return shrink, shrink * predictor + ratio


def find_mode(space: Space, start: Array | None, tol: float, max_iter: int) -> Ascent[Mode]:
    """Newton's method on the log posterior. One core factorization for each step."""

    def direction(point: Mode) -> tuple[Callable[[float], Mode], float]:
        weights, natural = map(space.likelihood.weighted, sites_at(space, point.predictor))
        core = space.core(weights)
        step = core.solve(natural) - point.state
        change = space.predictor(step)
        gain = (space.penalty(step) + float((weights * change) @ change)) / 2
        return lambda t: at(space, point.state + t * step, point.predictor + t * change, core), gain

    state = np.zeros(space.rank) if start is None else start
    return newton(at(space, state, space.predictor(state)), direction, tol, max_iter)


def pilot(space: Space) -> Array | None:
    """On very tall data, the mode of every k-th row: it saves the first passes over all rows."""
    n, p = space.design.shape
    stride = n // max(20_000, 500 * p)
    if stride < 4 or not isinstance(space, CoefficientSpace):
        return None
    rows = slice(0, n, stride)
    sample = Dense(np.asfortranarray(space.design.take(rows).dense()))
    small = CoefficientSpace(sample, space.likelihood.take(rows), space.offset[rows], space.prior)
    return find_mode(small, None, 1e-2, 30).point.state
