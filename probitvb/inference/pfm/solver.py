"""Partially-factorized variational Bayes (Fasano, Durante and Zanella 2022, Theorem 2).

The approximation is p(β | z) Πᵢ q(zᵢ): only the latent normals z are taken as independent.

With Λ = (I + K)⁻¹ and σᵢ² = 1/Λᵢᵢ, q(zᵢ) is N(μᵢ, σᵢ²) truncated to the side of yᵢ. In terms of
xᵢ = μᵢ/σᵢ, the mass Pᵢ on that side, its mean z̄ and r = z̄ − X m − offset, the bound is

    ELBO = −½ log det(I + K) − ½ rᵀΛr + Σᵢ [log σᵢ + log Pᵢ + ½ (z̄ᵢ/σᵢ − xᵢ)²].

The observations of a row of counts share one q(zᵢ), and enter each sum with their count.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.core import Core
from ...linalg.dense import DenseSpace
from ...utils.types import Array
from .. import truncated
from ..likelihoods import Binary
from ..newton import Ascent, Variational, coordinate, newton, pilot
from ..solver import LinearResponse, Solution, out_of_iterations
from .posterior import SUNPosterior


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

    def solve(self, space: DenseSpace) -> Solution:
        bound = ELBO(space)
        if self.algorithm == "newton":
            ascent = bound.maximize(self.tol, self._limit)
        else:
            ascent = coordinate(bound.sweeps(), self.tol, self._limit)
        point, count = ascent.point, len(ascent.trace)
        posterior = SUNPosterior.at(space, point.x, point.state)
        response = point.curvature or bound.curvature(bound.weights(point.moments))
        return Solution(
            posterior,
            count,
            ascent.converged,
            elbo_trace=ascent.trace,
            response=LinearResponse(response, point.residual),
            trouble=out_of_iterations(self, count),
        )


class Point(NamedTuple):
    """A value of x, with the bound there and what its derivatives need."""

    x: Array
    moments: truncated.Moments
    state: Array
    residual: Array  # Λ r
    value: float
    curvature: Core | None  # the core at the last Newton step's weights


class ELBO:
    """The ELBO of one problem, as a function of x."""

    def __init__(self, space: DenseSpace) -> None:
        self.space, self.core, self._likelihood = space, space.unit, space.likelihood
        self.variance = 1 / self.core.retained_by_one
        self.scale = np.sqrt(self.variance)
        self.constant = (self._likelihood.total(np.log(self.variance)) - self.core.log_det) / 2

    def at(self, x: Array, curvature: Core | None = None) -> Point:
        """Evaluate the bound at x."""
        likelihood = self._likelihood
        moments = likelihood.moments(x)
        r = self.scale * moments.mean - self.space.base
        state, _, residual = self.core.respond(likelihood.weighted(r))
        squares = likelihood.weighted(moments.ratio) @ moments.ratio
        value = likelihood.total(likelihood.log_mass(x)) + (squares - r @ residual) / 2
        if likelihood.counts is not None:
            residual = residual / likelihood.counts
        return Point(x, moments, state, residual, float(self.constant + value), curvature)

    def curvature(self, weights: Array) -> Core:
        """Return the core at these `weights`, which are for one observation of each row."""
        return self.space.core(self._likelihood.weighted(weights))

    def weights(self, moments: truncated.Moments) -> Array:
        """Return W = D/(1 + D), where −(Λ + D) is the Hessian in z̄ and D = 1/var(z) − 1/σ².

        The core at these weights inverts the Hessian, and its V is β's linear-response covariance.
        """
        return moments.shrink / (moments.variance * self.variance + moments.shrink)

    def _direction(self, point: Point) -> tuple[Callable[[float], Point], float]:
        """Return the path of a Newton step, and the gain that it predicts.

        For the gradient g in z̄, the step is (Λ + D)⁻¹ g = E g + E Σ E g, with E = 1 − W. It is
        taken in x, which unlike z̄ has no bounds.
        """
        moments = point.moments
        gradient = moments.ratio / self.scale - point.residual
        weights = self.weights(moments)
        core = self.curvature(weights)
        rest = moments.variance * self.variance
        rest /= rest + moments.shrink
        step = rest * gradient
        step += rest * self.space.predictor(core.solve(self._likelihood.weighted(step)))
        gain = float(self._likelihood.weighted(gradient) @ step) / 2
        step /= self.scale * moments.variance
        return lambda t: self.at(point.x + t * step, core), gain

    def maximize(self, tol: float, max_iter: int) -> Ascent[Point]:
        """Maximize the bound by Newton's method."""
        space, state = self.space, pilot(self.space)
        x = np.zeros(len(self.scale))
        if state is not None:
            x = (space.base + space.predictor(state)) / self.scale
        return newton(self.at(x), self._direction, tol, max_iter)

    def sweeps(self) -> Iterator[Point]:
        """Yield Algorithm 2's sweeps from μ = 0: μᵢ = z̄ᵢ − σᵢ²(Λr)ᵢ and then z̄ᵢ, row by row."""
        x, base = np.zeros(len(self.scale)), self.space.base
        likelihood = self._likelihood
        assert isinstance(likelihood, Binary)
        r = self.scale * likelihood.moments(x).mean - base
        # The copies in a row of counts move together, so each update solves for their own pull.
        feedback = 1 - self.variance * self.core.retained

        def update(i: int, current: Array, pull: Array) -> Array:
            x[i] = (base[i] + current - self.variance[i] * pull) / self.scale[i]
            if likelihood.counts is not None and likelihood.counts[i] > 1:
                rest = x[i] - feedback[i] * (base[i] + current) / self.scale[i]
                x[i] = _solve_row_of_counts(likelihood.take(slice(i, i + 1)), rest, feedback[i])
            return self.scale[i] * likelihood.mean_of_row(i, x[i]) - base[i]

        while True:
            self.core.sweep(r, update)
            yield self.at(x.copy())


def _solve_row_of_counts(row: Binary, rest: float, feedback: float) -> float:
    """Solve x = rest + feedback · (the mean of q at x) for a row of counts, by Newton's method."""
    x = np.array([rest])
    for _ in range(100):
        moments = row.moments(x)
        step = (rest + feedback * moments.mean - x) / (1 - feedback * moments.variance)
        x += step
        if abs(step[0]) < 1e-12 * (1 + abs(x[0])):
            break
    return float(x[0])
