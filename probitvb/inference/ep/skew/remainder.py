"""What EP leaves out: the ratio of each likelihood term to its site.

The exact posterior is EP's Gaussian times Πᵢ εᵢ(gᵢ)^countsᵢ, where gᵢ is row i's linear predictor
less its mean under the Gaussian, and

    log εᵢ(g) = log P(yᵢ | centreᵢ + g) + τᵢg²/2 − αᵢg.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....linalg.core import Core, LinearSolve
from ....utils.types import Array
from ...likelihoods import Likelihood, along_rows
from ...truncated import Moments

_TIGHT = 0.01  # a variance of g over which any likelihood term is all but Gaussian
FRACTION_NODES = 15  # of Gauss–Hermite: enough for an sd of g up to about 3, and rough beyond
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(FRACTION_NODES)
_LEAST_KEPT = 0.1  # of g's variance under a tilt; a rough quadrature could leave none


class Skewness(NamedTuple):
    """To first order a functional's skewness is a sum, with a term for each row."""

    net: Array  # that sum
    gross: Array  # the sum of their sizes, in which skewness to opposite sides does not cancel
    unexplained: Array  # the same, each term times the share of g's variance that is left given it

    def take(self, chosen: Array) -> Skewness:
        return Skewness(*(part[chosen] for part in self))


class Tilt(NamedTuple):
    """What one observation of each row makes of a normal distribution of its g."""

    log_mean: Array  # log E ε
    precision: Array  # τ and α of the site that EP would put in place of the present one
    pull: Array
    slope: Array  # of `log_mean`, in the mean of g
    curvature: Array  # minus its second derivative


class Cavity(NamedTuple):
    """g ~ N(mean, variance) with a `share` of one observation's site divided out; rows first."""

    likelihood: Likelihood
    precision: Array  # τ
    stretch: Array  # of the variance, by that division
    variance: Array  # of g, after it
    at: Array  # the mean of the latent
    spread: Array  # and its sd
    log_scale: Array  # log E ε, less the log probability of the row's outcome
    lean: Array  # its slope in the mean of g

    @classmethod
    def of(
        cls, likelihood: Likelihood, terms: Iterable[Array], mean: Array, variance: Array
    ) -> Cavity:
        """`terms` are each row's share, centre, τ and α, shaped to broadcast against `mean`."""
        share, centre, precision, pull = terms
        stretch = 1 / np.maximum(1 - share * precision * variance, 1e-12)
        push, rise = pull * stretch, mean * (precision * stretch)
        moved, widened = variance * share * push, variance * stretch
        log_scale = mean * (rise / 2 - push) + (moved * pull + np.log(stretch) / share) / 2
        at, spread = mean * stretch + (centre - moved), np.sqrt(1 + widened)
        return cls(likelihood, precision, stretch, widened, at, spread, log_scale, rise - push)

    def log_mean(self) -> tuple[Array, Array]:
        """log E ε, and its slope in the mean of g."""
        log_mass, ratio = self.likelihood.log_mass_and_ratio(self.at, self.spread)
        return log_mass + self.log_scale, self.slope(ratio)

    def moments(self) -> Moments:
        return self.likelihood.moments(self.at, self.spread)

    def slope(self, ratio: Array) -> Array:
        """The slope of log E ε, from the `moments`' ratio."""
        return ratio * (self.stretch / self.spread) + self.lean

    def curvature(self, shrink: Array) -> Array:
        """Minus the second derivative of log E ε, from the `moments`' shrink."""
        return self.stretch * (self.stretch * shrink / self.spread**2 - self.precision)


