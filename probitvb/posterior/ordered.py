"""The likelihood of an ordered outcome: the latent lies between two neighbouring cutpoints.

In standard units, and mirrored where need be so that a + b ≤ 0, the latent Z lies in (a, b). That
is Z < b less Z < a: a mixture of two one-sided truncations with weights 1/(1 − ρ) and −ρ/(1 − ρ),
for ρ = Φ(a)/Φ(b). Their moments are accurate in the far tails, and so are the mixture's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .._typing import Array, Selection
from . import truncated
from .likelihood import Likelihood, along_rows
from .truncated import Moments

_NO_BOUND = 12.0  # a bound this much further out than the other leaves ρ below 1e-31
_NARROWEST = 1e-5  # in sds: the variance of a narrower interval would be lost to rounding


class _Halves(NamedTuple):
    signs: Array  # −1 where the interval was mirrored
    near: Moments  # of b − Z, given Z < b
    far: Moments  # of a − Z, given Z < a
    odds: Array  # ρ/(1 − ρ)

    def mixed(self, near: Array, far: Array) -> Array:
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
        edges = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        return edges[self.categories], edges[self.categories + 1]

    def _mirrored(self, mean: Array, spread: Array | float) -> tuple[Array, Array, Array]:
        """The signs, a and b."""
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
        below = log_ndtr(b)
        return below + np.log(-np.expm1(log_ndtr(a) - below))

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
        below = log_ndtr(b)
        rho = np.exp(log_ndtr(a) - below)
        z = ndtri_exp(below + np.log(rho + uniform * (1 - rho)))
        return mean + signs * np.clip(z, a, b)

    def bound_slopes(self, mean: Array, spread: Array | float = 1.0) -> tuple[Array, Array]:
        """The derivatives of `log_mass` in each row's lower bound, and in its upper one."""
        signs, near, far, odds = self._halves(*self._mirrored(mean, spread))
        by_b, by_a = (1 + odds) * near.ratio / spread, -odds * far.ratio / spread
        return np.where(signs > 0, by_a, -by_b), np.where(signs > 0, by_b, -by_a)

    def cut_slopes(self, mean: Array, spread: Array | float = 1.0) -> Array:
        """The derivative of the whole log likelihood in each cutpoint; `mean` is (n,)."""
        lower, upper = (
            np.bincount(self.categories, self.weighted(slopes), len(self.cuts) + 1)
            for slopes in self.bound_slopes(mean, spread)
        )
        return lower[1:] + upper[:-1]
