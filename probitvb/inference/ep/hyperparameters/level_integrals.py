"""Quadrature over each level's effects, for the correction of EP for small groups.

What is wanted is E Πᵢ εᵢ over a level's rows, under EP's Gaussian, where a row's correction εᵢ is
its true term over its site. Given s, the level's standardized weighted sums of linear predictors,
its rows are all but independent. So that mean is an integral over s, in as many dimensions as the
level has effects, of a product of functions that have a closed form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.special import roots_genlaguerre

from ....utils.memory import CACHED_BLOCK
from ....utils.threads import threaded
from ....utils.types import Array
from ..sites import Sweep
from ..skew.remainder import Cavity

# The trapezoidal rule on a grid in s. Its error is exp(−2π²/(h² × curvature)), so a spacing of 1.3
# sds of the sharpest part leaves 1e-5. A level whose outcomes all agree keeps its prior's tail on
# one side, and the reach grows with the spread of its linear predictors to take that in.
_SPACING, _REACH, _MORE_REACH = 1.3, 4.4, 1.3
_PRIOR_REACH = 3.0  # in sds of the prior, for a level whose outcomes all agree
_SIDES = {1: (4, 6, 9, 14, 22, 36), 2: (3, 4, 6, 9)}  # nodes on each side of zero, by dimension
# Beyond two dimensions a grid is too dear. Gauss's rule in the radius is exact for the average over
# directions, and the error of these few directions differs from level to level, and cancels.
_RADII, _DIRECTIONS = 5, 40

Result = TypeVar("Result")


@cache
def _grid(side: int, dimensions: int) -> Array:
    """The points of a square grid within the unit ball, (dimensions, points)."""
    axes = np.meshgrid(*[np.linspace(-1, 1, 2 * side + 1)] * dimensions)
    points = np.reshape(axes, (dimensions, -1))
    return points[:, (points**2).sum(axis=0) <= 1 + 1e-9]


@cache
def _spheres(dimensions: int) -> tuple[Array, Array]:
    """Points on a few spheres, with the logs of their weights under a standard normal."""
    squares, weights = roots_genlaguerre(_RADII, dimensions / 2 - 1)
    rng, points = np.random.default_rng(0), []
    for square in squares:  # whole orthonormal frames and their opposites match three moments
        frames = rng.standard_normal((-(-_DIRECTIONS // (2 * dimensions)), dimensions, dimensions))
        directions = np.hstack([np.linalg.qr(frame)[0] for frame in frames])
        points.append(np.sqrt(2 * square) * np.hstack([directions, -directions]))
    return np.hstack(points), np.repeat(np.log(weights), points[0].shape[1])


class Integral(NamedTuple):
    """The integrals over s of a few levels."""

    rows: Array
    sums: sparse.csr_matrix  # (levels, rows), which weights each row by its count
    log_mean: float
    weights: Array  # (levels, nodes): the corrected distribution of s
    covariance: Array  # (levels, q²): of s under that distribution
    slopes: Array  # (rows, nodes): of each observation's log correction
    given: Cavity  # of each row, given s at each node

    def expected(self, values: Array) -> Array:
        """For each row, its count times the mean over the nodes of its observations' `values`."""
        weights = np.repeat(self.weights, np.diff(self.sums.indptr), axis=0)
        return self.sums.data * np.einsum("nk,nk->n", weights, values)


def loadings_of(sweep: Sweep, codes: Array, z: Array, with_sums: Array) -> Array:
    """Each row's loading on its level's s, from its covariance with the sums Σ wᵢzᵢfᵢ, (n, q)."""
    weighted, counts = sweep.core.weighted(z), sweep.space.likelihood.counts
    q = weighted.shape[1]
    blocks = np.empty((codes.max() + 1, q, q))
    for a, b in np.ndindex(q, q):
        blocks[:, a, b] = np.bincount(codes, weighted[:, a] * with_sums[:, b])
    values, vectors = (blocks[:, 0], np.ones_like(blocks)) if q == 1 else np.linalg.eigh(blocks)
    seen = values > 1e-9 * values[:, -1:] + 1e-12  # a level of one row has one direction alone
    whiten = vectors * (seen / np.sqrt(np.where(seen, values, 1.0)))[:, None]
    # The symmetric root changes smoothly with θ, and so then does the error of the rule.
    vectors = np.take(whiten @ vectors.swapaxes(1, 2) if q > 2 else whiten, codes, axis=0)
    loadings, parts = (np.einsum("na,nab->nb", values, vectors) for values in (with_sums, weighted))
    # Even independent rows each covary with their sum. The loadings are shrunk until they imply
    # only the covariance that different observations of the level have, on average.
    squares = parts**2
    if counts is not None:
        squares /= np.maximum(counts, 1.0)[:, None]
        # A lone fraction of an observation has no closed form, so all its variance is integrated.
        squares[(counts < 1) & (np.bincount(codes)[codes] == 1)] = 0
    left = np.maximum(sweep.core.leverage - (loadings**2).sum(axis=1), 0.0)
    for loading, square in zip(loadings.T, squares.T, strict=True):
        implied = np.maximum(1 - np.bincount(codes, square * loading**2), 1e-9)
        loading *= np.sqrt(np.maximum(1 - np.bincount(codes, square * left) / implied, 0.0))[codes]
    return loadings


