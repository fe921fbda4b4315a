"""Partially-factorized variational Bayes (Theorem 2, Proposition 2 and Algorithm 2 of the paper).

With Λ = (I + K)⁻¹ and σᵢ² = 1/Λᵢᵢ, q(zᵢ) is N(μᵢ, σᵢ²) truncated to the side of yᵢ. In terms of
xᵢ = sᵢμᵢ/σᵢ, its mean z̄ and r = z̄ − X m − offset, the bound on the log evidence is

    ELBO = −½ log det(I + K) − ½ rᵀΛr + Σᵢ [log σᵢ + log Φ(xᵢ) + ½ (φ/Φ)(xᵢ)²].
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from .._typing import Array
from ..posterior import truncated
from ..posterior.core import Core, Space
from ..posterior.sun import SUNPosterior
from .ascent import Ascent, Variational, coordinate, newton
from .base import Solution, out_of_iterations
from .mode import pilot


@dataclass(frozen=True)
class PFM(Variational):
    """Partially-factorized variational Bayes, nearly exact when predictors far outnumber rows.

    Parameters
    ----------
    algorithm : {"newton", "cavi"}
        Newton's method, or Algorithm 2 of the paper as printed. They share one optimum.
    tol : float
        Stop when an iteration gains less than this in the ELBO.
    max_iter : int, optional
        By default 200 Newton steps or 10,000 sweeps.
    """

    name = "pfm"
    title = "Partially-factorized VB"

    def solve(self, space: Space) -> Solution:
        bound = Bound(space)
        if self.algorithm == "newton":
            ascent = bound.maximize(self.tol, self._limit)
        else:
            ascent = coordinate(bound.sweeps(), self.tol, self._limit)
        point, count = ascent.point, len(ascent.trace)
        return Solution(
            SUNPosterior(space, point.x, point.state),
            count,
            ascent.converged,
            elbo_trace=ascent.trace,
            linear_response=point.curvature or space.core(bound.weights(point.moments)),
            trouble=out_of_iterations(self, count),
        )


class Point(NamedTuple):
    x: Array
    moments: truncated.Moments
    state: Array
    residual: Array  # Λ r
    value: float
    curvature: Core | None  # the core at the last Newton step's weights


class Bound:
    """The ELBO of one problem, as a function of x."""

    def __init__(self, space: Space) -> None:
        self.space, self.core = space, space.unit
        self.variance = 1 / self.core.retained
        self.scale = space.signs * np.sqrt(self.variance)
        self.constant = (np.log(self.variance).sum() - self.core.log_det) / 2

    def at(self, x: Array, curvature: Core | None = None) -> Point:
        moments = truncated.moments(x)
        r = self.scale * moments.mean - self.space.base
        state, _, residual = self.core.respond(r)
        value = log_ndtr(x).sum() + (moments.ratio @ moments.ratio - r @ residual) / 2
        return Point(x, moments, state, residual, float(self.constant + value), curvature)

    def weights(self, moments: truncated.Moments) -> Array:
        """W = D/(1 + D), where −(Λ + D) is the Hessian in z̄ and D = 1/var(z) − 1/σ².

        The core at these weights inverts the Hessian, and its V is β's linear-response covariance.
        """
        return moments.shrink / (moments.variance * self.variance + moments.shrink)

    def _direction(self, point: Point) -> tuple[Callable[[float], Point], float]:
        """(Λ + D)⁻¹ g = E g + E Σ E g, with E = 1 − W. The step is taken in x, which is free."""
        moments = point.moments
        gradient = moments.ratio / self.scale - point.residual
        weights = self.weights(moments)
        core = self.space.core(weights)
        rest = moments.variance * self.variance
        rest /= rest + moments.shrink
        step = rest * gradient
        step += rest * self.space.predictor(core.solve(step))
        gain = float(gradient @ step) / 2
        step /= self.scale * moments.variance
        return lambda t: self.at(point.x + t * step, core), gain

    def maximize(self, tol: float, max_iter: int) -> Ascent[Point]:
        space, state = self.space, pilot(self.space)
        x = np.zeros(len(self.scale))
        if state is not None:
            x = (space.base + space.predictor(state)) / self.scale
        return newton(self.at(x), self._direction, tol, max_iter)

    def sweeps(self) -> Iterator[Point]:
        """Algorithm 2: μᵢ = z̄ᵢ − σᵢ²(Λr)ᵢ and then z̄ᵢ, row by row, from μ = 0."""
        x, base = np.zeros(len(self.scale)), self.space.base
        r = self.scale * truncated.mills(x) - base

        def update(i: int, current: Array, pull: Array) -> Array:
            x[i] = value = (base[i] + current - self.variance[i] * pull) / self.scale[i]
            ratio = math.sqrt(2 / math.pi) / erfcx(-value / math.sqrt(2))
            return self.scale[i] * (value + ratio) - base[i]

        while True:
            self.core.sweep(r, update)
            yield self.at(x.copy())
