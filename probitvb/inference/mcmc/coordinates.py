"""The coordinates in which a chain moves the population coefficients: min(n, p) numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ...design.base import Dense, Design
from ...linalg.choice import is_wide
from ...linalg.core import GaussianPrior
from ...linalg.dual import ObservationSpace
from ...utils.memory import LARGE_BLOCK
from ...utils.types import Array
from ..likelihoods import Likelihood
from ..problem import Problem

_NULL = 1e-14  # an eigenvalue of K below this share of the largest is rounding error


class PopulationModel(Protocol):
    """The part of a model that the population coefficients see: a `Problem`, or a `Space`."""

    @property
    def design(self) -> Design: ...

    @property
    def likelihood(self) -> Likelihood: ...

    @property
    def offset(self) -> Array: ...

    @property
    def prior(self) -> GaussianPrior: ...


class Coordinates:
    """The coefficients themselves. The chain sees `design`, `offset` and `prior`."""

    def __init__(self, design: Design, offset: Array, prior: GaussianPrior) -> None:
        self.design, self.offset, self.prior = design, offset, prior
        self.size = design.shape[1]

    def arrays(self) -> dict[str, Any]:
        return {}

    def mean(self, values: Array) -> Array:
        """E β, given the coordinates."""
        return values

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """One β for each column of coordinates."""
        return values

    def times(self, functionals: Design, changes: Array) -> Array:
        """The change in E L β for each column of changes in the coordinates."""
        return functionals.matvec(changes)

    def variance(self, functionals: Design, spread: Array) -> Array:
        """The variance of each functional, where the coordinates have covariance `spread`."""
        return np.maximum(functionals.row_forms(spread), 0.0)

    def covariance(self, functionals: Design, spread: Array) -> Array:
        return functionals.matvec(functionals.matvec(spread).T)

    def left_open(self, functionals: Design) -> Array:
        """The variance of each functional, given the coordinates. It is Gaussian."""
        return np.zeros(functionals.shape[0])


class RowCoordinates(Coordinates):
    """For p ≥ n: w, with X(β − m) = K M w and MᵀK M = I, so that w is standard a priori.

    The data say nothing more of β. Given w it is N(m + S XᵀM w, S − S XᵀM MᵀX S).
    """

    def __init__(self, space: ObservationSpace, basis: Array | None) -> None:
        if basis is None:
            values, vectors = np.linalg.eigh(space.gram)
            kept = values > _NULL * values[-1]
            kept[-1] = True
            basis = vectors[:, kept] / np.sqrt(np.maximum(values[kept], 1e-300))
        self._space, self._basis, size = space, basis, basis.shape[1]
        standard = GaussianPrior(np.zeros(size), np.ones(size))
        super().__init__(Dense(space.gram @ basis), space.base, standard)

    def arrays(self) -> dict[str, Any]:
        return {"basis": self._basis}

    def mean(self, values: Array) -> Array:
        return self._space.prior.mean + self._space.shift(self._basis @ values)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        # A draw from the prior, with its own w exchanged for the one given.
        space = self._space
        free = rng.standard_normal((space.design.shape[1], values.shape[1]))
        free *= np.sqrt(space.prior.variance)[:, None]
        free += space.shift(self._basis @ (values - self._basis.T @ space.design.matvec(free)))
        return free + space.prior.mean[:, None]

    def times(self, functionals: Design, changes: Array) -> Array:
        parts = self._space.projections(functionals, LARGE_BLOCK // self._space.rank)
        return np.vstack([part.matrix @ self._basis @ changes for part in parts])

    def _form(self, spread: Array) -> Array:
        return self._basis @ (spread - np.eye(self.size)) @ self._basis.T

    def variance(self, functionals: Design, spread: Array) -> Array:
        return self._space.variance(functionals, self._form(spread))

    def covariance(self, functionals: Design, spread: Array) -> Array:
        return self._space.covariance(functionals, self._form(spread))

    def left_open(self, functionals: Design) -> Array:
        return self.variance(functionals, np.zeros((self.size, self.size)))


def population_of(problem: Problem) -> Problem:
    """The problem whose prior is that of the chain's coefficients.

    For an ordered outcome the chain's intercept is the true one less the mean of the cutpoints'
    distances from the first. Its prior is then the same for all cutpoints.
    """
    structure = problem.structure
    if structure is None or structure.unknowns.cutpoints == 1:
        return problem
    given = structure.population_prior(structure.start)
    return replace(problem, prior=GaussianPrior(np.append(0.0, given.mean[1:]), given.variance))


def coordinates_of(model: PopulationModel, saved: dict[str, Any] | None = None) -> Coordinates:
    """Whichever are the fewer; or those that gave the `saved` arrays."""
    wide = (
        is_wide(model.design.shape[1], model.likelihood, model.prior)
        if saved is None
        else bool(saved)
    )
    if not wide:
        return Coordinates(model.design, model.offset, model.prior)
    space = ObservationSpace(model.design, model.likelihood, model.offset, model.prior)
    return RowCoordinates(space, saved["basis"] if saved else None)