def _runs(codes: Array, rows: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """Whole levels of about `most` of these sorted rows, with where each level starts and ends."""
    edges = np.flatnonzero(np.diff(codes[rows], prepend=-1, append=-1))
    marks = np.searchsorted(edges, np.append(np.arange(0, len(rows), most), len(rows)))
    for first, last in pairwise(np.unique(marks)):
        yield rows[edges[first] : edges[last]], edges[first : last + 1] - edges[first]


def _covariance(grid: Array, weights: Array) -> Array:
    """The covariance of the points, (q, nodes), under each level's weights; as (levels, q²)."""
    means = weights @ grid.T
    squares = weights @ (grid[:, None] * grid).reshape(len(grid) ** 2, -1).T
    return squares - (means[:, :, None] * means[:, None]).reshape(squares.shape)


def _prior_tails(sweep: Sweep, codes: Array, loadings: Array) -> Array:
    """How far in s the tail of each level reaches if its outcomes all agree, and else zero.

    That tail is the prior's. With very many trials it is far wider than EP's Gaussian, of whose
    precision the sites then supply nearly all.
    """
    likelihood, rows = sweep.space.likelihood, np.bincount(codes)
    ends = np.bincount(codes, likelihood.categories) / np.maximum(rows, 1) / len(likelihood.cuts)
    supplied = np.bincount(codes, sweep.core.weighted((loadings**2).mean(axis=1)))
    return np.isin(ends, (0, 1)) * _PRIOR_REACH / np.sqrt(np.maximum(1 - supplied, 1e-6))


def integrals(
    sweep: Sweep, codes: Array, order: Array, loadings: Array, use: Callable[[Integral], Result]
) -> Iterator[Result]:
    """Integrate all levels, a few at a time, and yield what `use` returns for each `Integral`.

    `order` sorts the rows by `codes`. Calls to `use` may run in several threads at once.
    """
    likelihood, leverage, d = sweep.space.likelihood, sweep.core.leverage, loadings.shape[1]
    explained = np.minimum((loadings**2).sum(axis=1), leverage)
    counts = likelihood.each_count()
    size, curvature = np.bincount(codes, counts), np.bincount(codes, counts * explained)
    reach = _REACH + _MORE_REACH * np.minimum(np.sqrt(curvature / size), 3.0)
    if d in _SIDES:
        reach = np.maximum(reach, np.minimum(_prior_tails(sweep, codes, loadings), _SIDES[d][-1]))
    # Where many rows are at their steepest at once the product is nil, so its curvature is less.
    needed = reach * np.sqrt(1 + curvature / np.sqrt(np.maximum(size / 2, 1))) / _SPACING
    # EP itself is right for a level of one whole observation, and for no other.
    whole = (np.bincount(codes) <= 1) & np.isin(size, (0, 1))
    rules = np.where(whole, -1, np.searchsorted(_SIDES.get(d, ())[:-1], needed))
    centre, pull = sweep.space.base + sweep.solved.predictor, sweep.solved.residual / counts

    def integrate(grid: Array, log_weights: Array | None, run: tuple[Array, Array]) -> Result:
        rows, starts = run
        count, total = counts[rows], leverage[rows, None]
        columns = np.minimum(count, 1.0), centre[rows], sweep.sites.precision[rows], pull[rows]
        terms = likelihood.take(rows), [column[:, None] for column in columns]
        loads, prior = loadings[rows], log_weights
        if prior is None:
            reaches = reach[codes[rows[starts[:-1]]], None]
            loads = loads * np.repeat(reaches, np.diff(starts), axis=0)
            prior = -(reaches**2) / 2 * (grid**2).sum(axis=0)
        given = Cavity.of(*terms, loads @ grid, total - explained[rows, None])
        logs, slopes = given.log_mean()
        logs -= Cavity.of(*terms, 0 * total, total).log_mean()[0]
        sums = sparse.csr_matrix((count, np.arange(len(rows)), starts))
        logs = sums @ logs + prior
        peak = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - peak)
        mass = weights.sum(axis=1, keepdims=True)
        log_mean = np.sum(peak + np.log(mass / np.exp(prior).sum(axis=-1, keepdims=True)))
        weights /= mass
        covariance = _covariance(grid, weights)
        if log_weights is None:
            covariance *= reaches**2
        return use(Integral(rows, sums, float(log_mean), weights, covariance, slopes, given))

    sorted_rules = rules[codes[order]]
    for rule in np.unique(rules[rules >= 0]):
        grid, log_weights = (_grid(_SIDES[d][rule], d), None) if d in _SIDES else _spheres(d)
        runs = _runs(codes, order[sorted_rules == rule], CACHED_BLOCK // grid.shape[1])
        yield from threaded(partial(integrate, grid, log_weights), runs)