@dataclass(frozen=True, eq=False)
class Remainder:
    """The ratio ε of each row's likelihood term to its site. A row has `counts` observations."""

    likelihood: Likelihood  # its own counts are not used
    counts: Array
    share: Array  # of a site that its cavity lacks: 1, or the row's count where that is less
    centre: Array
    variance: Array  # of g
    precision: Array  # τ
    pull: Array  # α
    skew: Array  # g's third cumulant under Gaussian × ε, over its variance cubed

    @classmethod
    def of(cls, core: Core, solved: LinearSolve) -> Remainder:
        """The remainder at a fixed point of EP."""
        likelihood, variance = core.space.likelihood, np.maximum(core.leverage, 0.0)
        ones = np.broadcast_to(1.0, len(likelihood))
        counts = ones if likelihood.counts is None else likelihood.counts
        share = ones if likelihood.counts is None else np.minimum(counts, 1.0)
        centre, pull = core.space.base + solved.predictor, solved.residual / counts
        cavity = variance / core.retained_by_one
        spread = np.sqrt(1 + cavity)
        third = likelihood.third(centre - cavity * share * pull, spread)
        spread *= core.retained_by_one
        third /= spread * spread * spread
        precision = core.weighted(ones) / counts
        return cls(likelihood, counts, share, centre, variance, precision, pull, third)

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def own_skewness(self) -> Array:
        """The size of the skewness that one observation of each row gives its g."""
        return self.share * np.abs(self.skew) * self.variance**1.5

    def take(self, rows: Array, counts: Array) -> Remainder:
        """Some rows, which now stand for `counts` observations."""
        arrays = "share", "centre", "variance", "precision", "pull", "skew"
        taken = {name: getattr(self, name)[rows] for name in arrays}
        return replace(self, likelihood=self.likelihood.take(rows), counts=counts, **taken)

    def skewness(self, along: Array) -> Skewness:
        """The skewness of k standardized functionals, whose covariances with the g are `along`."""
        weights, squares = self.counts * self.skew, along * along
        cubes = squares * along
        net, sizes = cubes @ weights, np.abs(weights)
        gross = np.abs(cubes, out=cubes) @ sizes
        squares *= cubes
        return Skewness(net, gross, gross - squares @ (sizes / np.maximum(self.variance, 1e-300)))

    def missed_by_fractions(self) -> tuple[Array, Array]:
        """The precision and pull that exact moments would add to each row's sites, in all.

        For a count w below 1, EP's sweeps take w times the site of a whole observation. That is
        the site of the term Pʷ only while g has little variance.
        """
        precision, pull = np.zeros((2, len(self)))
        rows = np.flatnonzero((self.share < 1) & (self.variance > _TIGHT))
        fractions = self.take(rows, self.counts[rows])
        exact = fractions.tilt(np.zeros(len(rows)), fractions.variance)
        precision[rows] = fractions.counts * (exact.precision - fractions.precision)
        pull[rows] = fractions.counts * (exact.pull - fractions.pull)
        return precision, pull

    def tilt(self, mean: Array, variance: Array, sites: tuple[Array, Array] | None = None) -> Tilt:
        """What ε makes of g ~ N(mean, variance), with the rows first. `sites` replace τ and α."""
        share, centre = along_rows(self.share, mean), along_rows(self.centre, mean)
        terms = share, centre, *(sites or (self.precision, self.pull))
        cavity = Cavity.of(self.likelihood, terms, mean, variance)
        tilted = cavity.moments()
        force = tilted.ratio / cavity.spread
        proposed = tilted.shrink / (1 + cavity.variance * tilted.variance)
        result = Tilt(
            self.likelihood.log_mass(cavity.at, cavity.spread) + cavity.log_scale,
            proposed,
            force + proposed * (cavity.at - centre + cavity.variance * force),
            cavity.slope(tilted.ratio),
            cavity.curvature(tilted.shrink),
        )
        if len(rows := np.flatnonzero(self.share < 1)):
            arrays = (values[rows] for values in (*terms, mean, variance))
            exact = _of_fractions(self.likelihood.take(rows), *arrays)
            for part, values in zip(result, exact, strict=True):
                part[rows] = values
        return result


def _of_fractions(likelihood: Likelihood, *arrays: Array) -> Tilt:
    """`Remainder.tilt` for shares w below 1, by quadrature: E εʷ has no closed form."""
    share, centre, precision, pull, mean, variance = arrays
    g = mean[..., None] + np.sqrt(variance)[..., None] * _NODES
    tau, alpha, at = precision[..., None], pull[..., None], centre[..., None] + g
    logs = share[..., None] * (likelihood.log_mass(at) + g * (tau * g / 2 - alpha))
    peak = logs.max(axis=-1, keepdims=True)
    weights = np.exp(logs - peak) * (_WEIGHTS / _WEIGHTS.sum())
    mass, tilted = weights.sum(axis=-1), likelihood.moments(at)
    slopes = tilted.ratio + tau * g - alpha
    slope, square, shrink = (
        (weights * values).sum(axis=-1) / mass for values in (slopes, slopes**2, tilted.shrink)
    )
    curvature = shrink - precision - share * (square - slope**2)
    kept = np.maximum(1 - variance * share * curvature, _LEAST_KEPT)
    proposed = np.clip(precision + curvature / kept, 0.0, 1.0)
    natural = pull + slope / kept + mean * (proposed - precision)
    return Tilt((peak[..., 0] + np.log(mass)) / share, proposed, natural, slope, curvature)


def systematic_sample(sizes: Array, most: int) -> tuple[Array, Array]:
    """A systematic sample of `most`, with probability proportional to size; and its weights.

    Units that are too large for that are all taken, with a weight of 1.
    """
    if len(sizes) <= most:
        return np.arange(len(sizes)), np.ones(len(sizes))
    sizes = sizes + 1e-12 * sizes.mean() + 1e-300
    split = np.partition(sizes, -most)
    largest = np.sort(split[-most:])
    # With the j largest taken for sure, the rest have this much size for each place that is left.
    steps = (split[:-most].sum() + np.cumsum(largest)) / np.arange(1, most + 1)
    chances = np.minimum(sizes / steps.min(), 1.0)
    sure = chances == 1
    marks = np.floor(np.cumsum(np.where(sure, 0.0, chances)) + 0.5)
    rows = np.flatnonzero(sure | (np.diff(marks, prepend=0.0) > 0))[:most]
    return rows, 1 / chances[rows]
