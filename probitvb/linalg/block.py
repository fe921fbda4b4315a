"""The Gaussian core with the largest grouping factor eliminated.

Every effect has a standard normal prior here: its term's covariance root is in the design. The
precision of the inner unknowns (see `elimination`) has one q × q block D for each level. With
UᵀU = D⁻¹, G = U ZᵀW A for the outer columns A, and T = (S⁻¹ + AᵀWA − GᵀG)⁻¹:

    outer γ ~ N(·, T),    inner v = Uᵀ(e − Gγ),    e ~ N(·, I), independent of γ.

For m outer unknowns, a factorization costs O(m³) and is otherwise linear in rows and levels.

How the unknowns of a model with group terms divide, for its largest factor to be eliminated.

*Inner* unknowns are the q effects of each level of that factor. *Outer* ones are the p population
coefficients, and then the effects of every other factor.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..design.base import ALL, Design
from ..design.unknowns import Joined, split
from ..inference.likelihoods import Likelihood
from ..utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ..utils.threads import for_each, threaded
from ..utils.types import Array
from .core import Core, GaussianPrior, Space
from .factorizations import as_dense, compact, inverse_root

# Up to this many multiplications, the dense product of the other factors' design with itself costs
# less than it does to set up a sparse one.
_SMALL_PRODUCT = 1e7


def with_unit_effects(prior: GaussianPrior, size: int) -> GaussianPrior:
    """The population's prior means and variances, and then those of standard normal effects."""
    extra = size - len(prior.mean)
    return GaussianPrior(np.pad(prior.mean, (0, extra)), np.append(prior.diagonal, np.ones(extra)))


class GroupedSpace(Space):
    """A regression with group effects. Its state is the shift δ itself."""

    def __init__(
        self,
        design: Joined,
        likelihood: Likelihood,
        offset: Array,
        prior: GaussianPrior,
        plan: Elimination,
        packed: Packed,
        runs: list[LevelRun],
    ) -> None:
        """`prior` is the population's; `packed` and `runs` are the design's rows."""
        super().__init__(design, likelihood, offset, with_unit_effects(prior, design.shape[1]))
        self.plan, self.packed, self.runs = plan, packed, runs
        self.precision, self.prior_log_det = prior.inverse()
        n, r = packed.columns.shape
        parts = packed.values.ravel(), packed.columns.ravel(), np.arange(n + 1) * r
        self.others = sparse.csr_matrix(parts, (n, plan.others)) if r else None
        if self.others is not None and n * plan.others**2 <= _SMALL_PRODUCT:
            self.others = self.others.toarray()

    @property
    def rank(self) -> int:
        return self.design.shape[1]

    def core(self, weights: Array | None) -> GroupedCore:
        return GroupedCore(self, weights)

    def shift(self, state: Array) -> Array:
        return state

    def predictor(self, state: Array) -> Array:
        return self.design.matvec(state)

    def penalty(self, state: Array) -> float:
        population, effects = np.split(state, [self.plan.p])
        return float(population @ self.precision @ population + effects @ effects)


def _apply(blocks: Array, values: Array) -> Array:
    """Each q × q block times its own vector or matrix."""
    return np.einsum("jab,jb...->ja...", blocks, values)


