"""The posterior with hyperparameters θ integrated out: a mixture over θ.

It holds EP's Gaussian at a few θ, and thousands of weighted points from the posterior of θ. A
functional's mean and variance at each point are interpolated from those at the few. Its skew given
θ, and what that does to its mean and variance, are taken from the most probable of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ....design.base import Design
from ....design.unknowns import split
from ....linalg.core import Core, LinearSolve
from ....linalg.factorizations import inverse_root, scaled_root, symmetric_root
from ....utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ....utils.progress import track
from ....utils.types import Array
from ...distributions import resampled
from ...posterior import HYPER_DRAWS, Batches, Posterior, normal_batches
from ...problem import Problem
from ..skew.marginals import Skew
from ..skew.moments import Update
from .blend import blended
from .level_skew import LevelSkew
from .points import Points

# Mixing is ignored if it gives a marginal a skewness and an excess kurtosis below these. Each then
# moves a 95% bound by about 0.005 sd.
_NO_SKEW, _NO_KURTOSIS = 0.01, 0.05
_FEW = 500  # functionals; more are mixed over fewer points, and drawn through all the unknowns
_SOME_POINTS = 256  # those fewer points


class Component(NamedTuple):
    theta: Array
    core: Core  # of `VarianceComponents.space(theta)`
    state: Array


class Centre(NamedTuple):
    """What is known at the most probable component alone, in the terms of its space."""

    position: int
    reaction: LinearSolve  # EP's own
    update: Update  # to the mean and the covariance
    skewness: float  # the most that joint draws would lack: of a coefficient, or of a row


class _Asked(NamedTuple):
    """Some functionals, taken apart."""

    loadings: Array  # (k, features)
    population: Design
    effects: sparse.csr_matrix


class MixturePosterior(Posterior):
    kind = "mixture"

    def __init__(
        self, problem: Problem, components: list[Component], points: Points, centre: Centre
    ) -> None:
        assert problem.structure is not None
        self.problem, self.skewness = problem, centre.skewness
        self._structure, self._unknowns = problem.structure, problem.unknowns
        self._components, self._points, self._centre = components, points, centre
        self._central = components[centre.position]
        self._skew = Skew(self._central.core, centre.reaction)

    def arrays(self) -> dict[str, Any]:
        position, reaction, update, skewness = self._centre
        return {
            "components": [[theta, core.weights, state] for theta, core, state in self._components],
            "points": [self._points.thetas, self._points.weights],
            "centre": [position, list(reaction), list(update), skewness],
        }

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        structure, (position, reaction, update, skewness) = problem.structure, arrays["centre"]
        assert structure is not None
        components = [
            Component(theta, structure.space(theta).core(weights), state)
            for theta, weights, state in arrays["components"]
        ]
        nodes = np.transpose([part.theta for part in components])
        points = Points.among(structure, nodes, *arrays["points"])
        centre = Centre(position, LinearSolve(*reaction), Update(*update), skewness)
        return cls(problem, components, points, centre)

    @cached_property
    def _means(self) -> Array:
        """Each component's mean of the Gaussian unknowns, (unknowns, components)."""
        scaled = self._structure.scaled
        means = [scaled(t, c.space.prior.mean + c.space.shift(s)) for t, c, s in self._components]
        return np.transpose(means + scaled(self._central.theta, self._centre.update.shift))

    @cached_property
    def mean(self) -> Array:
        points = self._points
        return np.append(self._means @ points.average, points.tail @ points.weights)

    @cached_property
    def hyper_draws(self) -> Array:
        return self._points.tail[:, resampled(self._points.weights, HYPER_DRAWS)]

    def _asked(self, functionals: Design) -> _Asked:
        p, gaussian = self._unknowns.p, self._unknowns.gaussian
        population, rest = split(functionals, p)
        effects, tail = rest[:, : gaussian - p], rest[:, gaussian - p :]
        shifts = self._means - self.mean[:gaussian, None]
        loadings = np.hstack([population.matvec(shifts[:p]) + effects @ shifts[p:], tail.toarray()])
        return _Asked(loadings, population, effects)

    def _view(self, asked: _Asked, component: Component) -> Design:
        return self._structure.in_space(component.theta, asked.population, asked.effects)

    def _within(self, asked: _Asked) -> Array:
        """The variance given each component, (k, components)."""
        variances = np.array([c.core.variance(self._view(asked, c)) for c in self._components])
        return (variances + self._centre.update.variance(self._view(asked, self._central))).T

    def _shares(self, asked: _Asked, within: Array) -> tuple[Array, Array]:
        """The mean of the variance given θ, and the variance of the mean."""
        between = asked.loadings @ self._points.root
        return np.maximum(within @ self._points.average, 0.0), (between * between).sum(axis=1)

    def variance(self, functionals: Design) -> Array:
        asked = self._asked(functionals)
        return np.add(*self._shares(asked, self._within(asked)))

    def covariance(self, functionals: Design) -> Array:
        asked = self._asked(functionals)
        between = asked.loadings @ self._points.root
        total = between @ between.T
        total += self._centre.update.covariance(self._view(asked, self._central))
        for share, part in zip(self._points.average, self._components, strict=True):
            total += share * part.core.covariance(self._view(asked, part))
        return total

    @cached_property
    def _some_points(self) -> Points:
        return self._points.fewer(_SOME_POINTS)

    def _is_unmixed(self, loadings: Array, within: Array, total: Array) -> Array:
        """Whether mixing leaves each marginal's shape alone, judged generously on a few points."""
        points, unmixed = self._points.fewer(_SOME_POINTS // 4), np.empty(len(total), dtype=bool)
        for k in spans(len(total), CACHED_BLOCK // len(points)):
            centres = loadings[k] @ points.features / np.sqrt(total[k, None])
            excess = within[k] @ points.features[: within.shape[1]] / total[k, None]
            skewness = np.abs(3 * (centres * excess).mean(axis=1))
            skewness += (centres * centres).mean(axis=1) ** 1.5 / 2
            unmixed[k] = (skewness < _NO_SKEW) & (6 * (excess * excess).mean(axis=1) < _NO_KURTOSIS)
        return unmixed

    def _given_theta(self, view: Design, means: Array, variances: Array, noise: float) -> Batches:
        # Without a coreset, each functional's skew costs a pass over the rows. Noise hides most.
        if noise and self._skew.coreset is None:
            return normal_batches(np.arange(len(means)), means, variances + noise)
        return self._skew.marginals(view, means, variances, noise)

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        asked = self._asked(functionals)
        within, view = self._within(asked), self._view(asked, self._central)
        inner, outer = self._shares(asked, within)
        unmixed = self._is_unmixed(
            asked.loadings, within, np.maximum(inner + outer + noise, 1e-300)
        )
        plain, mixed = np.flatnonzero(unmixed), np.flatnonzero(~unmixed)
        if len(plain):
            total = (inner + outer)[plain]
            for k, batch in self._given_theta(view.take(plain), means[plain], total, noise):
                yield plain[k], batch
        points = self._points if len(mixed) <= _FEW else self._some_points
        for span in spans(len(mixed), 4 * CACHED_BLOCK // len(points)):
            some = mixed[span]
            for members, shape in self._given_theta(
                view.take(some), means[some], inner[some], noise
            ):
                k = some[members]
                centres = asked.loadings[k] @ points.features
                seen = np.maximum(centres**2 @ points.weights, 1e-300)
                centres *= np.sqrt(outer[k] / seen)[:, None]
                # Far out, the interpolation of a variance that vanishes with θ can cross zero.
                variances = np.maximum(within[k] @ points.between, 1e-3 * inner[k, None] + 1e-300)
                variances *= (inner[k] / (variances @ points.weights))[:, None]
                variances = variances + noise + 1e-300
                yield k, blended(means[k], centres, variances, points.weights, shape)

    @cached_property
    def _level_skew(self) -> LevelSkew:
        return LevelSkew(self._structure, self._central.core, self._centre.reaction)

    def _chosen(self, size: int, rng: np.random.Generator) -> Array:
        return rng.permutation(resampled(self._points.weights, size, rng.random()))

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """The mean is interpolated, and the deviation from it is the nearest component's."""
        structure, points, chosen = self._structure, self._points, self._chosen(size, rng)
        step = max(16, LARGE_BLOCK // max(self._unknowns.size, len(structure.likelihood)))
        for span in track(spans(size, step), "draws", -(-size // step)):
            at = chosen[span]
            block = np.empty((self._unknowns.gaussian, len(at)))
            for nearest in np.unique(points.nearest[at]):
                (theta, core, _), own = self._components[nearest], points.nearest[at] == nearest
                deviations = self._level_skew.deviations(core, own.sum(), rng)
                block[:, own] = structure.scaled(theta, deviations)
            vectors, turn = self._stretch
            block += (
                vectors @ (turn @ block[: self._unknowns.p]) + self._means @ points.between[:, at]
            )
            for term, roots in enumerate(structure.roots(points.thetas[:, at])):
                fresh = rng.standard_normal(roots.shape[:2])
                block[structure.positions(term)[-1]] = np.einsum("sab,sb->as", roots, fresh)
            yield np.vstack([block, points.tail[:, at]])

    @cached_property
    def _stretch(self) -> tuple[Array, Array]:
        """A and B for which d + A B d_population has the updated covariance, if d has EP's."""
        (theta, core, _), p = self._central, self._unknowns.p
        _, vectors, gains = self._centre.update
        if not len(gains) or core.space.wide:
            return np.empty((self._unknowns.gaussian, 0)), np.empty((0, p))
        with_all = core.times(np.eye(core.space.rank, p))
        whiten = inverse_root(with_all[:p])[0]
        along = whiten @ vectors[:p]
        change = symmetric_root(np.eye(p) + along * gains @ along.T) - np.eye(p)
        return self._structure.scaled(theta, with_all @ whiten.T), change @ whiten

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        if functionals.shape[0] > min(_FEW, self._unknowns.gaussian // 2):
            return super().draws_of(functionals, size, rng)
        asked = self._asked(functionals)
        if asked.effects.nnz and self._level_skew.touches(self._unknowns.p + asked.effects.indices):
            return super().draws_of(functionals, size, rng)
        points, at = self._points, self._chosen(size, rng)
        draws = asked.loadings @ points.features[:, at] + functionals.matvec(self.mean)[:, None]
        gained = self._centre.update.covariance(self._view(asked, self._central))
        for nearest in np.unique(points.nearest[at]):
            part, own = self._components[nearest], points.nearest[at] == nearest
            covariance = part.core.covariance(self._view(asked, part)) + gained
            noise = rng.standard_normal((len(covariance), own.sum()))
            draws[:, own] += scaled_root(covariance) @ noise
        return draws
