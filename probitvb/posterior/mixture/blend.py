"""Mixtures over many points, merged to a few components, each of which may be skewed."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ..._typing import Array
from ..distributions import Distributions, Mixtures, Normals

_CENTRES, _WIDTHS = 16, 5  # bins by a component's mean, and by its variance


def _binned(centres: Array, variances: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each row's components, merged where they are alike: the weight, mean and variance of each."""
    k, size = len(centres), _CENTRES * _WIDTHS
    scores = centres / np.sqrt(np.maximum(centres**2 @ weights, 1e-300))[:, None]
    # Bins of a third of an sd in the middle, and wider ones toward the tails.
    cells = (_CENTRES * (0.5 + 0.35 * np.arcsinh(scores / 2))).clip(0, _CENTRES - 1)
    widths = (np.log2(variances / (variances @ weights)[:, None]) + 2).clip(0, _WIDTHS - 1)
    bins = _WIDTHS * cells.astype(np.intp) + widths.astype(np.intp) + size * np.arange(k)[:, None]
    mass, first, second = (
        np.bincount(bins.ravel(), (part * weights).ravel(), k * size).reshape(k, size)
        for part in (np.ones_like(centres), centres, variances + centres**2)
    )
    used = mass.any(axis=0)
    mass, first, second = mass[:, used], first[:, used], second[:, used]
    mean = first / np.maximum(mass, 1e-300)
    return mass, mean, np.maximum(second / np.maximum(mass, 1e-300) - mean**2, 0.0)


class Blend(Mixtures):
    """Mixtures whose components all have the shape of `inner`, with a row for each mixture."""

    def __init__(
        self, weights: Array, centres: Array, variances: Array, inner: Distributions
    ) -> None:
        super().__init__(weights, centres, variances)
        self._inner = inner

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        scores, inner = self._scores(y), self._inner
        x = inner.mean + inner.sd * scores.reshape(len(scores), -1)
        below, above = (part.reshape(scores.shape) for part in inner.log_tails(x))
        density = (inner.logpdf(x) + np.log(inner.sd)).reshape(scores.shape) - np.log(self._sds)[
            :, None
        ]
        with np.errstate(divide="ignore"):
            weights = np.log(self._weights)[:, None]
        below, above, density = (
            logsumexp(part + weights, axis=2) for part in (below, above, density)
        )
        return np.minimum(below, 0.0), np.minimum(above, 0.0), density

    def _cdf(self, y: Array) -> Array:
        return Distributions._cdf(self, y)  # noqa: SLF001

    def rvs(self, count: int, rng: np.random.Generator) -> Array:
        chosen, inner = rng.choice(self._weights.shape[1], count, p=self._weights[0]), self._inner
        standard = (inner.rvs(count, rng) - inner.mean[0]) / inner.sd[0]
        return self.mean[0] + self.sd[0] * (
            self._centres[0, chosen] + self._sds[0, chosen] * standard
        )

    def shape(self) -> tuple[Array, Array]:
        (skewness, kurtosis), (third, fourth) = super().shape(), self._inner.shape()
        cubes = self._weights * self._sds**3
        kurtosis = kurtosis + 4 * third * (cubes * self._centres).sum(axis=1)
        return skewness + third * cubes.sum(axis=1), kurtosis + fourth * (cubes * self._sds).sum(
            axis=1
        )


def blended(
    means: Array, centres: Array, variances: Array, weights: Array, inner: Distributions
) -> Distributions:
    """From (k, points) components about `means`, and the points' weights."""
    weights, centres, variances = _binned(centres, variances, weights)
    parts = weights, centres + means[:, None], variances
    return Mixtures(*parts) if isinstance(inner, Normals) else Blend(*parts, inner)