class GroupedCore(Core):
    """The factorization by the Schur complement that this module opens with."""

    space: GroupedSpace

    def __init__(self, space: GroupedSpace, weights: Array | None) -> None:
        self.space, self.weights, self._plan = space, weights, space.plan
        (codes, z, _, _), p, q = space.packed, space.plan.p, space.plan.q
        w = np.ones(len(codes)) if weights is None else weights
        blocks = np.tile(np.eye(q), (space.plan.levels, 1, 1))
        for a, b in np.transpose(np.tril_indices(q)).tolist():
            blocks[:, a, b] += np.bincount(codes, w * z[:, a] * z[:, b], len(blocks))
        lower = np.sqrt(blocks) if q == 1 else np.linalg.cholesky(blocks)
        self._u = 1 / lower if q == 1 else np.linalg.inv(lower)
        loads = np.empty(z.shape)  # wᵢ U zᵢ

        schur = np.eye(len(space.plan.outer))
        schur[:p, :p] = space.precision
        left = np.zeros((len(blocks), q, p))

        def of_run(run: LevelRun) -> tuple[Array, Array]:
            """The run's part of AᵀWA in the population's columns, and of its levels' G."""
            x, weights = run.population, w[run.rows, None]
            roots = np.take(self._u[run.levels], run.local, axis=0)
            weighted, own = x * weights, _apply(roots, np.take(z, run.rows, axis=0)) * weights
            if space.others is not None:
                loads[run.rows] = own
            outer = [x] if space.others is None else [x, space.others[run.rows]]
            by_level = [run.totals @ (x * own[:, a, None]) for a in range(q)]
            return np.vstack([part.T @ weighted for part in outer]), np.stack(by_level, axis=1)

        parts = threaded(of_run, space.runs)
        for run, (outer, by_level) in zip(space.runs, parts, strict=True):
            schur[:, :p] += outer
            left[run.levels] += by_level
        self._left = left.reshape(-1, p)  # G, in the population's columns
        self._right = np.empty((len(self._left), 0))  # and in the others
        schur[:p, :p] -= self._left.T @ self._left
        if space.others is not None:
            self._join_others(space.others, w, loads, schur)
        self._factor, log_det = inverse_root(schur)
        inner = 2 * np.log(np.einsum("jaa->ja", lower)).sum()
        self.log_det = log_det + space.prior_log_det + float(inner)

    def _join_others(
        self, others: Array | sparse.csr_matrix, w: Array, loads: Array, schur: Array
    ) -> None:
        """Add the other factors' columns to G, and their part to the Schur complement."""
        (n, q), p, codes = loads.shape, self._plan.p, self.space.packed.codes
        where = (q * codes[:, None] + np.arange(q)).ravel()
        parts = loads.ravel(), where, np.arange(n + 1) * q
        right = sparse.csc_matrix(parts, (len(self._left), n)).tocsr() @ others
        if isinstance(others, np.ndarray):
            self._right, weighted = right, others * w[:, None]
        else:
            self._right, weighted = compact(right), others.copy()
            weighted.data *= np.repeat(w, others.nnz // n)
        schur[p:, p:] += as_dense(others.T @ weighted) - as_dense(self._right.T @ self._right)
        schur[p:, :p] -= self._right.T @ self._left
        schur[:p, p:] = schur[p:, :p].T

    @cached_property
    def _t(self) -> Array:
        """T, the covariance of the outer unknowns."""
        return self._factor.T @ self._factor

    def _assembled(self, outer: Array, e: Array) -> Array:
        """All the unknowns, from γ and e."""
        plan = self._plan
        e = e - self._left @ outer[: plan.p] - self._right @ outer[plan.p :]
        result = np.empty((self.space.rank, *outer.shape[1:]))
        result[plan.outer] = outer
        by_level = e.reshape(plan.inner.shape + outer.shape[1:])
        result[plan.inner] = _apply(self._u.swapaxes(1, 2), by_level)
        return result

    def times(self, values: Array) -> Array:
        e = _apply(self._u, values[self._plan.inner]).reshape(len(self._left), *values.shape[1:])
        outer = values[self._plan.outer] - np.concatenate([self._left.T @ e, self._right.T @ e])
        return self._assembled(self._factor.T @ (self._factor @ outer), e)

    def solve(self, r: Array) -> Array:
        return self.times(self.space.design.rmatvec(r))

    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        outer = self._factor.T @ rng.standard_normal((len(self._factor), states.shape[1]))
        e = rng.standard_normal((len(self._left), states.shape[1]))
        return states + self._assembled(outer, e)

    def _forms(self, packed: Packed, runs: Iterable[LevelRun]) -> tuple[Array, Array]:
        """Each functional's variance, and its covariance with each effect that it has.

        With y = U z and H = G T, the variance is |y|² + (a − Gᵀy)ᵀ T (a − Gᵀy). It is multiplied
        out, so that T and H are only gathered from where the sparse a has entries.
        """
        t, p, q = self._t, self._plan.p, self._plan.q
        variances = np.empty(len(packed.codes))
        with_effects = np.empty((len(variances), q + packed.values.shape[1]))
        with_level, with_others = with_effects[:, :q], with_effects[:, q:]

        def fill(run: LevelRun) -> None:
            codes, z, columns, values = packed.take(run.rows)
            x, own = run.population, (q * run.levels[:, None] + np.arange(q)).ravel()
            left, right = self._left[own], self._right[own]
            h = (left @ t[:p] + right @ t[p:]).reshape(len(run.levels), q, -1)
            blocks = np.einsum(
                "jam,jbm->jab", h, np.hstack([left, as_dense(right)]).reshape(h.shape)
            )
            h_a = np.einsum("kap,kp->ka", np.take(h[:, :, :p], run.local, axis=0), x)
            u = np.take(self._u, codes, axis=0)
            y, form = _apply(u, z), np.einsum("kp,kp->k", x @ t[:p, :p], x)
            for slot, (column, value) in enumerate(zip(columns.T + p, values.T, strict=True)):
                h_c, t_x = h[run.local, :, column], np.einsum("kp,kp->k", t[column, :p], x)
                t_a = t_x + np.einsum("kr,kr->k", t[column[:, None], columns + p], values)
                h_a += h_c * value[:, None]
                form += value * (t_x + t_a)
                with_others[run.rows, slot] = t_a - np.einsum("ka,ka->k", h_c, y)
            with_v = y + _apply(np.take(blocks, run.local, axis=0), y) - h_a
            variances[run.rows] = form + np.einsum("ka,ka->k", y, with_v - h_a)
            with_level[run.rows] = _apply(u.swapaxes(1, 2), with_v)

        for_each(fill, runs)
        return np.maximum(variances, 0.0, out=variances), with_effects

    @property
    def leverage(self) -> Array:
        return self._of_rows[0]

    @cached_property
    def _of_rows(self) -> tuple[Array, Array]:
        return self._forms(self.space.packed, self.space.runs)

    def with_own_effects(self) -> Array:
        """Each row's covariance with the effects in its `Packed.inner` and then its `values`."""
        return self._of_rows[1]

    def _columns(self, functionals: Design) -> Iterator[tuple[slice, Array]]:
        """V Lᵀ, for a few functionals at a time."""
        for rows in spans(functionals.shape[0], LARGE_BLOCK // self.space.rank):
            yield rows, self.times(functionals.block(rows, ALL).T)

    def variance(self, functionals: Design) -> Array:
        population, effects = split(functionals, self._plan.p)
        if (packed := self._plan.pack(effects)) is not None:
            return self._forms(packed, self._plan.runs(population, packed.codes))[0]
        parts = (functionals.take(rows).matvec(v) for rows, v in self._columns(functionals))
        return np.concatenate([np.diag(part) for part in parts])

    def covariance(self, functionals: Design) -> Array:
        return np.hstack([functionals.matvec(v) for _, v in self._columns(functionals)])

    def with_rows(self, functionals: Design) -> Array:
        return np.vstack([self.space.design.matvec(v).T for _, v in self._columns(functionals)])


class Packed(NamedTuple):
    """Functionals that each touch one level of the eliminated factor at most, as a row does."""

    codes: Array  # (k,) that level
    inner: Array  # (k, q) the weights on its effects
    columns: Array  # (k, r) positions among the other factors' effects
    values: Array  # (k, r) the weights on those

    def take(self, rows: Array) -> Packed:
        return Packed(*(np.take(part, rows, axis=0) for part in self))


@dataclass(frozen=True)
class LevelRun:
    """Some packed functionals of a few neighbouring levels, in the order of the levels."""

    rows: Array  # which functionals these are
    levels: Array
    local: Array  # each one's position in `levels`
    population: Array  # (k, p)

    @cached_property
    def totals(self) -> sparse.csr_matrix:
        """The matrix that sums over each level's functionals."""
        k = len(self.rows)
        starts = np.searchsorted(self.local, np.arange(len(self.levels) + 1))
        return sparse.csr_matrix((np.ones(k), np.arange(k), starts))


def counting_order(codes: Array) -> Array:
    """The stable order of some level codes, by SciPy's counting sort at O(n)."""
    n = len(codes)
    parts, levels = (np.ones(n, dtype=bool), codes, np.arange(n + 1)), int(codes.max(initial=0)) + 1
    return sparse.csr_matrix(parts, (n, levels)).tocsc().indices.astype(np.intp)


class Elimination:
    """Which unknowns are eliminated level by level, and which are left to a dense matrix."""

    def __init__(self, inner: Array, p: int, size: int) -> None:
        """`inner` is (levels, q): the eliminated effects' positions among `size` unknowns."""
        self.inner, self.p, (self.levels, self.q) = inner, p, inner.shape
        self._is_inner = np.zeros(size, dtype=bool)
        self._is_inner[inner] = True
        self.outer = np.flatnonzero(~self._is_inner)
        self.others = len(self.outer) - p
        self._place = np.empty(size, dtype=np.intp)
        self._place[inner.ravel()] = np.arange(inner.size)
        self._place[self.outer] = np.arange(len(self.outer)) - p

    def pack(self, effects: sparse.csr_matrix) -> Packed | None:
        """Functionals in packed form, from their weights on all effects; None if there is none."""
        k = effects.shape[0]
        rows, unknowns = np.repeat(np.arange(k), np.diff(effects.indptr)), effects.indices + self.p
        is_inner, place = self._is_inner[unknowns], self._place[unknowns]
        levels, within = np.divmod(place[is_inner], self.q)
        codes, inner = np.zeros(k, dtype=np.intp), np.zeros((k, self.q))
        codes[rows[is_inner]] = levels
        if np.any(codes[rows[is_inner]] != levels):
            return None
        inner[rows[is_inner], within] = effects.data[is_inner]
        rows, counts = rows[~is_inner], np.bincount(rows[~is_inner], minlength=k)
        slots = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        columns = np.zeros((k, counts.max(initial=0)), dtype=np.intp)
        values = np.zeros(columns.shape)
        columns[rows, slots], values[rows, slots] = place[~is_inner], effects.data[~is_inner]
        return Packed(codes, inner, columns, values)

    def runs(self, population: Design, codes: Array) -> Iterator[LevelRun]:
        """The functionals in runs whose working arrays stay small."""
        order, sizes = counting_order(codes), np.bincount(codes)
        levels = np.flatnonzero(sizes)
        ranks = np.repeat(np.arange(len(levels)), sizes[levels])
        most_rows = max(64, CACHED_BLOCK // (self.p * self.q))
        most_levels = max(1, LARGE_BLOCK // (8 * len(self.outer) * self.q))
        start = 0
        while start < len(order):
            first = ranks[start]
            stop = min(start + most_rows, int(np.searchsorted(ranks, first + most_levels)))
            rows, local = order[start:stop], ranks[start:stop] - first
            block = np.ascontiguousarray(population.take(rows).dense())
            yield LevelRun(rows, levels[first : first + local[-1] + 1], local, block)
            start = stop
