"""The posterior mode, which is MF's mean and the other methods' start on tall data."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..design.base import Dense
from ..posterior.coefficient_space import CoefficientSpace
from ..posterior.core import Core, Space
from .ascent import Ascent, newton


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
