"""The two optimizers of the variational methods, and the posterior mode.

`newton` is Newton's method with a backtracking line search, and `coordinate` runs coordinate ascent
to convergence. Both take any objective. `find_mode` applies the first to the log posterior, Σᵢ log
P(yᵢ | xᵢᵀβ) − ½ δᵀS⁻¹δ, where it is iteratively reweighted least squares.
"""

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

_LEAST_GAIN = 2e-4  # Armijo's rule: a step must gain this share of what the quadratic predicts
_HALVINGS = 40  # of a step, after which it is too short to change anything in double precision
_ROUNDING = 1e-11  # the relative error of an objective that sums many rows
# A pilot takes this many rows, or this many for each coefficient, which brings it within a step or
# two of the mode. It pays only if all the rows are several times as many.
_PILOT_ROWS, _PILOT_ROWS_EACH, _LEAST_STRIDE = 20_000, 500, 4


class Scored(Protocol):
    """A point of a search, which knows the value of the objective there."""

    @property
    def value(self) -> float: ...


Point = TypeVar("Point", bound=Scored)


@dataclass
class Ascent(Generic[Point]):
    """The end of a search, and the value of the objective after each of its steps."""

    point: Point
    trace: Array
    converged: bool


def newton(
    point: Point,
    direction: Callable[[Point], tuple[Callable[[float], Point], float]],
    tol: float,
    max_iter: int,
) -> Ascent[Point]:
    """Maximize by damped Newton steps. `direction` gives a step's path and its predicted gain.

    The step whose predicted gain is below `tol` is still taken, which squares the error.
    """
    trace, converged = [], False
    for _ in track(range(max_iter), "Newton steps"):
        path, gain = direction(point)
        rounding = _ROUNDING * (1 + abs(point.value))
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = path(length)
            if trial.value >= point.value + _LEAST_GAIN * length * gain - rounding:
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
    """The settings that PFM and mean-field share."""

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
    """A point on the way to the posterior mode."""

    state: Array
    predictor: Array
    value: float  # log likelihood + log prior, without the prior's constant
    curvature: Core | None = None  # the core at the last Newton step's weights


def at(space: Space, state: Array, predictor: Array, curvature: Core | None = None) -> Mode:
    """Evaluate the log posterior at a state, whose linear predictors are given."""
    likelihood = space.likelihood.total(space.likelihood.log_mass(space.base + predictor))
    return Mode(state, predictor, float(likelihood) - space.penalty(state) / 2, curvature)


def quadratic_sites(space: Space, predictor: Array) -> tuple[Array, Array]:
    """Return τ and ν of the quadratics −τf²/2 + νf that match each term at f = `predictor`."""
    ratio, _, shrink, _ = space.likelihood.moments(space.base + predictor)
    return shrink, shrink * predictor + ratio


def find_mode(space: Space, start: Array | None, tol: float, max_iter: int) -> Ascent[Mode]:
    """Find the posterior mode by Newton's method, with one factorization for each step."""

    def direction(point: Mode) -> tuple[Callable[[float], Mode], float]:
        weights, natural = map(space.likelihood.weighted, quadratic_sites(space, point.predictor))
        core = space.core(weights)
        step = core.solve(natural) - point.state
        change = space.predictor(step)
        gain = (space.penalty(step) + float((weights * change) @ change)) / 2
        return lambda t: at(space, point.state + t * step, point.predictor + t * change, core), gain

    state = np.zeros(space.rank) if start is None else start
    return newton(at(space, state, space.predictor(state)), direction, tol, max_iter)


def pilot(space: Space) -> Array | None:
    """Return the mode of every k-th row, which saves the first steps on very many rows; or None."""
    n, p = space.design.shape
    stride = n // max(_PILOT_ROWS, _PILOT_ROWS_EACH * p)
    if stride < _LEAST_STRIDE or not isinstance(space, CoefficientSpace):
        return None
    rows = slice(0, n, stride)
    sample = Dense(np.asfortranarray(space.design.take(rows).dense()))
    small = CoefficientSpace(sample, space.likelihood.take(rows), space.offset[rows], space.prior)
    return find_mode(small, None, 1e-2, 30).point.state
