"""EP's posterior with the hyperparameters θ integrated out.

It is the mixture of `components`, corrected for skewness. The skewness given θ, and what it does to
the mean and the covariance, are found at the central node alone, and used for all θ.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....design.base import Design
from ....linalg.core import Core, LinearSolve
from ....linalg.factorizations import scaled_root
from ....utils.memory import CACHED_BLOCK, spans
from ....utils.types import Array
from ...distributions import resampled
from ...posterior import HYPER_DRAWS, Batches, Posterior, normal_batches
from ...problem import Problem
from ..skew import draws
from ..skew.marginals import Skew
from ..skew.moments import Update
from .components import Component, Functionals, Mixture
from .joint_draws import MixtureDraws
from .marginals import mixed_marginals
from .ordered_coreset import ordered_coreset
from .wide_draws import WideDraws

# Mixing is ignored if it gives a marginal a skewness and an excess kurtosis below these. Each then
# moves a 95% bound by about 0.005 sd.
_NO_SKEW, _NO_KURTOSIS = 0.01, 0.05
_FEW = 500  # functionals; more are mixed over fewer points, and drawn through all the unknowns
_FEWER_POINTS = 256


class CentralNode(NamedTuple):
    """What is known at the central node alone, in the terms of its space."""

    position: int  # among the components
    core: Core  # EP's own, before any correction for small groups
    solved: LinearSolve
    update: Update  # to the mean and the covariance
    skewness: float  # the most that Gaussian draws would lack: of a coefficient, or of a row


class MixturePosterior(Posterior):
    """The posterior of a model with group terms, cutpoints or learnt scales."""

    kind = "mixture"

    def __init__(self, problem: Problem, mixture: Mixture, centre: CentralNode) -> None:
        if problem.scales is not None:  # a saved fit has them at their median; the sampler must not
            problem = problem.at_scales(np.full(len(problem.scales), np.nan))
        self._problem, self.mixture, self._centre = problem, mixture, centre
        self._model, self._points = mixture.model, mixture.points
        self._central = mixture.components[centre.position]
        self.skew = Skew(centre.core, centre.solved)

    def arrays(self) -> dict[str, Any]:
        position, core, solved, update, skewness = self._centre
        return {
            "components": [[c.theta, c.weights, c.state] for c in self.mixture.components],
            "points": [self._points.thetas, self._points.weights],
            "centre": [position, list(solved), list(update), skewness],
            "central_weights": core.weights,
        }

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        model, (position, solved, update, skewness) = problem.hyperparameters, arrays["centre"]
        assert model is not None
        components = [
            Component(model, theta, model.space(theta).core(weights), state)
            for theta, weights, state in arrays["components"]
        ]
        core = model.space(components[position].theta).core(arrays["central_weights"])
        centre = CentralNode(position, core, LinearSolve(*solved), Update(*update), skewness)
        return cls(problem, Mixture(model, components, *arrays["points"]), centre)

    @cached_property
    def mean(self) -> Array:
        shift = self._model.scaled(self._central.theta, self._centre.update.shift)
        return self.mixture.mean + np.pad(shift, (0, len(self._points.tail)))

    @cached_property
    def hyper_draws(self) -> Array:
        if not len(self._points.tail):
            return super().hyper_draws
        return self._points.tail[:, resampled(self._points.weights, HYPER_DRAWS)]

    def variance(self, functionals: Design) -> Array:
        parts = Functionals.of(self._model, functionals)
        gained = self._centre.update.variance(self._central.view(parts))
        return np.maximum(self.mixture.variance(parts) + gained, 0.0)

    def covariance(self, functionals: Design) -> Array:
        parts = Functionals.of(self._model, functionals)
        gained = self._centre.update.covariance(self._central.view(parts))
        return self.mixture.covariance(parts) + gained

    def _is_unmixed(self, loadings: Array, within: Array, total: Array) -> Array:
        """Whether mixing leaves each marginal's shape alone, judged generously on a few points."""
        points, unmixed = self._points.fewer(_FEWER_POINTS // 4), np.empty(len(total), dtype=bool)
        for k in spans(len(total), CACHED_BLOCK // len(points)):
            centres = loadings[k] @ points.features / np.sqrt(total[k, None])
            excess = within[k] @ points.features[: within.shape[1]] / total[k, None]
            skewness = np.abs(3 * (centres * excess).mean(axis=1))
            skewness += (centres * centres).mean(axis=1) ** 1.5 / 2
            unmixed[k] = (skewness < _NO_SKEW) & (6 * (excess * excess).mean(axis=1) < _NO_KURTOSIS)
        return unmixed

    def _given_theta(self, view: Design, means: Array, variances: Array, noise: float) -> Batches:
        """Marginals with these moments, and the shape that they have at the central node."""
        # Without a coreset, each skewness costs a pass over the rows, and noise hides most of it.
        if noise and self.skew.coreset is None:
            return normal_batches(np.arange(len(means)), means, variances + noise)
        return self.skew.marginals(view, means, variances, noise)

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        parts, mixture = Functionals.of(self._model, functionals), self.mixture
        view, loadings = self._central.view(parts), mixture.loadings(parts)
        at_nodes = mixture.within(parts) + np.reshape(self._centre.update.variance(view), (-1, 1))
        within = np.maximum(at_nodes @ self._points.node_weights, 1e-300)
        between = mixture.between(loadings)
        unmixed = self._is_unmixed(loadings, at_nodes, within + between + noise)
        plain, mixed = np.flatnonzero(unmixed), np.flatnonzero(~unmixed)
        if len(plain):
            total = (within + between)[plain]
            for k, batch in self._given_theta(view.take(plain), means[plain], total, noise):
                yield plain[k], batch
        points = self._points if len(mixed) <= _FEW else self._points.fewer(_FEWER_POINTS)
        for span in spans(len(mixed), 4 * CACHED_BLOCK // len(points)):
            block = mixed[span]
            shapes = self._given_theta(view.take(block), means[block], within[block], noise)
            for members, shape in shapes:
                # The points are scaled to the two parts of the variance that `variance` gives.
                k = block[members]
                centres, variances = loadings[k] @ points.features, points.variances(at_nodes[k])
                centres *= np.sqrt(between[k] / (centres**2 @ points.weights + 1e-300))[:, None]
                variances *= (within[k] / (variances @ points.weights))[:, None]
                variances += noise + 1e-300
                yield k, mixed_marginals(means[k], centres, variances, points.weights, shape)

    @cached_property
    def _draws(self) -> MixtureDraws | WideDraws | Posterior:
        """The source of joint draws, by the policy of `skew.draws`."""
        _, core, solved, update, skewness = self._centre
        if skewness > draws.FIRST_ORDER:
            if WideDraws.serves(self._model):
                return WideDraws(self.mixture)
            problem = ordered_coreset(self._problem, core, solved)
            if chain_work(problem, core) <= draws.MOST_WORK:
                return draws.exact_sample(lambda sampler: sampler.run(problem))
            draws.warn_if_skewed(skewness)
        skewed = skewness > draws.AS_GAUSSIAN
        return MixtureDraws(self.mixture, self._central, core, solved, update, skewed)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        return self._draws.draws(size, rng)

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        source = self._draws
        if isinstance(source, Posterior):
            return source.draws_of(functionals, size, rng)
        many = functionals.shape[0] > min(_FEW, self._model.unknowns.gaussian // 2)
        if many or isinstance(source, WideDraws):
            return super().draws_of(functionals, size, rng)
        parts = Functionals.of(self._model, functionals)
        if not source.is_gaussian_given_theta(parts):
            return super().draws_of(functionals, size, rng)
        chosen, nodes = self._points.choose(size, rng)
        values = self.mixture.loadings(parts) @ self._points.features[:, chosen]
        gained = self._centre.update.covariance(self._central.view(parts))
        for node in np.unique(nodes):
            component, members = self.mixture.components[node], nodes == node
            root = scaled_root(component.core.covariance(component.view(parts)) + gained)
            values[:, members] += root @ rng.standard_normal((len(root), members.sum()))
        return values + functionals.matvec(self.mean)[:, None]


def chain_work(problem: Problem, core: Core) -> float:
    """`sampling_work` for a model with hyperparameters, given EP's core at a typical θ."""
    return draws.sampling_work(*problem.design.shape, float(np.sqrt(core.leverage.mean())))
