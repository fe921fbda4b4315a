"""The likelihood: each row says that a normal latent lies between two bounds, `counts` times.

Binary outcomes, counts, frequency weights and ordered outcomes are all of that form. Every method
takes the latent's `mean` and `spread` (its sd), with one row of the likelihood to each entry of
their first axis, and answers for one observation of each row.

The likelihood of an ordered outcome: the latent lies between two neighbouring cutpoints.

In standard units, and mirrored where need be so that a + b ≤ 0, the latent Z lies in (a, b). That
is Z < b less Z < a: a mixture of two one-sided truncations with weights 1/(1 − ρ) and −ρ/(1 − ρ),
for ρ = Φ(a)/Φ(b). Their moments are accurate in the far tails, and so are the mixture's.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtri_exp

from ..utils.normal import log_cdf, log_cdf_and_mills, mills
from ..utils.types import Array, Selection
from . import truncated
from .truncated import Moments


def along_rows(values: Array, like: Array) -> Array:
    """One value for each row, shaped to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


class Likelihood(ABC):
    """Πᵢ P(lowerᵢ < zᵢ < upperᵢ)^countsᵢ, for zᵢ ~ N(linear predictor, 1)."""

    counts: Array | None  # positive; None if each row is one observation
    categories: Array  # each row's outcome, numbered from the lowest
    cuts: Array  # the bounds between them

    @abstractmethod
    def __len__(self) -> int:
        """The number of rows."""

    @abstractmethod
    def take(self, rows: Selection) -> Likelihood:
        """The likelihood of some rows."""

    @abstractmethod
    def log_mass(self, mean: Array, spread: Array | float = 1.0) -> Array:
        """The log probability that the latent lies between its bounds."""

    @abstractmethod
    def moments(self, mean: Array, spread: Array | float = 1.0) -> Moments:
        """The moments of z/spread between the bounds.

        In mean/spread, `ratio` is the slope of `log_mass` and `shrink` is minus its curvature.
        """

    @abstractmethod
    def third(self, mean: Array, spread: Array | float = 1.0) -> Array:
        """The third cumulant of z/spread between the bounds: `log_mass`'s third derivative."""

    @abstractmethod
    def draw(self, mean: Array, uniform: Array) -> Array:
        """The latent of unit spread between its bounds, from uniforms in (0, 1]."""

    def log_mass_and_ratio(self, mean: Array, spread: Array | float = 1.0) -> tuple[Array, Array]:
        """`log_mass` and `moments().ratio`, for less than the price of both where that can be."""
        return self.log_mass(mean, spread), self.moments(mean, spread).ratio

    def slope(self, mean: Array) -> Array:
        """The derivative of `log_mass` at unit spread."""
        return self.moments(mean).ratio

    @cached_property
    def size(self) -> float:
        """The number of observations."""
        return len(self) if self.counts is None else float(self.counts.sum())

    def each_count(self) -> Array:
        """`counts`, written out even where all are 1."""
        return np.ones(len(self)) if self.counts is None else self.counts

    def weighted(self, values: Array) -> Array:
        """Values for one observation of each row, times the row's count."""
        return values if self.counts is None else along_rows(self.counts, values) * values

    def total(self, values: Array) -> Array:
        """The sum over all observations."""
        return self.weighted(values).sum(axis=0)

    def draw_sums(self, mean: Array, rng: np.random.Generator) -> Array:
        """For each row, the sum of its latents; `mean` is (n, draws).

        A sum of several is a shifted gamma with the same first three cumulants.
        """
        sums = self.draw(mean, 1 - rng.random(mean.shape))
        if self.counts is not None and len(rows := np.flatnonzero(self.counts != 1)):
            several, at = self.take(rows), mean[rows]
            moments = several.moments(at)
            first, second, third = map(
                several.weighted, (moments.mean, moments.variance, several.third(at))
            )
            shape = 4 / np.maximum(third**2 / second**3, 1e-12)
            standard = (rng.standard_gamma(shape) - shape) / np.sqrt(shape)
            sums[rows] = first + np.copysign(np.sqrt(second), third) * standard
        return sums


