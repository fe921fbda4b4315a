"""Batches of one-dimensional distributions. Arguments and results have shape (k, m)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from .._typing import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def find_root(
    function: Callable[[Array], tuple[Array, Array]], start: Array, low: Array, high: Array
) -> Array:
    """Zeros of increasing functions that give value and slope: Newton, bisecting if it strays."""
    x = np.clip(start, low, high)
    for iteration in range(200):
        value, slope = function(x)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        with np.errstate(all="ignore"):
            proposal = x - value / slope
        settled = np.abs(proposal - x) <= 1e-7 * (1 + np.abs(x))
        # Late on, every other step bisects, since Newton can cycle inside the bracket.
        trusted = (proposal > low) & (proposal < high) & (iteration < 12 or iteration % 2 == 0)
        x = np.where(settled | trusted, proposal, (low + high) / 2)
        if np.all(settled | (high - low <= 1e-9 * (1 + np.abs(x)))):
            break
    return x


@cache
def _legendre() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(16)
    return (nodes + 1) / 2, weights / 2


class Marginals(ABC):
    """k distributions, each described after subtracting its `mean` and dividing by its `sd`."""

    def __init__(self, mean: Array, sd: Array) -> None:
        self.mean, self.sd = mean[:, None], np.maximum(sd, 1e-150)[:, None]

    @abstractmethod
    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        """Logs of the cdf, the survival function and the density, at standardized values."""

    @abstractmethod
    def shape(self) -> tuple[Array, Array]:
        """Skewness and excess kurtosis, each (k,)."""

    def _cdf(self, y: Array) -> Array:
        """The cdf at standardized values, where only its absolute error matters."""
        return np.exp(self._log_parts(y)[0])

    def _standard(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip((x - self.mean) / self.sd, -1e100, 1e100)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """log P(X ≤ x) and log P(X > x)."""
        return self._log_parts(self._standard(x))[:2]

    def log_signs(self) -> Array:
        """log P(X < 0) and log P(X > 0), as (k, 2)."""
        return np.hstack(self.log_tails(np.zeros((1, 1))))

    def logpdf(self, x: Array) -> Array:
        return self._log_parts(self._standard(x))[2] - np.log(self.sd)

    def ppf(self, q: Array) -> Array:
        """Quantiles at probabilities strictly between 0 and 1."""
        target = np.broadcast_to(ndtri(q), (len(self.mean), q.shape[-1]))

        def gap(y: Array) -> tuple[Array, Array]:
            # On the probit scale the cdf is nearly a straight line, tails included.
            below, above, density = self._log_parts(y)
            score = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
            with np.errstate(over="ignore", invalid="ignore"):
                return score - target, np.exp(density + score**2 / 2 + LOG_ROOT_2PI)

        start = target + self.shape()[0][:, None].clip(-1, 1) * (target**2 - 1) / 6
        # No tail here is heavier than an exponential's, whose quantile is about target²/2.
        reach = 100 + target**2
        return self.mean + self.sd * find_root(gap, start, -reach, reach)

    def probit_sd(self) -> Array:
        """The sd of Φ(X), (k,): its moments about Φ(E X) by parts, with Gauss–Legendre rules."""
        nodes, weights = _legendre()
        pivot = np.clip(self.mean, -8, 8)
        first = second = np.zeros(len(pivot))
        for side in (-1, 1):
            width = np.clip(self.mean + side * 9 * self.sd, -8, 8) - pivot
            edges = [pivot, pivot + width / 3, pivot + width]
            for start, stop in zip(edges, edges[1:], strict=False):
                x = start + (stop - start) * nodes
                below = self._cdf(self._standard(x))
                beyond = below if side < 0 else 1 - below
                mass = (stop - start) * weights * beyond * np.exp(-(x**2) / 2 - LOG_ROOT_2PI)
                first = first + mass.sum(axis=1)
                second = second + 2 * (mass * (ndtr(x) - ndtr(pivot))).sum(axis=1)
        return np.sqrt(np.maximum(second - first**2, 0.0))


class Normals(Marginals):
    """Normal distributions."""

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        return log_ndtr(y), log_ndtr(-y), -(y**2) / 2 - LOG_ROOT_2PI

    def _cdf(self, y: Array) -> Array:
        return ndtr(y)

    def shape(self) -> tuple[Array, Array]:
        return np.zeros(len(self.mean)), np.zeros(len(self.mean))

    def ppf(self, q: Array) -> Array:
        return self.mean + self.sd * ndtri(q)


def _mixture_shape(weights: Array, centres: Array, variances: Array) -> tuple[Array, Array]:
    """Skewness and excess kurtosis of normal mixtures that have mean 0 and variance 1."""
    third = centres**3 + 3 * centres * variances
    fourth = centres**4 + 6 * centres**2 * variances + 3 * variances**2
    return (weights * third).sum(axis=1), (weights * fourth).sum(axis=1) - 3


class Mixtures(Marginals):
    """Mixtures of normals, from (k, components) arrays of weights, centres and variances."""

    def __init__(self, weights: Array, centres: Array, variances: Array) -> None:
        mean = (weights * centres).sum(axis=1)
        centres = centres - mean[:, None]
        super().__init__(mean, np.sqrt((weights * (variances + centres**2)).sum(axis=1)))
        self._weights, self._centres = weights, centres / self.sd
        self._sds = np.maximum(np.sqrt(variances) / self.sd, 1e-12)

    def _scores(self, y: Array) -> Array:
        return (y[:, :, None] - self._centres[:, None]) / self._sds[:, None]

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        scores = self._scores(y)
        with np.errstate(divide="ignore"):
            weights = np.log(self._weights)[:, None]
        density = -(scores**2) / 2 - LOG_ROOT_2PI - np.log(self._sds)[:, None]
        below, above, density = (
            logsumexp(part + weights, axis=2)
            for part in (log_ndtr(scores), log_ndtr(-scores), density)
        )
        return np.minimum(below, 0.0), np.minimum(above, 0.0), density

    def _cdf(self, y: Array) -> Array:
        return np.einsum("kmc,kc->km", ndtr(self._scores(y)), self._weights)

    def shape(self) -> tuple[Array, Array]:
        return _mixture_shape(self._weights, self._centres, self._sds**2)


class Spiked(Marginals):
    """Exactly zero, or with probability `included` a normal; the density is the normal part's."""

    def __init__(self, mean: Array, sd: Array, included: Array) -> None:
        super().__init__(mean, sd)
        self._included = np.clip(included, 1e-300, 1.0)[:, None]
        centre = self.mean / self._included
        variance = (self.sd**2 + self.mean**2) / self._included - centre**2
        self._slab = Normals(centre[:, 0], np.sqrt(np.maximum(variance, 1e-12 * self.sd**2))[:, 0])

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        x = self.mean + self.sd * y
        return *self.log_tails(x), self.logpdf(x) + np.log(self.sd)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = (part + np.log(self._included) for part in self._slab.log_tails(x))
        with np.errstate(divide="ignore"):
            spike = np.log1p(-self._included)
        return (
            np.where(x >= 0, np.logaddexp(below, spike), below),
            np.where(x < 0, np.logaddexp(above, spike), above),
        )

    def log_signs(self) -> Array:
        return self._slab.log_signs() + np.log(self._included)

    def logpdf(self, x: Array) -> Array:
        return self._slab.logpdf(x) + np.log(self._included)

    def ppf(self, q: Array) -> Array:
        slab = self._slab
        lower = slab.mean + slab.sd * ndtri(np.minimum(q / self._included, 1.0))
        upper = slab.mean - slab.sd * ndtri(np.minimum((1 - q) / self._included, 1.0))
        return np.where(lower < 0, lower, np.where(upper > 0, upper, 0.0))

    def shape(self) -> tuple[Array, Array]:
        zero = np.zeros_like(self.mean)
        return _mixture_shape(
            np.hstack([1 - self._included, self._included]),
            np.hstack([-self.mean, self._slab.mean - self.mean]) / self.sd,
            np.hstack([zero, (self._slab.sd / self.sd) ** 2]),
        )
