"""The distribution of a normal plus a weighted sum of independent truncated normals.

Standardized, the variable is Y = g·N + Σ bᵢ (Tᵢ − E Tᵢ), with Tᵢ ~ N(xᵢ, 1) truncated to be
positive. Its characteristic function φ is a product. Terms with a small bᵢ enter it through their
first six cumulants, and the few large ones exactly. The cdf is Gil-Pelaez's (1951) integral,

    F(y) = ½ − (1/π) ∫₀^∞ Im[exp(−ity) φ(t)] / t dt,

by the midpoint rule, with an absolute error near 1e-8. Where a tail probability is too small for
that, the saddlepoint approximation takes over, whose error is relative.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from ...utils.memory import CACHED_BLOCK, spans
from ...utils.normal import mills
from ...utils.types import Array
from .. import truncated
from ..distributions import LOG_ROOT_2PI, Distributions, Normals, find_root
from ..likelihoods import Binary

_SIGMAS = 6.5  # exp(−6.5²/2) < 1e-9: where a Gaussian tail, in y or in t, is cut off
_NORMAL = 8.0  # from this x on, the truncation is beyond double precision's notice
_TAIL = 1e-6  # smaller tail probabilities go to the saddlepoint approximation
_NO_SKEW = 3e-5  # a skewness that moves no quantile within ±4 sd by 1e-4 sd
_FIRST_NODES, _MOST_NODES = 3 * 2**6, 2**17  # their number is always 3 times a power of 2
_NIL = 1e-14  # a characteristic function that stays below this over an octave has ended


class Latents:
    """The truncated normals Tᵢ, each in `counts` independent copies that share a weight bᵢ."""

    def __init__(self, x: Array, counts: Array | None = None) -> None:
        self.x, self._likelihood = x, Binary(np.ones(len(x)), counts)
        self.counts = self._likelihood.each_count()
        self.cumulants = [self.counts * cumulant for cumulant in truncated.cumulants(x)]

    @cached_property
    def mean(self) -> Array:
        """The mean of one copy of each."""
        return truncated.moments(self.x).mean

    def deviations(self, size: int, rng: np.random.Generator) -> Array:
        """Draw each sum of copies less its mean, as (terms, size)."""
        sums = self._likelihood.draw_sums(np.repeat(self.x[:, None], size, axis=1), rng)
        return sums - (self.counts * self.mean)[:, None]


@dataclass(frozen=True)
class LatentSums:
    """k variables, each a normal plus a weighted sum of the latents, before standardization."""

    mean: Array
    normal_variance: Array  # of the normal part
    normal_third: Array  # the third cumulant of any terms too small to be listed
    weights: Array  # (k, terms)


def split(latents: Latents, sums: LatentSums) -> Iterator[tuple[Array, Distributions]]:
    """Yield the variables' distributions, grouped by how many nodes their inversion needs."""
    squares = sums.weights**2
    variance = np.maximum(sums.normal_variance + squares @ latents.cumulants[0], 1e-300)
    normal = np.where(variance > 1e-300, np.maximum(sums.normal_variance / variance, 1e-14), 1.0)
    # Y is sub-Gaussian with the untruncated variance, and as a log-concave variable it has at
    # most an exponential's tail: nothing lies beyond the smaller of the two reaches.
    reach = np.minimum(_SIGMAS * np.sqrt(normal + squares @ latents.counts / variance), 22.0)
    reach = np.maximum(reach, _SIGMAS)
    needed = np.minimum(_SIGMAS / np.sqrt(normal) * reach / np.pi, _MOST_NODES)
    sizes = (3 * 2 ** np.ceil(np.log2(needed / 3))).astype(int)
    sd = np.sqrt(variance)
    # No truncated normal has a skewness above 2, so the sum's is at most 2·(their share)^1.5.
    plain = 2 * np.abs(1 - normal) ** 1.5 + np.abs(sums.normal_third) / sd / variance < _NO_SKEW
    if plain.any():
        yield np.flatnonzero(plain), Normals(sums.mean[plain], sd[plain])
    for nodes in np.unique(sizes[~plain]):
        members = np.flatnonzero((sizes == nodes) & ~plain)
        for span in spans(len(members), 4 * CACHED_BLOCK // nodes):
            k = members[span]
            weights = sums.weights[k] / sd[k, None]
            third = sums.normal_third[k] / sd[k] / variance[k]
            yield (
                k,
                Skewed(sums.mean[k], sd[k], latents, weights, normal[k], third, reach[k], nodes),
            )


class Skewed(Distributions):
    """The distributions of variables that share a number of nodes, from standardized parts."""

    def __init__(
        self,
        mean: Array,
        sd: Array,
        latents: Latents,
        weights: Array,
        normal: Array,
        third: Array,
        reach: Array,
        nodes: int,
    ) -> None:
        super().__init__(mean, sd)
        self._latents, self._weights, self._normal, self._third = latents, weights, normal, third
        self._reach = reach[:, None]
        half = np.arange(nodes) + 0.5
        parts = [self._characteristic(half[:_FIRST_NODES] * np.pi / self._reach)]
        done = min(nodes, _FIRST_NODES)
        # `nodes` counts on the normal part alone. A sum of many terms dies away far sooner.
        while done < nodes and np.abs(parts[-1][:, -done // 2 :]).max() > _NIL:
            parts.append(self._characteristic(half[done : 2 * done] * np.pi / self._reach))
            done *= 2
        self._half, self._values = half[:done, None], np.hstack(parts).T

    def _characteristic(self, t: Array) -> Array:
        """Return E exp(itY) at nodes of shape (k, nodes)."""
        latents, b = self._latents, self._weights
        cutoff = _SIGMAS / np.sqrt(self._normal)[:, None]
        large = (np.abs(b) > 1 / cutoff) & (latents.x < _NORMAL)
        owners, terms = np.nonzero(large) if large.any() else (np.empty(0, int),) * 2
        small = np.where(large, 0.0, b) if len(owners) else b
        power, sums = small.copy(), []
        for cumulant in latents.cumulants:
            power *= small
            sums.append((power @ cumulant)[:, None])
        second, third = sums[0] + self._normal[:, None], sums[1] + self._third[:, None]
        beyond = t > cutoff  # the series may diverge there, and the true value is nil
        t = np.minimum(t, cutoff)
        t2 = t * t
        real = t2 * (-second / 2 + t2 * (sums[2] / 24 - t2 * sums[4] / 720))
        values = np.exp(real + 1j * (t * t2 * (-third / 6 + t2 * sums[3] / 120)))
        for span in spans(len(owners), CACHED_BLOCK // t.shape[1]):
            rows, i = owners[span], terms[span]
            u = b[rows, i][:, None] * t[rows]
            factors = truncated.characteristic(latents.x[i, None], u)
            factors *= np.exp(-1j * u * latents.mean[i, None])
            several = latents.counts[i] != 1
            factors[several] **= latents.counts[i[several], None]
            starts = np.flatnonzero(np.diff(rows, prepend=-1))
            values[rows[starts]] *= np.multiply.reduceat(factors, starts, axis=0)
        values[beyond] = 0
        return values

    def _series(self, coefficients: Array, y: Array) -> Array:
        """Return Σⱼ cⱼ exp(−i tⱼ y), with tⱼ = (j + ½)π / reach."""
        angle = np.clip(y / self._reach, -1, 1) * -np.pi
        nodes, (k, m) = len(coefficients), angle.shape
        if k * m < 20 * nodes:
            # Too few points to repay a loop over the nodes: sum over a grid j = a·inner + b.
            inner = 2 ** (nodes.bit_length() // 2)
            grid = coefficients.T.reshape(k, -1, inner).swapaxes(1, 2)
            total = np.empty((k, m), dtype=complex)
            for span in spans(m, CACHED_BLOCK // (k * grid.shape[2])):
                turn = 1j * angle[:, span, None]
                partial = np.exp(turn * (np.arange(inner) + 0.5)) @ grid
                total[:, span] = (partial * np.exp(turn * np.arange(0, nodes, inner))).sum(axis=2)
            return total
        step, total = np.exp(1j * angle), np.zeros((k, m), dtype=complex)
        for coefficient in coefficients[::-1]:
            total *= step
            total += coefficient[:, None]
        return total * np.exp(0.5j * angle)

    def _cdf(self, y: Array) -> Array:
        cdf = 0.5 - self._series(self._values / self._half, y).imag / np.pi
        return np.where(np.abs(y) < self._reach, np.clip(cdf, 0, 1), y > 0)

    def _log_parts(self, y: Array) -> tuple[Array, Array, Array]:
        cdf = self._cdf(y)
        density = self._series(self._values, y).real / self._reach
        with np.errstate(divide="ignore"):
            parts = np.log(cdf), np.log1p(-cdf), np.log(np.maximum(density, 0.0))
        rows, columns = np.nonzero(np.minimum(cdf, 1 - cdf) < _TAIL)
        for span in spans(len(rows), CACHED_BLOCK // max(self._weights.shape[1], 1)):
            at = rows[span], columns[span]
            for part, value in zip(parts, self._saddlepoint(at[0], y[at]), strict=True):
                part[at] = value
        return parts

    def _saddlepoint(self, rows: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the log tails by Barndorff-Nielsen's r*, and the log saddlepoint density."""
        x, mean, counts = self._latents.x, self._latents.mean, self._latents.counts
        b, normal = self._weights[rows], self._normal[rows]
        y = np.clip(y, -1e8, 1e8)
        # The unlisted terms' cubic is a generating function only while it is a small correction.
        third = np.where(np.abs(self._third[rows] * y) < normal**2 / 4, self._third[rows], 0.0)

        def slope(theta: Array) -> tuple[Array, Array]:
            tilted = truncated.moments(x + b * theta[:, None])
            first = theta * (normal + third * theta / 2) + (b * (tilted.mean - mean)) @ counts
            return first - y, normal + third * theta + (b * b * tilted.variance) @ counts

        limit = 2 * y / normal
        theta = find_root(slope, y, np.minimum(limit, 0), np.maximum(limit, 0))
        curvature = slope(theta)[1]
        u = b * theta[:, None]
        terms = _log_normalizer(x + u) - _log_normalizer(x) - u * mean
        generating = theta**2 * (normal / 2 + third * theta / 6) + terms @ counts
        rate = np.maximum(theta * y - generating, 1e-12)
        w = np.sign(y) * np.sqrt(2 * rate)
        score = w + np.log(theta * np.sqrt(curvature) / w) / w
        return log_ndtr(score), log_ndtr(-score), -rate - np.log(curvature) / 2 - LOG_ROOT_2PI

    def shape(self) -> tuple[Array, Array]:
        squares, cumulants = self._weights**2, self._latents.cumulants
        return (squares * self._weights) @ cumulants[1] + self._third, squares**2 @ cumulants[2]


def _log_normalizer(x: Array) -> Array:
    """Return log Φ(x) + x²/2, whose two parts would cancel for x far below zero."""
    low = np.minimum(x, 0.0)
    return np.where(x < 0, -np.log(mills(low)) - LOG_ROOT_2PI, log_ndtr(x) + x * x / 2)
