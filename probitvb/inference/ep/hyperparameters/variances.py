"""Hyperparameters that are the prior variances of groups of coefficients."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....design.base import Combinations
from ....linalg.core import Core, GaussianPrior, Space
from ....linalg.dual import ObservationCore, ObservationSpace
from ....utils.types import Array
from ...hyperparameters import Hyperparameters
from ...variance_components import FixedPoint

MakeSpace = Callable[[GaussianPrior], Space]


class GroupVariances(Hyperparameters):
    """θ_g is the prior variance of each coefficient in the mask `members[g]`."""

    sizes: Array  # each group's sum of squares, over its columns and all observations
    _PLACEHOLDER = 1.0  # for each θ_g, in the space that tells what does not depend on θ

    def __init__(self, make: MakeSpace, prior: GaussianPrior, members: list[Array]) -> None:
        self._make, self._prior, self._members = make, prior, members
        self._known = make(self.prior(np.full(len(members), self._PLACEHOLDER)))
        self.observations = self._known.likelihood.size
        # The space may have more columns than the prior: those of group effects.
        extra = self._known.design.shape[1] - len(prior.mean)
        self._masks = np.pad(np.array(members, dtype=float), ((0, 0), (0, extra)))

    def prior(self, theta: Array) -> GaussianPrior:
        variance = self._prior.variance.copy()
        for member, value in zip(self._members, theta, strict=True):
            variance[member] = value
        return replace(self._prior, variance=variance)

    def space(self, theta: Array) -> Space:
        return self._make(self.prior(theta))

    @abstractmethod
    def information(self, core: Core) -> Array:
        """Fisher's information on θ, with the sites taken as data: ½ tr(R K_g R K_h)."""


class _ByCoefficients(GroupVariances):
    def __init__(self, make: MakeSpace, prior: GaussianPrior, members: list[Array]) -> None:
        super().__init__(make, prior, members)
        design, likelihood = self._known.design, self._known.likelihood
        self.sizes = np.array([likelihood.total(design.row_norms(mask)) for mask in self._masks])
        self._free = np.flatnonzero(self._masks.any(axis=0))
        self._chosen = Combinations.selecting(self._free, design.shape[1])
        self._masks = self._masks[:, self._free]

    def slopes(self, theta: Array, fit: FixedPoint) -> Array:
        squares = fit.reaction.state[self._free] ** 2 + fit.core.variance(self._chosen)
        return self._masks @ (squares / (theta @ self._masks) - 1) / theta / 2

    def information(self, core: Core) -> Array:
        prior = core.space.prior.variance[self._free]
        seen = (np.diag(prior) - core.covariance(self._chosen)) / np.outer(prior, prior)  # XᵀRX
        return self._masks @ seen**2 @ self._masks.T / 2


class _ByRows(GroupVariances):
    """Keeps each group's Gram matrix, so that no θ needs a pass over the columns."""

    _PLACEHOLDER = 0.0

    def __init__(self, make: MakeSpace, prior: GaussianPrior, members: list[Array]) -> None:
        super().__init__(make, prior, members)
        self._grams = [self._known.design.gram(mask) for mask in self._masks]
        self.sizes = np.array([self._known.likelihood.total(np.diag(g)) for g in self._grams])

    def space(self, theta: Array) -> Space:
        space = super().space(theta)
        assert isinstance(space, ObservationSpace) and isinstance(self._known, ObservationSpace)
        return space.with_gram(self._known.gram + sum(map(np.multiply, theta, self._grams)))

    def slopes(self, theta: Array, fit: FixedPoint) -> Array:
        assert isinstance(fit.core, ObservationCore)
        return fit.core.evidence_slopes(fit.reaction, self._grams)

    def information(self, core: Core) -> Array:
        assert isinstance(core, ObservationCore)
        return core.information(self._grams)


def group_variances(make: MakeSpace, prior: GaussianPrior, members: list[Array]) -> GroupVariances:
    """The family in the form that suits the spaces that `make` gives."""
    wide = make(replace(prior, variance=np.nan_to_num(prior.variance, nan=1.0))).wide
    return (_ByRows if wide else _ByCoefficients)(make, prior, members)
