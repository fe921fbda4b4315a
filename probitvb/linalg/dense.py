"""What the two dense forms of the core share, and what only they offer.

Their states have length r = min(n, p): δ itself in coefficient space, and α with δ = S Xᵀα in
observation space. For functionals L there is a k × r *projection* C with L δ = C @ state, and
every variance is a floor plus a quadratic form in C.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.base import Design
from ..utils.types import Array
from .core import Core, Covariance, LinearSolve, Space


class Projection(NamedTuple):
    """The projection C of a run of linear combinations, with the floor of their variances."""

    rows: slice  # which of the functionals these are
    matrix: Array  # C, (k, r)
    floor: Array  # the part of their variance that is no form in C, (k,)

    def variance(self, form: Array) -> Array:
        """Return floor + diag(C M Cᵀ) for the form M."""
        quadratic = np.einsum("ij,ij->i", self.matrix @ form, self.matrix)
        return np.maximum(self.floor + quadratic, 0.0)


class DenseSpace(Space):
    """A space whose core is one dense r × r factorization."""

    @abstractmethod
    def core(self, weights: Array | None) -> DenseCore: ...

    @cached_property
    def unit(self) -> DenseCore:
        return self.core(self.likelihood.counts)

    @abstractmethod
    def projections(self, functionals: Design, step: int) -> Iterator[Projection]:
        """Yield the projection of `functionals`, at most `step` of them at a time."""

    @abstractmethod
    def variance(self, functionals: Design, form: Array) -> Array:
        """Return floor + diag(C M Cᵀ) for the form M, in bounded memory."""

    @abstractmethod
    def covariance(self, functionals: Design, form: Array) -> Array:
        """Return the k × k matrix whose diagonal is `variance`."""


class DenseCovariance(Covariance):
    """A covariance that is held as an r × r form."""

    space: DenseSpace

    @property
    @abstractmethod
    def _form(self) -> Array:
        """The matrix M for which each variance is a floor plus C M Cᵀ."""

    def variance(self, functionals: Design) -> Array:
        return self.space.variance(functionals, self._form)

    def covariance(self, functionals: Design) -> Array:
        return self.space.covariance(functionals, self._form)

    def projected(self, part: Projection) -> Array:
        """Return the variances of linear combinations whose projection is at hand."""
        return part.variance(self._form)

    def widened(self, spread: Array) -> DenseCovariance:
        """Return this covariance plus that which a random state of covariance `spread` adds."""
        return _Widened(self.space, self._form + spread)


class _Widened(DenseCovariance):
    """A covariance whose form is given, and is no core's."""

    def __init__(self, space: DenseSpace, form: Array) -> None:
        self.space, self._held = space, form

    @property
    def _form(self) -> Array:
        return self._held


class DenseCore(DenseCovariance, Core):
    """A core with the further operations that PFM, Gibbs sampling and sparse EP need."""

    space: DenseSpace

    @abstractmethod
    def state_covariance(self, variances: Array) -> Array:
        """Return the covariance of `solve(r)`, for independent rᵢ with these variances."""

    @abstractmethod
    def influence(self, projection: Array, rows: Design) -> Array:
        """Return L V Xᵀ for these training rows, which in observation space must be all of them."""

    @abstractmethod
    def sweep(self, r: Array, update: Callable[[int, Array, Array], Array]) -> None:
        """Set r[i] = update(i, r[i], (r − Σ W r)[i]) for each i in turn, in place."""

    @abstractmethod
    def coefficient_cavity(self, solved: LinearSolve) -> tuple[Array, Array]:
        """Return what the data alone say of each δⱼ, the others integrated out, for a diagonal S.

        Returns ρ and η of exp(−ρ δ²/2 + η δ).
        """
