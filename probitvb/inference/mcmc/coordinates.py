"""The numbers by which a chain knows the population coefficients β: about min(n, p) of them.

In a tall model they are the coefficients themselves. In a wide one the data bear on only n linear
combinations. The chain moves those, and given them β is Gaussian, so the *remainder* is integrated
exactly. Memory then does not grow as p × draws.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...design.base import Dense, Design
from ...linalg.choice import is_wide
from ...linalg.core import GaussianPrior
from ...linalg.dense import DenseSpace
from ...linalg.dual import ObservationSpace
from ...linalg.factorizations import symmetric_root
from ...utils.memory import LARGE_BLOCK, spans
from ...utils.types import Array
from ..likelihoods import Likelihood
from ..problem import Problem
from ..scales import LearntScales

_NULL = 1e-14  # an eigenvalue of K below this share of the largest is rounding error
_FEW = 1000  # functionals whose joint covariance is cheaper to factorize than all of β is to draw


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


class Moments(NamedTuple):
    """The mean and covariance of the coordinates over the draws."""

    mean: Array
    covariance: Array


class Coordinates:
    """The coefficients themselves, which leave no remainder.

    To a sampler, any coordinates are the coefficients of a regression with this `design`, `offset`
    and `prior`. `learnt` has a mask of the coordinates of each learnt scale τ, and their prior
    variances are those at τ = 1. Arrays of `values` have a column for each draw.
    """

    def __init__(
        self, design: Design, offset: Array, prior: GaussianPrior, learnt: Array | None = None
    ) -> None:
        self.design, self.offset, self.prior, self.size = design, offset, prior, design.shape[1]
        self.learnt = np.zeros((0, self.size), dtype=bool) if learnt is None else learnt

    def fixed_part(self) -> tuple[Array, Array, GaussianPrior]:
        """The design, offset and prior of the coordinates that have no learnt scale.

        The offset takes in the prior means of the others.
        """
        x, learnt, prior = self.design.dense(), self.learnt.any(axis=0), self.prior
        if not learnt.any():
            return x, self.offset, prior
        offset = self.offset + x @ (prior.mean * learnt)
        return x[:, ~learnt], offset, GaussianPrior(prior.mean[~learnt], prior.variance[~learnt])

    def assemble(self, fixed: Array, deviations: Array, scales: Array) -> Array:
        """The values to keep, from those of `fixed_part` and the others' less their prior mean."""
        values = deviations + self.prior.mean[:, None]
        values[~self.learnt.any(axis=0)] = fixed
        return values

    def arrays(self) -> dict[str, Any]:
        """What `restore_coordinates` needs besides the problem."""
        return {}

    def mean(self, values: Array) -> Array:
        """E β, given one vector of coordinates."""
        return values

    def times(self, functionals: Design, changes: Array) -> Array:
        """The change in E L β for each column of changes in the coordinates."""
        return functionals.matvec(changes)

    def variance(self, functionals: Design, moments: Moments) -> Array:
        """The variance of each functional, with the remainder's."""
        return np.maximum(functionals.row_forms(moments.covariance), 0.0)

    def covariance(self, functionals: Design, moments: Moments) -> Array:
        """The matrix whose diagonal is `variance`."""
        return functionals.matvec(functionals.matvec(moments.covariance).T)

    def remainder_variance(self, functionals: Design, values: Array) -> Array:
        """The variance of each functional given the coordinates: (k, 1) if it is always one."""
        return np.zeros((functionals.shape[0], 1))

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """One β for each column of coordinates."""
        return values

    def draw_functionals(
        self, functionals: Design, values: Array, rng: np.random.Generator
    ) -> Array:
        """One L β for each column of coordinates, in bounded memory."""
        blocks = spans(values.shape[1], max(32, LARGE_BLOCK // functionals.shape[1]))
        return np.hstack([functionals.matvec(self.draw(values[:, b], rng)) for b in blocks])


class _StateCoordinates(Coordinates):
    """Coordinates that give a state of a dense space, about whose shift β is Gaussian."""

    _space: DenseSpace

    def _states(self, values: Array) -> Array:
        return values

    def mean(self, values: Array) -> Array:
        return self._space.prior.mean + self._space.shift(self._states(values))

    def times(self, functionals: Design, changes: Array) -> Array:
        parts = self._space.projections(functionals, LARGE_BLOCK // self._space.rank)
        states = self._states(np.eye(self.size))
        return np.vstack([part.matrix @ states @ changes for part in parts])

    def _known(self) -> Moments:
        return Moments(np.zeros(self.size), np.zeros((self.size, self.size)))

    def remainder_variance(self, functionals: Design, values: Array) -> Array:
        return self.variance(functionals, self._known())[:, None]

    def draw_functionals(
        self, functionals: Design, values: Array, rng: np.random.Generator
    ) -> Array:
        if not 0 < functionals.shape[0] <= _FEW:
            return super().draw_functionals(functionals, values, rng)
        root = symmetric_root(self.covariance(functionals, self._known()))
        drawn = root @ rng.standard_normal((len(root), values.shape[1]))
        drawn += self.times(functionals, values)
        return drawn + functionals.matvec(self._space.prior.mean)[:, None]


class LatentCoordinates(_StateCoordinates):
    """For Gibbs chains: the state of E(β | z), given which β has the unit core's covariance V."""

    def __init__(self, space: DenseSpace) -> None:
        super().__init__(space.design, space.offset, space.prior)
        self._space, self.size = space, space.rank

    def arrays(self) -> dict[str, Any]:
        return {"latent": True}

    def variance(self, functionals: Design, moments: Moments) -> Array:
        return self._space.unit.widened(moments.covariance).variance(functionals)

    def covariance(self, functionals: Design, moments: Moments) -> Array:
        return self._space.unit.widened(moments.covariance).covariance(functionals)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        return self._space.unit.draw(values, rng) + self._space.prior.mean[:, None]


class RowCoordinates(_StateCoordinates):
    """For wide models: w, with X(β − m) = K M w and MᵀK M = I, so that w is standard a priori.

    The data say nothing more of β. Given w it is N(m + S XᵀM w, S − S XᵀM MᵀX S).
    """

    _space: ObservationSpace

    def __init__(self, space: ObservationSpace, basis: Array | None = None) -> None:
        if basis is None:
            values, vectors = np.linalg.eigh(space.gram)
            rank = np.count_nonzero(values > _NULL * values[-1])
            kept = slice(-int(np.clip(rank, 1, np.count_nonzero(space.prior.variance))), None)
            basis = vectors[:, kept] / np.sqrt(np.maximum(values[kept], 1e-300))
        self._space, self._basis, size = space, basis, basis.shape[1]
        standard = GaussianPrior(np.zeros(size), np.ones(size))
        super().__init__(Dense(space.gram @ basis), space.base, standard)

    def arrays(self) -> dict[str, Any]:
        return {"basis": self._basis}

    def _states(self, values: Array) -> Array:
        return self._basis @ values

    def _form(self, moments: Moments) -> Array:
        return self._basis @ (moments.covariance - np.eye(self.size)) @ self._basis.T

    def variance(self, functionals: Design, moments: Moments) -> Array:
        return self._space.variance(functionals, self._form(moments))

    def covariance(self, functionals: Design, moments: Moments) -> Array:
        return self._space.covariance(functionals, self._form(moments))

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        # A draw from the prior, with its w exchanged for the given one.
        space = self._space
        free = rng.standard_normal((space.design.shape[1], values.shape[1]))
        free *= np.sqrt(space.prior.variance)[:, None]
        free += space.shift(self._basis @ (values - self._basis.T @ space.design.matvec(free)))
        return free + space.prior.mean[:, None]


class ScaledCoordinates(Coordinates):
    """For wide models with learnt scales: `RowCoordinates` for each scale's coefficients.

    β − m is a sum of independent blocks: one for the coefficients of fixed variance, if any, and
    one for each scale τ. A block's remainder is τ times that at τ = 1, so its variance differs from
    draw to draw. The kept values are therefore every block's w, and then every block's τ².
    """

    def __init__(
        self, model: PopulationModel, scales: LearntScales, bases: list[Array] | None = None
    ) -> None:
        variances = list(scales.members * scales.unit_variances[:, None])
        if (fixed := ~scales.members.any(axis=0)).any():
            variances.insert(0, np.where(fixed, model.prior.variance, 0.0))
        self._mean, self._variances, self._blocks = model.prior.mean, np.array(variances), []
        for k, variance in enumerate(variances):
            prior = GaussianPrior(np.zeros(len(variance)), variance)
            space = ObservationSpace(model.design, model.likelihood, model.offset, prior)
            self._blocks.append(RowCoordinates(space, bases[k] if bases else None))
        sizes = [block.size for block in self._blocks]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        super().__init__(
            Dense(np.hstack([block.design.dense() for block in self._blocks])),
            model.offset + model.design.matvec(self._mean),
            GaussianPrior(np.zeros(sum(sizes)), np.ones(sum(sizes))),
            self._owners == np.arange(len(sizes))[-len(scales) :, None],
        )

    def assemble(self, fixed: Array, deviations: Array, scales: Array) -> Array:
        ones = np.ones((len(self._blocks) - len(scales), scales.shape[1]))
        return np.vstack([super().assemble(fixed, deviations, scales), ones, scales**2])

    def arrays(self) -> dict[str, Any]:
        return {"bases": [block.arrays()["basis"] for block in self._blocks]}

    def _split(self, values: Array) -> list[tuple[RowCoordinates, Array, Array]]:
        """Each block, with its w and its τ²."""
        w, squares = values[: self.size], values[self.size :]
        return [(block, w[self._owners == k], squares[k]) for k, block in enumerate(self._blocks)]

    def mean(self, values: Array) -> Array:
        return self._mean + sum(block.mean(w) for block, w, _ in self._split(values))

    def _loadings(self, functionals: Design) -> Array:
        """The derivative of E L β in w."""
        return np.hstack([block.times(functionals, np.eye(block.size)) for block in self._blocks])

    def times(self, functionals: Design, changes: Array) -> Array:
        return self._loadings(functionals) @ changes[: self.size]

    def _prior_and_excess(self, moments: Moments) -> tuple[Array, Array]:
        """β's prior variances at E τ², and how far w's covariance exceeds its prior one there."""
        squares, w = moments.mean[self.size :], slice(self.size)
        return squares @ self._variances, moments.covariance[w, w] - np.diag(squares[self._owners])

    def variance(self, functionals: Design, moments: Moments) -> Array:
        variances, excess = self._prior_and_excess(moments)
        total = functionals.row_norms(variances)
        for rows in spans(len(total), LARGE_BLOCK // (4 * self.size)):
            loadings = self._loadings(functionals.take(rows))
            total[rows] += np.einsum("kw,kw->k", loadings @ excess, loadings)
        return np.maximum(total, 0.0)

    def covariance(self, functionals: Design, moments: Moments) -> Array:
        (variances, excess), loadings = self._prior_and_excess(moments), self._loadings(functionals)
        return functionals.gram(variances) + loadings @ excess @ loadings.T

    def remainder_variance(self, functionals: Design, values: Array) -> Array:
        units = np.hstack([block.remainder_variance(functionals, values) for block in self._blocks])
        return units @ values[self.size :]

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        return self._mean[:, None] + sum(
            block.draw(w / np.sqrt(square), rng) * np.sqrt(square)
            for block, w, square in self._split(values)
        )

    def draw_functionals(
        self, functionals: Design, values: Array, rng: np.random.Generator
    ) -> Array:
        return functionals.matvec(self._mean)[:, None] + sum(
            block.draw_functionals(functionals, w / np.sqrt(square), rng) * np.sqrt(square)
            for block, w, square in self._split(values)
        )


def _chain_model(model: PopulationModel) -> tuple[PopulationModel, LearntScales | None]:
    """The model with the prior of the chain's coefficients, and its learnt scales.

    For an ordered outcome the chain's intercept is the true one less the mean of the cutpoints'
    distances from the first. Its prior is then the same whatever the cutpoints are.
    """
    if not isinstance(model, Problem):
        return model, None
    prior, structure, scales = model.prior, model.structure, model.scales
    if structure is not None and structure.unknowns.cutpoints > 1:
        variance = structure.population_prior(structure.start).variance
        prior = GaussianPrior(np.append(0.0, prior.mean[1:]), variance)
    return replace(model, prior=prior), scales


def _observation_space(model: PopulationModel) -> ObservationSpace:
    return ObservationSpace(model.design, model.likelihood, model.offset, model.prior)


def choose_coordinates(model: PopulationModel) -> Coordinates:
    """The coordinates of a Hamiltonian chain: the coefficients, unless the model is wide."""
    model, scales = _chain_model(model)
    wide = is_wide(model.design.shape[1], model.likelihood, model.prior)
    if wide:
        return (
            ScaledCoordinates(model, scales)
            if scales
            else RowCoordinates(_observation_space(model))
        )
    if scales is None:
        return Coordinates(model.design, model.offset, model.prior)
    prior = scales.prior(np.zeros(len(scales)), model.prior)
    return Coordinates(model.design, model.offset, prior, scales.members)


def restore_coordinates(problem: Problem, arrays: dict[str, Any]) -> Coordinates:
    """The coordinates that gave these `Coordinates.arrays`, ready to answer for saved draws."""
    if "latent" in arrays:
        return LatentCoordinates(problem.space())
    model, scales = _chain_model(problem)
    if "basis" in arrays:
        return RowCoordinates(_observation_space(model), arrays["basis"])
    if "bases" in arrays:
        assert scales is not None
        return ScaledCoordinates(model, scales, arrays["bases"])
    return Coordinates(model.design, model.offset, model.prior)
