"""The Gaussian algebra that every method shares, and its interface.

With prior N(m, S), K = X S Xᵀ and weights W ≥ 0, each method needs V = (S⁻¹ + XᵀWX)⁻¹ and
Σ = X V Xᵀ. A *space* is a design, a likelihood and such a prior. A *core* is its factorization at
some weights. A *state* is the space's own compact form of a shift δ = β − m.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.base import Design
from ..inference.likelihoods import Likelihood
from ..utils.types import Array
from .factorizations import inverse_root


@dataclass(frozen=True)
class GaussianPrior:
    """N(mean, S), where `variance` is the diagonal of S, (p,), or all of it, (p, p)."""

    mean: Array
    variance: Array

    @property
    def diagonal(self) -> Array:
        """Each coefficient's own variance."""
        return self.variance if self.variance.ndim == 1 else np.diag(self.variance)

    def inverse(self) -> tuple[Array, float]:
        """S⁻¹ as a matrix, and log det S."""
        if self.variance.ndim == 1:
            return np.diag(1 / self.variance), float(np.log(self.variance).sum())
        factor, log_det = inverse_root(self.variance)
        return factor.T @ factor, log_det


class LinearSolve(NamedTuple):
    """The solution δ = V Xᵀ r for some vector r, in the three forms that solvers need."""

    state: Array
    predictor: Array  # X δ = Σ r
    residual: Array  # r − W Σ r, which is (I + K)⁻¹ r when W = I


class Covariance(ABC):
    """A covariance V of the coefficients, asked about k functionals L at a time."""

    @abstractmethod
    def variance(self, functionals: Design) -> Array:
        """The diagonal of L V Lᵀ, in bounded memory."""

    @abstractmethod
    def covariance(self, functionals: Design) -> Array:
        """The k × k matrix L V Lᵀ."""


class Space(ABC):
    """A probit problem: the latents have mean Xβ + offset, and β has a Gaussian prior."""

    wide = False  # whether the algebra is that of the rows, there being more coefficients

    def __init__(
        self, design: Design, likelihood: Likelihood, offset: Array, prior: GaussianPrior
    ) -> None:
        self.design, self.likelihood, self.offset, self.prior = design, likelihood, offset, prior
        self.base = offset + design.matvec(prior.mean) if prior.mean.any() else offset

    @property
    @abstractmethod
    def rank(self) -> int:
        """The length of a state: p, or n where the algebra is that of the rows."""

    @abstractmethod
    def core(self, weights: Array | None) -> Core:
        """Factorize at these weights; None stands for ones. O(np·min(n, p)) at most."""

    @cached_property
    def unit(self) -> Core:
        """The core at W = counts: the distribution of β given the latents."""
        return self.core(self.likelihood.counts)

    @abstractmethod
    def shift(self, state: Array) -> Array:
        """The shift δ = β − m that a state stands for, (p,) or (p, draws)."""

    @abstractmethod
    def predictor(self, state: Array) -> Array:
        """The change X δ in the linear predictors."""

    @abstractmethod
    def penalty(self, state: Array) -> float:
        """Minus twice the log prior of the shift: δᵀ S⁻¹ δ."""


class Core(Covariance):
    """The factorization of a space at some weights. As a covariance it is V."""

    space: Space
    weights: Array | None
    log_det: float  # log det(I + K W)

    @property
    @abstractmethod
    def leverage(self) -> Array:
        """The variance of each linear predictor: the diagonal of Σ."""

    @cached_property
    def retained(self) -> Array:
        """1 − wᵢ Σᵢᵢ: the share of a linear predictor's precision that other rows supply."""
        return np.maximum(1 - self.weighted(self.leverage), 1e-15)

    @cached_property
    def retained_by_one(self) -> Array:
        """The same share, with only one of the row's observations taken out."""
        counts = self.space.likelihood.counts
        if counts is None:
            return self.retained
        share = 1 / np.maximum(counts, 1.0)
        return (1 - share) + share * self.retained

    def weighted(self, values: Array) -> Array:
        """W times a vector or a matrix."""
        return values if self.weights is None else (self.weights * values.T).T

    @abstractmethod
    def solve(self, r: Array) -> Array:
        """The state of V Xᵀ r, for r of shape (n,) or (n, draws)."""

    def respond(self, r: Array) -> LinearSolve:
        """`solve`, with the predictor and the residual that follow from it."""
        state = self.solve(r)
        predictor = self.space.predictor(state)
        return LinearSolve(state, predictor, r - self.weighted(predictor))

    @abstractmethod
    def times(self, values: Array) -> Array:
        """V times a matrix with a row for each coefficient."""

    @abstractmethod
    def with_rows(self, functionals: Design) -> Array:
        """L V Xᵀ, k × n: the covariance of each functional with each row's linear predictor."""

    def cubes(self, functionals: Design, weights: Array) -> Array:
        """Σᵢ weightsᵢ (lᵀVxᵢ)³ for each functional l: a third cumulant. O(n·min(n, p)) each."""
        along = self.with_rows(functionals)
        return (along * along * along) @ weights

    @abstractmethod
    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        """One δ from N(shift(state), V) for each column of `states`; (p, draws). O(np) each."""
