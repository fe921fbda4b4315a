"""The Gaussian core in the space of the coefficients, for a model that is not wide.

With prior covariance S and row weights W, the posterior covariance is V = (S⁻¹ + XᵀWX)⁻¹. It is
found by one Cholesky factorization of a p × p matrix, at O(np²), and a state is the shift δ itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from ..design.base import ALL, ROWS, Design
from ..inference.likelihoods import Likelihood
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.types import Array
from .core import GaussianPrior, LinearSolve
from .dense import DenseCore, DenseSpace, Projection
from .factorizations import inverse_root


def _weighted_cubes(directions: Array, x: Array, weights: Array) -> Array:
    """Return Σᵢ weightsᵢ (dᵀxᵢ)³ over one block of rows, for each direction d."""
    along = directions @ x.T
    cubes = along * along
    cubes *= along
    return cubes @ weights


class CoefficientSpace(DenseSpace):
    """A space that works with p × p matrices, and never forms an n × n one."""

    def __init__(
        self, design: Design, likelihood: Likelihood, offset: Array, prior: GaussianPrior
    ) -> None:
        super().__init__(design, likelihood, offset, prior)
        self.precision, self.prior_log_det = prior.inverse()

    @property
    def rank(self) -> int:
        return self.design.shape[1]

    def core(self, weights: Array | None) -> CoefficientCore:
        return CoefficientCore(self, weights)

    def shift(self, state: Array) -> Array:
        return state

    def predictor(self, state: Array) -> Array:
        return self.design.matvec(state)

    def penalty(self, state: Array) -> float:
        return float(state @ self.precision @ state)

    def projections(self, functionals: Design, step: int) -> Iterator[Projection]:
        for rows in spans(functionals.shape[0], step):
            yield Projection(rows, functionals.block(rows, ALL), np.zeros(rows.stop - rows.start))

    def variance(self, functionals: Design, form: Array) -> Array:
        return np.maximum(functionals.row_forms(form), 0.0)

    def covariance(self, functionals: Design, form: Array) -> Array:
        return functionals.matvec(functionals.matvec(form).T)


class CoefficientCore(DenseCore):
    """The factorization of V⁻¹ = S⁻¹ + XᵀWX."""

    space: CoefficientSpace

    def __init__(self, space: CoefficientSpace, weights: Array | None) -> None:
        self.space, self.weights = space, weights
        self._information = space.design.weighted_gram(weights)
        self._factor, log_det = inverse_root(self._information + space.precision)
        self.log_det = log_det + space.prior_log_det

    @cached_property
    def _form(self) -> Array:
        return self._factor.T @ self._factor

    @cached_property
    def leverage(self) -> Array:
        return self.space.variance(self.space.design, self._form)

    def solve(self, r: Array) -> Array:
        return self._factor.T @ (self._factor @ self.space.design.rmatvec(r))

    def state_covariance(self, variances: Array) -> Array:
        # Whitening first keeps the digits that V·XᵀDX·V would lose to collinear columns.
        inner = self._factor @ self.space.design.weighted_gram(variances) @ self._factor.T
        return self._factor.T @ inner @ self._factor

    def influence(self, projection: Array, rows: Design) -> Array:
        return rows.matvec(self._form @ projection.T).T

    def times(self, values: Array) -> Array:
        return self._form @ values

    def with_rows(self, functionals: Design) -> Array:
        return self.influence(functionals.dense(), self.space.design)

    def cubes(self, functionals: Design, weights: Array) -> Array:
        work = partial(_weighted_cubes, functionals.matvec(self._form))
        return self.space.design.total(ROWS, work, weights, width=functionals.shape[0])

    def sweep(self, r: Array, update: Callable[[int, Array, Array], Array]) -> None:
        design = self.space.design
        weights = np.ones(len(r)) if self.weights is None else self.weights
        total = design.rmatvec(self.weighted(r))
        for rows in spans(design.shape[0], CACHED_BLOCK // design.shape[1]):
            x = np.ascontiguousarray(design.block(rows, ALL))
            for i, (row, weighted) in enumerate(zip(x, x @ self._form, strict=True), rows.start):
                new = update(i, r[i], r[i] - weighted @ total)
                total += np.multiply.outer(row, weights[i] * (new - r[i]))
                r[i] = new

    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        return states + self._factor.T @ rng.standard_normal(states.shape)

    @property
    def root(self) -> Array:
        """A matrix C with CCᵀ = V."""
        return self._factor.T

    def coefficient_cavity(self, solved: LinearSolve) -> tuple[Array, Array]:
        variances = np.diag(self._form)
        # 1/Vⱼⱼ − 1/Sⱼⱼ would cancel under a tight prior; diag(V XᵀWX) = 1 − Vⱼⱼ/Sⱼⱼ does not.
        explained = np.einsum("ij,ij->i", self._form, self._information)
        return np.maximum(explained, 0.0) / variances, solved.state / variances