@dataclass(frozen=True, eq=False)
class Binary(Likelihood):
    """A binary outcome: the latent is above zero where the sign is 1, and below where it is −1."""

    signs: Array
    counts: Array | None = None
    cuts = np.zeros(1)

    def __len__(self) -> int:
        return len(self.signs)

    @cached_property
    def categories(self) -> Array:  # type: ignore[override]
        return (self.signs > 0).astype(np.intp)

    def take(self, rows: Selection) -> Binary:
        return Binary(self.signs[rows], None if self.counts is None else self.counts[rows])

    def _folded(self, mean: Array, spread: Array | float) -> tuple[Array, Array]:
        """The signs, and the mean of a unit latent that is above zero."""
        signs = along_rows(self.signs, mean)
        folded = signs * mean
        return signs, folded if isinstance(spread, float) and spread == 1 else folded / spread

    def log_mass(self, mean: Array, spread: Array | float = 1.0) -> Array:
        return log_cdf(self._folded(mean, spread)[1])

    def moments(self, mean: Array, spread: Array | float = 1.0) -> Moments:
        signs, x = self._folded(mean, spread)
        folded = truncated.moments(x)
        for odd in folded.ratio, folded.mean:
            odd *= signs
        return folded

    def log_mass_and_ratio(self, mean: Array, spread: Array | float = 1.0) -> tuple[Array, Array]:
        signs, x = self._folded(mean, spread)
        log_mass, ratio = log_cdf_and_mills(x)
        return log_mass, signs * ratio

    def slope(self, mean: Array) -> Array:
        signs, x = self._folded(mean, 1.0)
        return signs * mills(x)

    def third(self, mean: Array, spread: Array | float = 1.0) -> Array:
        signs, x = self._folded(mean, spread)
        return signs * truncated.cumulants(x, 3)[1]

    def draw(self, mean: Array, uniform: Array) -> Array:
        signs, x = self._folded(mean, 1.0)
        return signs * truncated.draw(x, uniform)

    def mean_of_row(self, row: int, mean: float) -> float:
        """`moments(mean).mean` of one row, for algorithms that take the rows in turn."""
        sign = self.signs[row]
        return mean + sign * math.sqrt(2 / math.pi) / erfcx(-sign * mean / math.sqrt(2))

    def draw_of_row(self, row: int, mean: Array, uniform: Array) -> Array:
        """`draw` of one row, for several chains."""
        if self.signs[row] > 0:
            return truncated.draw(mean, uniform)
        return -truncated.draw(-mean, uniform)


_NO_BOUND = 12.0  # a bound this much further out than the other leaves ρ below 1e-31
_NARROWEST = 1e-5  # in sds: the variance of a narrower interval would be lost to rounding


class _Halves(NamedTuple):
    """An interval as the difference of two one-sided truncations."""

    signs: Array  # −1 where the interval was mirrored
    near: Moments  # of b − Z, given Z < b
    far: Moments  # of a − Z, given Z < a
    odds: Array  # ρ/(1 − ρ)

    def mixed(self, near: Array, far: Array) -> Array:
        """A moment of the interval, from that moment of each truncation."""
        return near + self.odds * (near - far)


