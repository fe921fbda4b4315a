"""The Gaussian algebra that every method shares, and its interface.

With prior N(m, S), K = X S Xᵀ and weights W ≥ 0, each method needs V = (S⁻¹ + XᵀWX)⁻¹ and
Σ = X V Xᵀ. A *state* is the compact form of a shift δ = β − m, of length r = min(n, p): δ itself
in coefficient space, and α with δ = S Xᵀα in observation space. For functionals L there is a
k × r *projection* C with L δ = C @ state, and every variance is a floor plus a form in C.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..design.base import Design


@dataclass(frozen=True)
class GaussianPrior:
    """N(mean, S), where `variance` is the diagonal of S, (p,), or all of it, (p, p)."""

    mean: Array
    variance: Array


class Projection(NamedTuple):
    rows: slice  # which of the functionals these are
    matrix: Array  # C, (k, r)
    floor: Array  # the part of their variance that is no form in C, (k,)

    def variance(self, form: Array) -> Array:
        quadratic = np.einsum("ij,ij->i", self.matrix @ form, self.matrix)
        return np.maximum(self.floor + quadratic, 0.0)


class Reaction(NamedTuple):
    """What the core makes of a vector r: the shift δ = V Xᵀ r, in three forms."""

    state: Array
    predictor: Array  # X δ = Σ r
    residual: Array  # r − W Σ r, which is (I + K)⁻¹ r when W = I


class Space(ABC):
    """A probit problem: P(yᵢ = 1) = Φ(xᵢᵀβ + offsetᵢ), with signs 2y − 1 and a Gaussian prior."""

    def __init__(self, design: Design, signs: Array, offset: Array, prior: GaussianPrior) -> None:
        self.design, self.signs, self.offset, self.prior = design, signs, offset, prior
        self.base = offset + design.matvec(prior.mean) if prior.mean.any() else offset

    @cached_property
    def unit(self) -> Core:
        """The core at W = I: the distribution of β given the latent utilities z."""
        return self.core(None)

    @property
    @abstractmethod
    def rank(self) -> int:
        """The length of a state."""

    @abstractmethod
    def core(self, weights: Array | None) -> Core:
        """Factorize at these weights. O(np·min(n, p)) at most."""

    @abstractmethod
    def shift(self, state: Array) -> Array:
        """δ, (p,) or (p, draws)."""

    @abstractmethod
    def predictor(self, state: Array) -> Array:
        """X δ."""

    @abstractmethod
    def penalty(self, state: Array) -> float:
        """δᵀ S⁻¹ δ."""

    @abstractmethod
    def projections(self, functionals: Design, step: int) -> Iterator[Projection]:
        """The projection of `functionals`, at most `step` rows at a time."""

    @abstractmethod
    def variance(self, functionals: Design, form: Array) -> Array:
        """floor + diag(C M Cᵀ) for the form M, in bounded memory."""

    @abstractmethod
    def covariance(self, functionals: Design, form: Array) -> Array:
        """The k × k matrix whose diagonal is `variance`."""


class Core(ABC):
    """The factorization of a space at some weights."""

    space: Space
    weights: Array | None
    log_det: float  # log det(I + K W)

    @property
    @abstractmethod
    def form(self) -> Array:
        """M such that `space.variance(L, M)` is diag(L V Lᵀ)."""

    @property
    @abstractmethod
    def leverage(self) -> Array:
        """The diagonal of Σ."""

    @property
    @abstractmethod
    def retained(self) -> Array:
        """1 − wᵢ Σᵢᵢ. At W = I this is the diagonal of (I + K)⁻¹, or 1/σᵢ²."""

    @abstractmethod
    def solve(self, r: Array) -> Array:
        """The state of V Xᵀ r, for r of shape (n,) or (n, draws)."""

    @abstractmethod
    def respond(self, r: Array) -> Reaction:
        """`solve`, with the predictor and the residual that follow from it."""

    @abstractmethod
    def state_covariance(self, variances: Array) -> Array:
        """At W = I, the covariance of `solve(z)` for independent zᵢ with these variances."""

    @abstractmethod
    def influence(self, projection: Array, rows: Design) -> Array:
        """At W = I, L V Xᵀ for the training rows `rows`: all of them in observation space."""

    @abstractmethod
    def cubes(self, projection: Array, weights: Array) -> Array:
        """Σᵢ weightsᵢ (lᵀVxᵢ)³ for each functional l: a third cumulant. O(n·min(n, p)) each."""

    @abstractmethod
    def sweep(self, r: Array, update: Callable[[int, Array, Array], Array]) -> None:
        """At W = I, set r[i] = update(i, r[i], ((I + K)⁻¹ r)[i]) for each i in turn, in place."""

    @abstractmethod
    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        """One δ from N(shift(state), V) for each column of `states`; (p, draws). O(np) each."""

    @abstractmethod
    def predictor_root(self) -> tuple[Design, Array | None]:
        """A design A and a square matrix C (None for the identity) with (AC)(AC)ᵀ = Σ."""

    @abstractmethod
    def coefficient_cavity(self, response: Reaction) -> tuple[Array, Array]:
        """For diagonal S, what the data alone say of each δⱼ, the others integrated out.

        Returns ρ and η of exp(−ρ δ²/2 + η δ).
        """
