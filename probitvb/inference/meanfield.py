"""Mean-field variational Bayes (Algorithm 1 of Fasano, Durante and Zanella 2022).

The approximation is q(β) Πᵢ q(zᵢ), for the latent normals z. At its optimum q(β) is N(β̄, V), where
β̄ is the posterior mode and V = (S⁻¹ + XᵀX)⁻¹. So Newton's method on the log posterior finds it as
well as the paper's coordinate ascent does, and in far fewer steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..linalg.dense import DenseSpace
from . import newton
from .newton import Variational, coordinate
from .posterior import GaussianPosterior
from .solver import LinearResponse, Solution, out_of_iterations


@dataclass(frozen=True)
class MeanField(Variational):
    """Mean-field variational Bayes: a Gaussian at the posterior mode, with covariance V.

    It is here for comparison. Its intervals are too narrow, and when p > n its predictions
    collapse toward one half.

    Parameters
    ----------
    algorithm : {"newton", "cavi"}
        Newton's method, or Algorithm 1 of the paper as printed.
    tol : float
        Stop when an iteration gains less than this in the ELBO.
    max_iter : int, optional
        By default 200 Newton steps or 10,000 sweeps.
    """

    name = "mf"
    title = "Mean-field VB"

    def solve(self, space: DenseSpace) -> Solution:
        if self.algorithm == "newton":
            ascent = newton.find_mode(space, newton.pilot(space), self.tol, self._limit)
        else:
            ascent = coordinate(_sweeps(space), self.tol, self._limit)
        point, count = ascent.point, len(ascent.trace)
        posterior = GaussianPosterior(space.unit, point.state)
        response = point.curvature or space.core(
            space.likelihood.weighted(newton.quadratic_sites(space, point.predictor)[0])
        )
        pull = space.likelihood.slope(space.base + point.predictor)
        return Solution(
            posterior,
            count,
            ascent.converged,
            # Every other term of the ELBO cancels: tr(XVXᵀ) + tr(S⁻¹V) = p.
            elbo_trace=ascent.trace - space.unit.log_det / 2,
            response=LinearResponse(response, pull),
            trouble=out_of_iterations(self, count),
        )


def _sweeps(space: DenseSpace) -> Iterator[newton.Mode]:
    """Yield the iterates of Algorithm 1, from z̄ = 0.

    Each sets β̄ = V Xᵀ z̄, and then z̄ᵢ to the mean of N(xᵢᵀβ̄, 1) truncated to the side of yᵢ.
    """
    latent = np.zeros(len(space.likelihood))
    while True:
        state, predictor, _ = space.unit.respond(space.likelihood.weighted(latent - space.base))
        latent = space.likelihood.moments(space.base + predictor).mean
        yield newton.at(space, state, predictor)