@dataclass(frozen=True, eq=False)
class Ordered(Likelihood):
    """Category k lies between `cuts[k − 1]` and `cuts[k]`; the first and the last are open."""

    categories: Array
    cuts: Array
    counts: Array | None = None

    def __len__(self) -> int:
        return len(self.categories)

    def take(self, rows: Selection) -> Ordered:
        counts = None if self.counts is None else self.counts[rows]
        return Ordered(self.categories[rows], self.cuts, counts)

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """Each row's lower and upper cutpoint."""
        edges = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        return edges[self.categories], edges[self.categories + 1]

    def _mirrored(self, mean: Array, spread: Array | float) -> tuple[Array, Array, Array]:
        """The signs that mirror each interval, and its ends a and b, widened if too close."""
        lower, upper = ((along_rows(bound, mean) - mean) / spread for bound in self._bounds)
        b = np.minimum(upper, -lower)
        a = np.clip(np.minimum(lower, -upper), -np.abs(b) - _NO_BOUND, b - _NARROWEST)
        return np.where(b == upper, 1.0, -1.0), a, b

    def _halves(self, signs: Array, a: Array, b: Array) -> _Halves:
        near, far = truncated.moments(b), truncated.moments(a)
        rho = np.exp(np.maximum((b - a) * (b + a) / 2, -500)) * near.ratio / far.ratio
        return _Halves(signs, near, far, rho / (1 - rho))

    def log_mass(self, mean: Array, spread: Array | float = 1.0) -> Array:
        _, a, b = self._mirrored(mean, spread)
        below = log_cdf(b)
        logs = below + np.log(-np.expm1(log_cdf(a) - below))
        if np.diff(self.cuts).min(initial=np.inf) > _NARROWEST * np.max(spread, initial=0.0):
            return logs
        # The density is all but constant over so narrow an interval, so its mass is in proportion.
        widths = along_rows(self._bounds[1] - self._bounds[0], mean) / spread
        return logs + np.log(np.clip(widths / _NARROWEST, 1e-300, 1.0))

    def moments(self, mean: Array, spread: Array | float = 1.0) -> Moments:
        halves = self._halves(*self._mirrored(mean, spread))
        signs, near, far, odds = halves
        ratio = -signs * halves.mixed(near.ratio, far.ratio)
        apart = odds * (1 + odds) * (far.ratio - near.ratio) ** 2
        shrink = np.clip(halves.mixed(near.shrink, far.shrink) + apart, 0.0, 1.0)
        variance = np.clip(halves.mixed(near.variance, far.variance) - apart, 1e-12, 1.0)
        return Moments(ratio, mean / spread + ratio, shrink, variance)

    def third(self, mean: Array, spread: Array | float = 1.0) -> Array:
        signs, a, b = self._mirrored(mean, spread)
        halves = self._halves(signs, a, b)
        _, near, far, odds = halves
        gap = far.ratio - near.ratio
        between = 3 * (near.variance - far.variance) - (1 + 2 * odds) * gap**2
        within = halves.mixed(truncated.cumulants(b, 3)[1], truncated.cumulants(a, 3)[1])
        # In a narrow interval these terms cancel. The truth is below the cube of its half width.
        most = np.minimum(b - a, 4.0) ** 3 / 8
        return -signs * np.clip(within + odds * (1 + odds) * gap * between, -most, most)

    def draw(self, mean: Array, uniform: Array) -> Array:
        signs, a, b = self._mirrored(mean, 1.0)
        below = log_cdf(b)
        rho = np.exp(log_cdf(a) - below)
        z = ndtri_exp(below + np.log(rho + uniform * (1 - rho)))
        return mean + signs * np.clip(z, a, b)

    def bound_slopes(self, mean: Array, spread: Array | float = 1.0) -> tuple[Array, Array]:
        """The derivatives of `log_mass` in each row's lower bound, and in its upper one."""
        signs, near, far, odds = self._halves(*self._mirrored(mean, spread))
        by_b, by_a = (1 + odds) * near.ratio / spread, -odds * far.ratio / spread
        # Where the interval was widened, the slope in one bound is still about ±1/width.
        widths = np.maximum(along_rows(self._bounds[1] - self._bounds[0], mean), 1e-300)
        steeper = np.maximum(1 / widths - 1 / (_NARROWEST * spread), 0.0)
        by_b, by_a = by_b + steeper, by_a - steeper
        return np.where(signs > 0, by_a, -by_b), np.where(signs > 0, by_b, -by_a)

    def cut_slopes(self, mean: Array, spread: Array | float = 1.0) -> Array:
        """The derivative of the whole log likelihood in each cutpoint; `mean` is (n,)."""
        lower, upper = (
            np.bincount(self.categories, self.weighted(slopes), len(self.cuts) + 1)
            for slopes in self.bound_slopes(mean, spread)
        )
        return lower[1:] + upper[:-1]
