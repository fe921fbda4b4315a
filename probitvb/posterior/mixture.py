"""The posterior with hyperparameters θ integrated out: a mixture of Gaussians over θ.

It holds EP's Gaussian at a few θ, and thousands of weighted points from the posterior of θ. A
functional's mean and variance at each point are interpolated from those at the few.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..blocks import CACHED_BLOCK, LARGE_BLOCK, spans
from ..design.base import Design
from ..design.unknowns import split
from ..progress import track
from .base import Batches, Posterior, normal_batches
from .core import Core
from .distributions import Mixtures
from .interpolation import Interpolation, Whitening, distances, moments
from .linalg import symmetric_root
from .problem import Problem
from .structure import Structure

# A marginal is normal if the mixing gives it a skewness and an excess kurtosis below these. Each
# then moves a 95% bound by about 0.005 sd.
_NO_SKEW, _NO_KURTOSIS = 0.01, 0.05
_CENTRES, _WIDTHS = 16, 4  # otherwise the points are binned by its mean, and by its variance
_FEW = 500  # up to this many functionals are drawn from their own covariance


class Component(NamedTuple):
    theta: Array
    core: Core  # of `Structure.space(theta)`
    state: Array


def resampled(weights: Array, size: int, start: float = 0.5) -> Array:
    """Positions, each about `size` times its weight (systematic resampling)."""
    marks = (np.arange(size) + start) / size
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


class MixturePosterior(Posterior):
    kind = "mixture"

    def __init__(
        self, structure: Structure, components: list[Component], thetas: Array, weights: Array
    ) -> None:
        """`thetas` is (d, points), and the weights sum to one."""
        kept = weights > 1e-6 / len(weights)
        self._structure, self._components, self._unknowns = (
            structure,
            components,
            structure.unknowns,
        )
        self._thetas, self._weights = thetas[:, kept], weights[kept]
        smooth = structure.smooth(self._thetas)
        scale = Whitening(*moments(smooth, self._weights))
        nodes = scale(structure.smooth(np.transpose([part.theta for part in components])))
        self._between = Interpolation(nodes).weights(scale(smooth)).T  # (components, points)
        self._nearest = distances(scale(smooth), nodes).argmin(axis=1)
        self._tail = structure.tail(self._thetas)
        self._average = self._between @ self._weights
        # The posterior probability of the θ that are nearest to each component.
        self.shares = np.bincount(self._nearest, self._weights, len(components))

    def arrays(self) -> dict[str, Any]:
        parts = [[theta, core.weights, state] for theta, core, state in self._components]
        return {"components": parts, "thetas": self._thetas, "weights": self._weights}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        structure = problem.structure
        assert structure is not None
        components = [
            Component(theta, structure.space(theta).core(weights), state)
            for theta, weights, state in arrays["components"]
        ]
        return cls(structure, components, arrays["thetas"], arrays["weights"])

    @cached_property
    def _means(self) -> Array:
        """Each component's mean of the Gaussian unknowns, (unknowns, components)."""
        return np.transpose(
            [
                self._structure.scaled(theta, core.space.prior.mean + core.space.shift(state))
                for theta, core, state in self._components
            ]
        )

    @cached_property
    def mean(self) -> Array:
        return np.append(self._means @ self._average, self._tail @ self._weights)

    @cached_property
    def _features(self) -> Array:
        """(features, points), centred. The mean of the unknowns at a point is linear in them."""
        features = np.vstack([self._between, self._tail])
        return features - (features @ self._weights)[:, None]

    @cached_property
    def _root(self) -> Array:
        """Of the features' covariance."""
        return np.transpose(np.linalg.qr((self._features * np.sqrt(self._weights)).T, "r"))

    @cached_property
    def hyper_draws(self) -> Array:
        order = np.argsort(self._thetas[0])
        return self._tail[:, order[resampled(self._weights[order], 8192)]]

    def _parts(self, functionals: Design) -> tuple[Array, Iterator[tuple[Core, Design]]]:
        """The functionals' weights on the features, and each component's view of them."""
        p, gaussian = self._unknowns.p, self._unknowns.gaussian
        population, rest = split(functionals, p)
        effects, tail = rest[:, : gaussian - p], rest[:, gaussian - p :]
        shifts = self._means - self.mean[:gaussian, None]
        loadings = np.hstack([population.matvec(shifts[:p]) + effects @ shifts[p:], tail.toarray()])
        in_space = self._structure.in_space
        return loadings, (
            (c.core, in_space(c.theta, population, effects)) for c in self._components
        )

    def _within(self, views: Iterator[tuple[Core, Design]]) -> Array:
        return np.transpose([core.variance(view) for core, view in views])

    def _total(self, loadings: Array, within: Array) -> Array:
        between = loadings @ self._root
        return np.maximum(within @ self._average, 0.0) + np.einsum("kf,kf->k", between, between)

    def variance(self, functionals: Design) -> Array:
        loadings, views = self._parts(functionals)
        return self._total(loadings, self._within(views))

    def covariance(self, functionals: Design) -> Array:
        loadings, views = self._parts(functionals)
        between = loadings @ self._root
        total = between @ between.T
        for share, (core, view) in zip(self._average, views, strict=True):
            total += share * core.covariance(view)
        return total

    @cached_property
    def _sketch(self) -> tuple[Array, Array]:
        """The features and the interpolation at a few equally weighted points."""
        order = np.argsort(self._thetas[0])
        points = order[resampled(self._weights[order], 64)]
        return self._features[:, points], self._between[:, points]

    def _is_normal(self, loadings: Array, within: Array, total: Array) -> Array:
        """Whether mixing leaves each marginal normal, judged generously on a few points."""
        features, between = self._sketch
        plain = np.empty(len(total), dtype=bool)
        for k in spans(len(total), CACHED_BLOCK // between.shape[1]):
            centres = loadings[k] @ features / np.sqrt(total[k, None])
            excess = within[k] @ (between - self._average[:, None]) / total[k, None]
            squares = centres * centres
            skewness = np.abs(3 * (centres * excess).mean(axis=1)) + squares.mean(axis=1) ** 1.5 / 2
            kurtosis = 6 * (excess * excess).mean(axis=1)
            plain[k] = (skewness < _NO_SKEW) & (kurtosis < _NO_KURTOSIS)
        return plain

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        loadings, views = self._parts(functionals)
        within = self._within(views)
        total = np.maximum(self._total(loadings, within) + noise, 1e-300)
        plain = self._is_normal(loadings, within, total)
        yield from normal_batches(np.flatnonzero(plain), means, total)
        mixed = np.flatnonzero(~plain)
        for span in spans(len(mixed), CACHED_BLOCK // len(self._weights)):
            k = mixed[span]
            # Far out, the interpolation of a variance that vanishes with θ can cross zero.
            floor = 1e-3 * within[k].min(axis=1, keepdims=True) + 1e-300
            variances = np.maximum(within[k] @ self._between, floor)
            variances *= ((within[k] @ self._average).clip(0) / (variances @ self._weights))[
                :, None
            ]
            weights, centres, variances = _binned(
                loadings[k] @ self._features, variances + noise, self._weights
            )
            yield k, Mixtures(weights, centres + means[k, None], variances)

    def _points(self, size: int, rng: np.random.Generator) -> Array:
        return rng.permutation(resampled(self._weights, size, rng.random()))

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """The mean is interpolated, and the deviation from it is the nearest component's."""
        structure, points = self._structure, self._points(size, rng)
        step = max(16, LARGE_BLOCK // max(self._unknowns.size, len(structure.likelihood)))
        for span in track(spans(size, step), "draws", -(-size // step)):
            at = points[span]
            block = self._means @ self._between[:, at]
            for nearest in np.unique(self._nearest[at]):
                (theta, core, state), own = self._components[nearest], self._nearest[at] == nearest
                noise = core.draw(np.zeros((len(state), own.sum())), rng)
                block[:, own] += structure.scaled(theta, noise)
            for term, roots in enumerate(structure.roots(self._thetas[:, at])):
                fresh = rng.standard_normal(roots.shape[:2])
                block[structure.positions(term)[-1]] = np.einsum("sab,sb->as", roots, fresh)
            yield np.vstack([block, self._tail[:, at]])

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        if functionals.shape[0] > min(_FEW, self._unknowns.gaussian // 2):
            return super().draws_of(functionals, size, rng)
        (loadings, views), at = self._parts(functionals), self._points(size, rng)
        draws = loadings @ self._features[:, at] + functionals.matvec(self.mean)[:, None]
        for nearest, (core, view) in enumerate(views):
            if count := np.count_nonzero(own := self._nearest[at] == nearest):
                covariance = core.covariance(view)
                sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
                root = sd[:, None] * symmetric_root(
                    covariance / np.maximum(np.outer(sd, sd), 1e-300)
                )
                draws[:, own] += root @ rng.standard_normal((len(draws), count))
        return draws


def _binned(centres: Array, variances: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each row's normals, merged where they are alike: the weight, mean and variance of each."""
    k, size = len(centres), _CENTRES * _WIDTHS
    scores = centres / np.sqrt(np.maximum(centres**2 @ weights, 1e-300))[:, None]
    # Bins of half an sd in the middle, widening toward the tails.
    cells = (_CENTRES / 2 + 1.4 * _CENTRES / 4 * np.arcsinh(scores / 2)).clip(0, _CENTRES - 1)
    ratios = np.log2(variances / (variances @ weights)[:, None])
    widths = (ratios + _WIDTHS / 2).clip(0, _WIDTHS - 1)
    bins = _WIDTHS * cells.astype(np.intp) + widths.astype(np.intp) + size * np.arange(k)[:, None]
    mass, first, second = (
        np.bincount(bins.ravel(), (part * weights).ravel(), k * size).reshape(k, size)
        for part in (np.ones_like(centres), centres, variances + centres**2)
    )
    used = mass.any(axis=0)
    mass, first, second = mass[:, used], first[:, used], second[:, used]
    mean = first / np.maximum(mass, 1e-300)
    return mass, mean, np.maximum(second / np.maximum(mass, 1e-300) - mean**2, 0.0)
