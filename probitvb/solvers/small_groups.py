"""EP's error within small groups, integrated out one level at a time.

The exact posterior is EP's Gaussian times a correction for each row: its true term over its site.
EP gets each correction's own effect right, but those of one level act together. Given the level's
weighted sums of linear predictors s, its rows are all but independent. So the mean of their product
is an integral over s, in one dimension or two, of functions that have a closed form.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from ..blocks import CACHED_BLOCK
from ..posterior.grouped_space import GroupedCore
from ..posterior.likelihood import Likelihood
from ..posterior.structure import Structure
from .sweeps import Sweep

# The trapezoidal rule on a grid in s. Its error is exp(−2π²/(h² × curvature)), so a spacing of 1.3
# sds of the sharpest part leaves 1e-5. A level whose outcomes all agree keeps its prior's tail on
# one side, and the reach grows with the spread of its linear predictors to take that in.
_SPACING, _REACH, _MORE_REACH = 1.3, 4.4, 1.3
_SIDES = {1: (4, 6, 9, 14, 22, 36), 2: (3, 4, 6, 9)}  # nodes on each side of zero, by dimension


class Correction(NamedTuple):
    log_ratio: float  # to add to the log evidence
    pull: Array  # (n,) the expected slope of each row's log correction: V Xᵀ of it moves the mean
    variances: Array  # (levels,) of the leading sum, as a ratio to EP's


@cache
def _grid(side: int, dimensions: int) -> Array:
    """The points of a square grid within the unit ball, (dimensions, points)."""
    axes = np.meshgrid(*[np.linspace(-1, 1, 2 * side + 1)] * dimensions)
    points = np.reshape(axes, (dimensions, -1))
    return points[:, (points**2).sum(axis=0) <= 1 + 1e-9]


def _loadings(sweep: Sweep, codes: Array, z: Array) -> Array:
    """Each row's covariance with its level's standardized sums, the leading two at most."""
    core, q = sweep.core, z.shape[1]
    weighted = core.weighted(z)
    if isinstance(core, GroupedCore):
        with_sums = core.with_level_sums()
    else:
        with_sums = (core.with_rows(core.space.design) * (codes[:, None] == codes)) @ weighted
    blocks = np.empty((codes.max() + 1, q, q))
    for a, b in np.ndindex(q, q):
        blocks[:, a, b] = np.bincount(codes, weighted[:, a] * with_sums[:, b])
    values, vectors = (blocks[:, 0], np.ones_like(blocks)) if q == 1 else np.linalg.eigh(blocks)
    seen = values > 1e-9 * values[:, -1:] + 1e-12  # a level of one row has one direction alone
    vectors = vectors * (seen / np.sqrt(np.where(seen, values, 1.0)))[:, None]
    return np.einsum("na,nab->nb", with_sums, vectors[:, :, :-3:-1][codes])


class _Rows(NamedTuple):
    """What the corrections of some rows need. Each array is a column."""

    likelihood: Likelihood
    mean: Array  # of the linear predictor
    precision: Array  # of one observation's site
    slope: Array  # of the log of that site, at the mean

    def log_correction(self, shift: Array, variance: Array, slopes: bool) -> tuple[Array, Array]:
        """log E[term/site] for a linear predictor N(mean + shift, variance), and its slope."""
        stretch = 1 / np.maximum(1 - self.precision * variance, 1e-12)
        spread = np.sqrt(1 + variance * stretch)
        at = shift * stretch + (self.mean - variance * self.slope * stretch)
        log_mass, ratio = self.likelihood.log_mass_and_ratio(at, spread)
        rise = shift * (self.precision * stretch)
        log_mass += shift * (rise / 2 - self.slope * stretch)
        log_mass += (variance * self.slope**2 * stretch + np.log(stretch)) / 2
        if slopes:
            ratio *= stretch / spread
            ratio += rise - self.slope * stretch
        return log_mass, ratio


def correct(structure: Structure, theta: Array, sweep: Sweep) -> Correction:
    """For the levels of the eliminated factor. O(n) times a dozen or so nodes."""
    roots, likelihood = structure.roots(theta), sweep.space.likelihood
    z = np.hstack([structure.groups[k].inputs @ roots[k][0] for k in structure.eliminated])
    codes = structure.groups[structure.eliminated[0]].codes
    loadings, leverage = _loadings(sweep, codes, z), sweep.core.leverage
    explained = np.minimum((loadings**2).sum(axis=1), leverage)
    counts = likelihood.weighted(np.ones(len(codes)))
    size, curvature = np.bincount(codes, counts), np.bincount(codes, counts * explained)
    reach = _REACH + _MORE_REACH * np.minimum(np.sqrt(curvature / size), 3.0)
    # Where many rows are at their steepest at once the product is nil, so its curvature is less.
    needed = reach * np.sqrt(1 + curvature / np.sqrt(np.maximum(size / 2, 1))) / _SPACING
    sides = _SIDES[loadings.shape[1]]
    rules = np.where(size > 1, np.searchsorted(sides[:-1], needed), -1)

    mean = sweep.space.base + sweep.reaction.predictor
    columns = np.array([mean, sweep.sites.precision, sweep.reaction.residual / counts])
    total, pull, variances = 0.0, np.zeros(len(codes)), np.ones(len(size))
    order = structure.level_order
    for rule in np.unique(rules[rules >= 0]):
        grid, chosen = _grid(sides[rule], loadings.shape[1]), order[rules[codes[order]] == rule]
        edges = np.flatnonzero(np.diff(codes[chosen], prepend=-1, append=-1))
        step = CACHED_BLOCK // (8 * grid.shape[1])
        marks = np.unique(
            np.append(np.searchsorted(edges, np.arange(0, len(chosen), step)), len(edges) - 1)
        )
        for first, last in zip(marks, marks[1:], strict=False):
            rows, starts = (
                chosen[edges[first] : edges[last]],
                edges[first : last + 1] - edges[first],
            )
            levels, part = (
                codes[rows[starts[:-1]]],
                _Rows(likelihood.take(rows), *columns[:, rows, None]),
            )
            shift = (loadings[rows] * reach[codes[rows], None]) @ grid
            logs, slopes = part.log_correction(
                shift, (leverage[rows] - explained[rows])[:, None], True
            )
            logs -= part.log_correction(np.zeros((len(rows), 1)), leverage[rows, None], False)[0]
            sums = sparse.csr_matrix((counts[rows], np.arange(len(rows)), starts))
            prior = -np.outer(reach[levels] ** 2 / 2, (grid**2).sum(axis=0))
            logs = sums @ logs + prior
            peak = logs.max(axis=1, keepdims=True)
            weights = np.exp(logs - peak)
            mass = weights.sum(axis=1, keepdims=True)
            total += float(np.sum(peak + np.log(mass)) - np.log(np.exp(prior).sum(axis=1)).sum())
            weights /= mass
            own = np.repeat(weights, np.diff(starts), axis=0)
            pull[rows] = counts[rows] * np.einsum("nk,nk->n", own, slopes)
            variances[levels] = reach[levels] ** 2 * (
                weights @ grid[0] ** 2 - (weights @ grid[0]) ** 2
            )
    return Correction(total, pull, variances)
