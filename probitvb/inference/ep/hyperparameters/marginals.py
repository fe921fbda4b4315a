"""The marginal of a functional under a mixture over θ.

Each of thousands of points θ gives it a mean and a variance. Points that agree in both are merged,
which leaves a few dozen components. All of them have the shape that it has at the central node.
"""

from __future__ import annotations

import numpy as np

from ....utils.types import Array
from ...distributions import Distributions, Mixtures, Normals, merged

_CENTRES, _WIDTHS = 16, 5  # bins by a component's mean, and by its variance


def _binned(centres: Array, variances: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each row's components, merged where they are alike: the weight, mean and variance of each."""
    scores = centres / np.sqrt(np.maximum(centres**2 @ weights, 1e-300))[:, None]
    # Bins of a third of an sd in the middle, and wider ones toward the tails.
    cells = (_CENTRES * (0.5 + 0.35 * np.arcsinh(scores / 2))).clip(0, _CENTRES - 1)
    widths = (np.log2(variances / (variances @ weights)[:, None]) + 2).clip(0, _WIDTHS - 1)
    bins = _WIDTHS * cells.astype(np.intp) + widths.astype(np.intp)
    mass, means, spreads = merged(
        bins, _CENTRES * _WIDTHS, centres, variances + centres**2, weights
    )
    used = mass.any(axis=0)
    return mass[:, used], means[:, used], spreads[:, used]


class SkewedMixtures(Mixtures):
    """Mixtures whose components all have the shape of `inner`, with a row for each mixture."""

    def __init__(
        self, weights: Array, centres: Array, variances: Array, inner: Distributions
    ) -> None:
        super().__init__(weights, centres, variances)
        self._inner = inner

    def _component_parts(self, scores: Array) -> tuple[Array, ...]:
        inner = self._inner
        x = inner.mean + inner.sd * scores.reshape(len(scores), -1)
        parts = *inner.log_tails(x), inner.logpdf(x) + np.log(inner.sd)
        return tuple(part.reshape(scores.shape) for part in parts)

    def _component_cdf(self, scores: Array) -> Array:
        return np.exp(self._component_parts(scores)[0])

    def _component_draws(self, count: int, rng: np.random.Generator) -> Array:
        return (self._inner.rvs(count, rng) - self._inner.mean[0]) / self._inner.sd[0]

    def shape(self) -> tuple[Array, Array]:
        (skewness, kurtosis), (third, fourth) = super().shape(), self._inner.shape()
        cubes = self._weights * self._sds**3
        kurtosis = kurtosis + 4 * third * (cubes * self._centres).sum(axis=1)
        kurtosis += fourth * (cubes * self._sds).sum(axis=1)
        return skewness + third * cubes.sum(axis=1), kurtosis


def mixed_marginals(
    means: Array, centres: Array, variances: Array, weights: Array, inner: Distributions
) -> Distributions:
    """k marginals, from their (k, points) components about `means` and their `inner` shapes."""
    weights, centres, variances = _binned(centres, variances, weights)
    parts = weights, centres + means[:, None], variances
    return Mixtures(*parts) if isinstance(inner, Normals) else SkewedMixtures(*parts, inner)
