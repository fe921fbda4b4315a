"""The posterior under a spike-and-slab prior, as a Markov chain's draws with their exact zeros."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ...design.base import ALL, Combinations, Design
from ...errors import NotAvailableError
from ...utils.memory import LARGE_BLOCK, require_memory, spans
from ...utils.types import Array
from ..distributions import Mixtures, Spiked
from ..posterior import Batches, Posterior, SUNParameters
from ..problem import Problem
from .smoothing import smoothed_mixtures

# A slab has one normal for each bin of its sorted draws. These many bins serve from these many
# draws on, and their edges are evenly spaced normal scores, the last of which is this.
_BINS = {1: 0, 8: 40, 40: 1000}
_LAST_EDGE = {8: 1.8, 40: 2.8}
_SMOOTHING = 0.5  # a bin's least sd, in distances to its nearer neighbour: the density is then even
_FOR_SHAPE = 5000  # draws that give a prediction's shape, its mean and variance being from all
_ROUNDING = 1e-10  # of a sum's size: a smaller term is rounding error
_COVARIANCE_HELD = 2000  # coefficients, up to which their covariance is quicker than their draws


class SampledModels(Posterior):
    """Holds the draws as a sparse matrix, (p, steps × chains): every chain's first, and so on."""

    kind = "models"

    def __init__(self, matrix: sparse.csr_matrix, chains: int) -> None:
        # Rounded as a saved file holds them, so that it gives the very same numbers.
        self.matrix, self._chains = matrix.astype(np.float32).astype(float), chains

    def arrays(self) -> dict[str, Any]:
        matrix = self.matrix
        return {
            "values": matrix.data.astype(np.float32),
            "positions": matrix.indices.astype(np.min_scalar_type(matrix.shape[1])),
            "starts": matrix.indptr,
            "draws": matrix.shape[1],
            "chains": self._chains,
        }

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        parts = arrays["values"], arrays["positions"].astype(np.int64), arrays["starts"]
        matrix = sparse.csr_matrix(parts, (problem.design.shape[1], arrays["draws"]))
        matrix.check_format()
        return cls(matrix, arrays["chains"])

    @property
    def _size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def _by_draw(self) -> sparse.csr_matrix:
        return self.matrix.T.tocsr()

    @cached_property
    def mean(self) -> Array:
        return self.matrix @ np.full(self._size, 1 / self._size)

    @cached_property
    def inclusion(self) -> Array:
        return np.diff(self.matrix.indptr) / self._size

    @cached_property
    def _covariance(self) -> Array:
        total = np.zeros((len(self.mean),) * 2)
        for span in spans(self._size, LARGE_BLOCK // len(self.mean)):
            centred = self._by_draw[span].toarray() - self.mean
            total += centred.T @ centred
        return total / self._size

    def _values(self, functionals: Design, draws: Array | slice = ALL) -> Array:
        """The functionals at some of the draws, (k, draws)."""
        if isinstance(functionals, Combinations):
            return (functionals.matrix @ self.matrix)[:, draws].toarray()
        return functionals.combine(self._by_draw if draws is ALL else self._by_draw[draws]).T

    def _sparse_values(self, functionals: Combinations) -> Iterator[sparse.csr_matrix]:
        """The functionals at all draws, some rows at a time."""
        # Centring a column whose mean is 1e-17 leaves such weights, which would undo a zero.
        weights = functionals.matrix.copy()
        typical = np.sqrt(self.matrix.power(2) @ np.ones(self._size) / self._counts)
        sizes = abs(functionals.scaled(typical))
        totals = np.repeat(sizes @ np.ones(sizes.shape[1]), np.diff(weights.indptr))
        weights.data[sizes.data < _ROUNDING * totals] = 0.0
        weights.eliminate_zeros()
        work = np.cumsum(np.minimum(functionals.support_sums(self._counts), self._size))
        edges = np.append(np.flatnonzero(np.diff(work // LARGE_BLOCK, prepend=-1)), len(work))
        for start, stop in zip(edges, edges[1:], strict=False):
            yield weights[start:stop] @ self.matrix

    @cached_property
    def _counts(self) -> Array:
        """How many draws have each coefficient, and one at least."""
        return np.maximum(np.diff(self.matrix.indptr), 1.0)

    def variance(self, functionals: Design) -> Array:
        k, p = functionals.shape
        if isinstance(functionals, Combinations):
            parts = [_moments(values)[1] for values in self._sparse_values(functionals)]
        elif p <= _COVARIANCE_HELD:
            parts = [np.maximum(functionals.row_forms(self._covariance), 0.0)]
        else:
            blocks = spans(k, LARGE_BLOCK // self._size)
            parts = [self._values(functionals.take(rows)).var(axis=1) for rows in blocks]
        return np.concatenate([np.empty(0), *parts])

    def covariance(self, functionals: Design) -> Array:
        (k, p), means = functionals.shape, functionals.matvec(self.mean)
        if p <= _COVARIANCE_HELD:
            return functionals.matvec(functionals.matvec(self._covariance).T)
        if isinstance(functionals, Combinations):
            values = functionals.matrix @ self.matrix
            return (values @ values.T).toarray() / self._size - np.outer(means, means)
        total = np.zeros((k, k))
        for draws in spans(self._size, LARGE_BLOCK // max(k, 1)):
            centred = self._values(functionals, draws) - means[:, None]
            total += centred @ centred.T
        return total / self._size

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        if isinstance(functionals, Combinations) and not noise:
            done = 0
            for values in self._sparse_values(functionals):
                yield from ((done + rows, batch) for rows, batch in _with_zeros(values))
                done += values.shape[0]
            return
        variances = np.maximum(self.variance(functionals) + noise, 1e-300)
        draws = np.random.default_rng(0).permutation(self._size)[:_FOR_SHAPE]
        for rows in spans(len(means), LARGE_BLOCK // (4 * len(draws))):
            values = self._values(functionals.take(rows), draws)
            values -= values.mean(axis=1, keepdims=True)
            batches = smoothed_mixtures(values, means[rows], variances[rows], noise, self._size)
            yield from ((rows.start + k, batch) for k, batch in batches)

    def _shuffled(self, size: int, rng: np.random.Generator) -> Array:
        """Positions among the draws. None is repeated until all have been used."""
        rounds = [rng.permutation(self._size) for _ in range(-(-size // self._size))]
        return np.concatenate(rounds)[:size]

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        order = self._shuffled(size, rng)
        for span in spans(size, max(32, LARGE_BLOCK // len(self.mean))):
            yield self._by_draw[order[span]].T.toarray()

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        return self._values(functionals, self._shuffled(size, rng))

    def chains(self, functionals: Design) -> Array:
        k = functionals.shape[0]
        require_memory(
            2.0 * k * self._size,
            f"Handing over {self._size:,} draws of {k:,} quantities",
            "Name the coefficients with column=[...].",
        )
        return self._values(functionals).reshape(k, -1, self._chains).transpose(0, 2, 1)

    def sun(self, functionals: Design) -> SUNParameters:
        raise NotAvailableError(
            "Under SpikeSlab() the posterior is a mixture over models, and not one unified "
            "skew-normal; see inclusion_probs and sample()."
        )


def _moments(values: sparse.csr_matrix) -> tuple[Array, Array]:
    """The mean and variance of each row, its zeros included."""
    (k, size), counts = values.shape, np.diff(values.indptr)
    rows = np.repeat(np.arange(k), counts)
    mean = np.bincount(rows, values.data, k) / size
    squares = np.bincount(rows, (values.data - mean[rows]) ** 2, k) + (size - counts) * mean**2
    return mean, squares / size


def _with_zeros(values: sparse.csr_matrix) -> Batches:
    """The distribution of each row: a point mass for its zeros, and a mixture for the rest."""
    (mean, variance), counts = _moments(values), np.diff(values.indptr)
    sd, included = np.sqrt(variance), counts / values.shape[1]
    kinds = np.searchsorted(list(_BINS.values()), counts, side="right") - 1
    for kind, bins in enumerate(_BINS):
        if not len(rows := np.flatnonzero(kinds == kind)):
            continue
        slab = None
        if bins > 1:
            part = values[rows]
            in_order = np.concatenate([np.sort(x) for x in np.split(part.data, part.indptr[1:-1])])
            slab = Mixtures(*_binned(in_order, counts[rows], bins))
        yield rows, Spiked(mean[rows], sd[rows], included[rows], slab)


def _binned(values: Array, counts: Array, bins: int) -> tuple[Array, Array, Array]:
    """The share, mean and variance of each bin, (k, bins), of k sorted runs laid end to end.

    Bins of equal width would not do. A main effect in data units is narrow in most models, and far
    off in the few that have one of its interactions.
    """
    shares = ndtr(np.linspace(-_LAST_EDGE[bins], _LAST_EDGE[bins], bins - 1))
    edges = np.round(counts[:, None] * np.concatenate([[0], shares, [1]])).astype(np.intp)
    sizes = np.diff(edges, axis=1)
    starts = ((np.cumsum(counts) - counts)[:, None] + edges[:, :-1]).ravel()
    centres = np.add.reduceat(values, starts).reshape(sizes.shape) / sizes
    deviations = values - np.repeat(centres.ravel(), sizes.ravel())
    variances = np.add.reduceat(deviations**2, starts).reshape(sizes.shape) / sizes
    distances = np.pad(np.diff(centres, axis=1), ((0, 0), (1, 1)), mode="edge")
    nearer = np.minimum(distances[:, 1:], distances[:, :-1])
    return sizes / counts[:, None], centres, np.maximum(variances, (_SMOOTHING * nearer) ** 2)
