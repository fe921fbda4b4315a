"""A mixture over θ of EP's Gaussians: its means, variances and covariances.

EP is run at a few nodes θₖ, where it gives N(mₖ, Vₖ). For a functional l of the unknowns,

    E l = E m(θ),    Var l = Σₖ wₖ lᵀVₖl + Var m(θ),

where m(θ) is smoothed between the nodes, and the weights wₖ are never negative (see `points`).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....design.base import Design
from ....design.unknowns import split
from ....linalg.core import Core
from ....utils.types import Array
from ...variance_components import VarianceComponents
from .points import Points

_MOST_ROWS_KEPT = 1500  # a wide core holds four n × n matrices, and a mixture has dozens of cores


def is_worth_keeping(core: Core) -> bool:
    """Whether to hold on to a node's factorization, or else to make it again at each use."""
    return not core.space.wide or core.space.rank <= _MOST_ROWS_KEPT


class Component:
    """The Gaussian of the unknowns at one θ, in the terms of `model.space(θ)`."""

    def __init__(self, model: VarianceComponents, theta: Array, core: Core, state: Array) -> None:
        self._model, self.theta, self.weights, self.state = model, theta, core.weights, state
        self.mean = model.scaled(theta, core.space.prior.mean + core.space.shift(state))
        self._core = core if is_worth_keeping(core) else None

    @property
    def core(self) -> Core:
        """The factorization of its covariance."""
        return self._core or self._model.space(self.theta).core(self.weights)

    def view(self, functionals: Functionals) -> Design:
        """The functionals, as functionals of the unknowns of its space."""
        return self._model.in_space(self.theta, functionals.population, functionals.effects)

    def moments(self, functionals: Functionals) -> tuple[Array, Array]:
        """The mean and the variance of the functionals' Gaussian part."""
        return functionals.times(self.mean), self.core.variance(self.view(functionals))


class Functionals(NamedTuple):
    """Linear functionals, split by the kind of unknown that they weight."""

    population: Design
    effects: sparse.csr_matrix
    tail: sparse.csr_matrix  # cutpoints and covariance roots, which θ fixes

    @classmethod
    def of(cls, model: VarianceComponents, functionals: Design) -> Functionals:
        """From functionals of all the unknowns."""
        p, gaussian = model.unknowns.p, model.unknowns.gaussian
        if model.unknowns.size == p:
            nothing = sparse.csr_matrix((functionals.shape[0], 0))
            return cls(functionals, nothing, nothing)
        population, rest = split(functionals, p)
        return cls(population, rest[:, : gaussian - p], rest[:, gaussian - p :])

    def times(self, values: Array) -> Array:
        """Their values at a vector of the coefficients and effects, or at columns of them."""
        p = self.population.shape[1]
        return self.population.matvec(values[:p]) + self.effects @ values[p:]


class Mixture:
    """The components, and the posterior of θ that mixes them."""

    def __init__(
        self, model: VarianceComponents, components: list[Component], thetas: Array, weights: Array
    ) -> None:
        nodes = np.transpose([component.theta for component in components])
        self.model, self.components = model, components
        self.points = Points.among(model, nodes, thetas, weights)

    @cached_property
    def means(self) -> Array:
        """Each component's mean of the coefficients and effects, as (unknowns, components)."""
        return np.transpose([component.mean for component in self.components])

    @cached_property
    def mean(self) -> Array:
        """The mean of all the unknowns."""
        points = self.points
        return np.append(
            self.means @ (points.smoother @ points.weights), points.tail @ points.weights
        )

    def loadings(self, functionals: Functionals) -> Array:
        """The matrix that takes `Points.features` to the functionals' means given θ, centred."""
        centred = self.means - self.mean[: len(self.means), None]
        return np.hstack([functionals.times(centred), functionals.tail.toarray()])

    def within(self, functionals: Functionals) -> Array:
        """The variance given each component, as (k, components)."""
        return np.transpose(
            [part.core.variance(part.view(functionals)) for part in self.components]
        )

    def between(self, loadings: Array) -> Array:
        """The variance over θ of the mean given θ."""
        return ((loadings @ self.points.root) ** 2).sum(axis=1)

    def _weighted(self) -> list[tuple[float, Component]]:
        pairs = zip(self.points.node_weights, self.components, strict=True)
        return [(weight, component) for weight, component in pairs if weight > 0]

    def variance(self, functionals: Functionals) -> Array:
        """The variance of each functional."""
        within = (w * part.core.variance(part.view(functionals)) for w, part in self._weighted())
        return sum(within, self.between(self.loadings(functionals)))

    def covariance(self, functionals: Functionals) -> Array:
        """The functionals' covariance matrix."""
        root = self.loadings(functionals) @ self.points.root
        total = root @ root.T
        for weight, component in self._weighted():
            total += weight * component.core.covariance(component.view(functionals))
        return total
