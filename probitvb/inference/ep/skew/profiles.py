"""Profiled marginals: the density of a functional t, as its prior times the evidence given t.

    p(t | y) ∝ p(t) p(y | t)

The evidence given t comes from EP: either run again at each t, or with its sites left as they are
(Cseke and Heskes 2011). t is scaled to be standard normal under EP's Gaussian. Its log density is
traced from zero in both directions, until it has fallen far enough. Each half of each profile is a
*lane* of the same arrays, so that all advance together.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....design.base import Dense
from ....utils.memory import LARGE_BLOCK
from ....utils.types import Array
from .coreset import Coreset
from .remainder import FRACTION_NODES, Remainder, systematic_sample
from .shapes import Profiles, of_log_density

# Gives the log density, its slope and its curvature, (3, lanes), for some lanes at their points.
Density = Callable[[Array, Array], Array]

_DEPTH = 9.0  # the fall of the log density at which a profile ends, 4.2 sds out for a normal
_BEYOND = 16.0  # the further fall that is extrapolated, to pass the last node of a shape
_STRIDE, _LONGEST, _SHORTEST = 1.0, 2.0, 1e-4  # a step in local sds, and its limits in EP's sds
# A step is taken again, shorter, if the slope turns by more than _TURN over it, or if the log
# density misses the parabola of its two slopes by more than _MISS. Both grow with the depth.
_TURN, _MISS = 2.0, 0.06
_MOST_STEPS = 60
_LEAST_CURVATURE = 0.02  # the true density is log-concave; an approximation is held to that
_SETTLED, _MOST_SWEEPS = 0.05, 12  # in sds; the error of the evidence is of the order of its square
FROZEN_ROWS = 128  # sampled for each functional; the error of freezing outweighs that of so few
FEW_COEFFICIENTS = 45  # up to which running EP again is cheap enough for every skewed functional


def _trace(density: Density, count: int) -> Profiles:
    """Trace `count` log densities. Lane j follows functional j down, and lane count + j up."""
    sides, lanes = np.repeat([-1.0, 1.0], count), np.arange(2 * count)
    at = np.zeros(2 * count)
    value, slope, curvature = density(lanes, at)
    curvature = np.maximum(curvature, _LEAST_CURVATURE)
    step, peak = np.minimum(_STRIDE / np.sqrt(curvature), _STRIDE), value.copy()
    path = [np.array([at, value, slope])]
    for _ in range(_MOST_STEPS):
        move = sides[lanes] * step[lanes]
        new, new_slope, bend = density(lanes, at[lanes] + move)
        turn = (slope[lanes] - new_slope) * move
        miss = np.abs(new - value[lanes] - move * (slope[lanes] + new_slope) / 2)
        depth = peak[lanes] - value[lanes]
        strain = np.maximum(turn / _TURN, miss / _MISS) / (1 + depth**2 / 4)
        # Frozen sites can bend a long tail upward: there it goes on as the flattest that may be.
        flat = turn < _LEAST_CURVATURE * move**2
        new_slope = np.where(flat, slope[lanes] - _LEAST_CURVATURE * move, new_slope)
        new = np.where(flat, value[lanes] + move * (slope[lanes] + new_slope) / 2, new)
        good = flat | (strain <= 1) | (step[lanes] <= _SHORTEST)
        moved = lanes[good]
        at[moved] += move[good]
        value[moved], slope[moved] = new[good], new_slope[good]
        curvature[moved] = np.maximum(bend[good], _LEAST_CURVATURE)
        peak = np.maximum(peak, value)
        local = _STRIDE * np.sqrt((1 + (peak - value) / 3) / curvature)[lanes]
        longer = np.minimum(np.minimum(2 * step[lanes], local), _LONGEST)
        step[lanes] = np.where(
            good, longer, step[lanes] * np.clip(0.7 / np.sqrt(strain + 1e-9), 0.25, 0.6)
        )
        path.append(np.array([at, value, slope]))
        lanes = lanes[peak[lanes] - value[lanes] < _DEPTH]
        if not len(lanes):
            break
    outward = sides * slope
    move = sides * (outward + np.sqrt(outward**2 + 2 * _BEYOND * curvature)) / curvature
    path.append(np.array([at + move, value - _BEYOND, slope - curvature * move]))
    nodes = np.stack(path, axis=2)
    return of_log_density(*np.concatenate([nodes[:, :count, :0:-1], nodes[:, count:]], axis=2))


def with_frozen_sites(remainder: Remainder, along: Array) -> Profiles:
    """The profiles as the Gaussian times each row's E[ε | t]. They need no factorization.

    `along` is the covariance of each t with each row, (k, rows). This is exact where t fixes the
    rows that skew it, as the coefficient of a cell without events does.
    """
    k, most = len(along), min(FROZEN_ROWS, len(remainder))
    rows, counts = np.zeros((k, most), dtype=np.intp), np.zeros((k, most))
    for j, sizes in enumerate(along**2 * (remainder.counts * remainder.precision)):
        order = np.argsort(sizes)
        chosen, weights = systematic_sample(sizes[order], most)
        rows[j, : len(chosen)] = order[chosen]
        counts[j, : len(chosen)] = weights * remainder.counts[order[chosen]]
    along = np.take_along_axis(along, rows, axis=1)

    def density(lanes: Array, t: Array) -> Array:
        c, weights = along[lanes % k], counts[lanes % k]
        terms = remainder.take(rows[lanes % k].ravel(), weights.ravel())
        tilt = terms.tilt((c * t[:, None]).ravel(), np.maximum(terms.variance - c.ravel() ** 2, 0))
        parts = tilt.log_mean, tilt.slope * c.ravel(), tilt.curvature * c.ravel() ** 2
        sums = np.einsum("akm,km->ak", np.reshape(parts, (3, *c.shape)), weights)
        return sums + np.array([-(t**2) / 2, -t, np.ones(len(t))])

    return _trace(density, k)


def rerun_work(coreset: Coreset) -> float:
    """The multiplications in one sweep of `with_sweeps`, for one functional.

    With few coefficients the likelihood terms cost more than the algebra, and so set the size.
    """
    rows, p = coreset.rows.shape
    terms = rows + FRACTION_NODES * np.count_nonzero(coreset.remainder.share < 1)
    return rows * p * p if p > FEW_COEFFICIENTS else terms * FEW_COEFFICIENTS**2


def with_sweeps(coreset: Coreset, directions: Array) -> Profiles:
    """The profiles of t = eᵀu for each unit vector e, with EP run again at each value of t."""
    return _trace(_Conditional(coreset, np.vstack([directions, directions])), len(directions))


class _Conditional:
    """EP with t held fixed. Each lane starts from the sites with which it last ended."""

    def __init__(self, coreset: Coreset, directions: Array) -> None:
        self._coreset, self._directions = coreset, directions
        rows, terms = coreset.rows, coreset.remainder
        self._outer = None  # each row times itself, with which one product serves all lanes
        if rows.size * rows.shape[1] <= LARGE_BLOCK:
            self._outer = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        self._sites = np.repeat([[terms.precision], [terms.pull]], len(directions), axis=1)

    def __call__(self, lanes: Array, t: Array) -> Array:
        densities, unsettled = np.empty((3, len(lanes))), np.arange(len(lanes))
        share, last = np.ones(len(lanes)), np.zeros((len(lanes), self._directions.shape[1]))
        for _ in range(_MOST_SWEEPS):
            densities[:, unsettled], update, movement, change = self._sweep(
                lanes[unsettled], t[unsettled]
            )
            # If movements have the ratio λ, the share s/(1 − λ) would have ended them.
            ratio = (movement * last[unsettled]).sum(axis=1) / (
                (last[unsettled] ** 2).sum(axis=1) + 1e-9
            )
            share[unsettled] = np.clip(share[unsettled] / np.maximum(1 - ratio, 0.7), 0.1, 1.0)
            self._sites[:, lanes[unsettled]] += share[unsettled, None] * update
            last[unsettled] = movement
            unsettled = unsettled[change > _SETTLED]
            if not len(unsettled):
                break
        return densities

    def _information(self, weights: Array) -> Array:
        if self._outer is None:
            return np.array([Dense(self._coreset.rows).weighted_gram(w) for w in weights])
        return weights @ self._outer

    def _leverage(self, covariance: Array) -> Array:
        if self._outer is None:
            return np.array([Dense(self._coreset.rows).row_forms(form) for form in covariance])
        return covariance.reshape(len(covariance), -1) @ self._outer.T

    def _sweep(self, lanes: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """The density, the sites' update, how that would move u, and its size in sds."""
        coreset, e, sites = self._coreset, self._directions[lanes], self._sites[:, lanes]
        rows, counts, (k, p) = coreset.rows, coreset.remainder.counts, e.shape
        precision = self._information(sites[0] * counts).reshape(k, p, p) + coreset.precision
        natural = (sites[1] * counts) @ rows + coreset.natural
        covariance = np.linalg.inv(precision)
        with_t = np.einsum("kij,kj->ki", covariance, e)
        variance, gap = (with_t * e).sum(axis=1), t - (with_t * natural).sum(axis=1)
        free = np.einsum("kij,kj->ki", covariance, natural)
        slopes = with_t / variance[:, None]
        covariance -= slopes[:, :, None] * with_t[:, None, :]
        mean = (free + slopes * gap[:, None]) @ rows.T
        leverage = np.maximum(self._leverage(covariance), 0.0)
        tilt = coreset.remainder.tilt(mean.T, leverage.T, (sites[0].T, sites[1].T))
        value = (free * natural).sum(axis=1) - gap**2 / variance - np.log(variance)
        value = (value - np.linalg.slogdet(precision)[1]) / 2 + counts @ tilt.log_mean
        update = np.array([tilt.precision.T, tilt.pull.T]) - sites
        push = ((update[1] - update[0] * mean) * counts) @ rows
        movement = np.einsum("kij,kj->ki", covariance, push)
        slope = (slopes * push).sum(axis=1) - gap / variance
        curvature = 1 / variance + (update[0] * (slopes @ rows.T) ** 2) @ counts
        widening = (np.abs(update[0]) * leverage) @ counts / np.sqrt(p)
        change = np.maximum(np.sqrt(np.abs((movement * push).sum(axis=1))), widening / 2)
        return np.array([value, slope, curvature]), update, movement, change
