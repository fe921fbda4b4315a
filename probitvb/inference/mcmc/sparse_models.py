"""Moves among the models of a linear regression under a spike-and-slab prior.

With unit noise, precision P = XᵀX + diag(1/slab) and c = Xᵀy, the model with the columns A has

    log p(A | y) = Σⱼ∈A (log oddsⱼ − ½ log slabⱼ) − ½ log det P_AA + ½ c_Aᵀ P_AA⁻¹ c_A + constant,

and its coefficients are N(P_AA⁻¹ c_A, P_AA⁻¹) (George and McCulloch 1997). Both of the probit
sampler's moves reduce to such a regression. All arrays here have a first axis for the chains.
"""

from __future__ import annotations

import numpy as np

from ...design.base import COLUMNS, Design
from ...utils.types import Array
from ..problem import Slab

_BLOCK = 48  # columns whose coefficients are integrated out together; the cost is cubic in it
_SWAPS = 6  # in each block and sweep: about half of the columns that a block has in the model
_SINGULAR = 1e-14  # a pivot or an eigenvalue of a matrix with a unit diagonal that is rounding


class SweptBlock:
    """Each chain's P and c for a block of m columns, swept on those in its model (Goodnight 1979).

    For a column that is out, `diagonal` and `linear` are its precision and natural mean if it
    came in. For one that is in, they are minus its variance, and its mean. Each pivot is a change
    of rank one, which is kept as a vector, since only a few rows of the matrix are ever read.
    """

    def __init__(self, precision: Array, linear: Array, log_odds: Array, included: Array) -> None:
        """`precision` has a unit diagonal, and `log_odds` has all the terms of a single column."""
        chains, m = linear.shape
        self._precision, self._log_odds, self._chains = precision, log_odds, np.arange(chains)
        self._diagonal, self._linear = np.ones((chains, m)), linear.copy()
        self.included = np.zeros((chains, m), dtype=bool)
        most = 2 * (m + _SWAPS)
        self._vectors, self._weights = np.empty((chains, most, m)), np.empty((chains, most))
        self._count = 0
        order, sizes = np.argsort(~included, axis=1, kind="stable"), included.sum(axis=1)
        for k in range(sizes.max()):
            self._pivot(order[:, k], k < sizes)

    def _pivot(self, column: Array, moving: Array) -> None:
        """In each chain that is moving, take this column into the model or out of it."""
        at, count = (self._chains, column), self._count
        pivot, included = self._diagonal[at], self.included[at]
        sign = 1.0 - 2.0 * included
        pivot = sign * np.maximum(sign * pivot, _SINGULAR)
        past = self._vectors[self._chains, :count, column] * self._weights[:, :count]
        row = self._precision[at] - (past[:, None] @ self._vectors[:, :count])[:, 0]
        row[at] = pivot - sign
        weight = moving / pivot
        scaled = row * weight[:, None]
        self._linear -= scaled * self._linear[at][:, None]
        self._diagonal -= scaled * row
        self._diagonal[at] = np.where(moving, -1 / pivot, pivot)
        self.included[at] = included ^ moving
        self._vectors[:, count], self._weights[:, count] = row, weight
        self._count += 1

    def _log_odds_of_change(self) -> Array:
        """For each column, the log odds of the model that differs from the present one in it."""
        size = np.maximum(np.abs(self._diagonal), _SINGULAR)
        gain = self._log_odds + 0.5 * self._linear**2 / size
        return np.where(self.included, -gain, gain) - 0.5 * np.log(size)

    def scan(self, rng: np.random.Generator) -> None:
        """Draw each column's inclusion in turn, skipping to the next one that changes."""
        thresholds = rng.logistic(size=self.included.shape)
        positions = np.arange(thresholds.shape[1])
        while (changes := self._log_odds_of_change() > thresholds).any():
            column = changes.argmax(axis=1)
            moving = changes[self._chains, column]
            thresholds[(positions <= column[:, None]) | ~moving[:, None]] = np.inf
            self._pivot(column, moving)

    def swap(self, rng: np.random.Generator) -> None:
        """Take a column out at random, and draw its successor from all that are then out.

        A scan passes between correlated columns only through a model with both or with neither.
        """
        shape, optional = self.included.shape, np.isfinite(self._log_odds)
        for _ in range(min(_SWAPS, (self.included & optional).sum(axis=1).max())):
            leaving = self.included & optional
            moving = np.asarray(leaving.any(axis=1))
            self._pivot((leaving + rng.random(shape)).argmax(axis=1), moving)
            scores = self._log_odds_of_change() - np.log(rng.standard_exponential(shape))
            self._pivot(np.where(self.included, -np.inf, scores).argmax(axis=1), moving)


def _draw_coefficients(
    precision: Array, linear: Array, included: Array, rng: np.random.Generator
) -> Array:
    """N(P_AA⁻¹ c_A, P_AA⁻¹) for each chain's model A, and zero elsewhere."""
    chains = np.arange(len(linear))[:, None]
    order = np.argsort(~included, axis=1, kind="stable")[:, : max(included.sum(axis=1).max(), 1)]
    used, diagonal = included[chains, order], np.arange(order.shape[1])
    inner = precision[chains[:, :, None], order[:, :, None], order[:, None]]
    inner *= used[:, :, None] & used[:, None]
    inner[:, diagonal, diagonal] = 1 + _SINGULAR * len(diagonal)
    noise = np.linalg.cholesky(inner) @ rng.standard_normal((*order.shape, 1))
    drawn = np.linalg.solve(inner, linear[chains, order][:, :, None] + noise)[:, :, 0]
    coefficients = np.zeros(linear.shape)
    coefficients[chains, order] = drawn * used
    return coefficients


class Regression:
    """The likelihood exp(Σ νᵢfᵢ − wᵢfᵢ²/2) of f = Xβ, as a regression on min(n, p) rows.

    The weights w are fixed, and each chain brings its own ν to a sweep.
    """

    def __init__(self, design: Design, weights: Array, slab: Slab) -> None:
        self._design, self._root_weights = design, np.sqrt(weights)
        self._to_response: Array | None = None
        if design.long_axis == COLUMNS:
            columns = design.dense().T * self._root_weights
        else:
            gram = design.weighted_gram(weights)
            norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))[:, None]
            values, vectors = np.linalg.eigh(gram / norms / norms.T)
            kept = values > _SINGULAR * len(values)
            roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
            columns, self._to_response = norms * vectors * roots, vectors / roots / norms
        # One more column, which is never included, fills the blocks of the smaller neighbourhoods.
        self._columns = np.ascontiguousarray(np.pad(columns, ((0, 1), (0, 0))))
        variances, rates = np.append(slab.variances, 1.0), np.append(slab.rates, 0.0)
        self._squares = np.einsum("jr,jr->j", self._columns, self._columns)
        self._sds = 1 / np.sqrt(self._squares + 1 / variances)
        self._columns *= self._sds[:, None]
        with np.errstate(divide="ignore"):
            self._log_odds = np.log(rates / (1 - rates) * self._sds / np.sqrt(variances))

    def residuals(self, slopes: Array) -> Array:
        """The regression's residuals, (chains, rows), from the slopes ν − w f, (n, chains)."""
        if self._to_response is None:
            return np.ascontiguousarray(slopes.T / self._root_weights)
        return self._design.rmatvec(slopes).T @ self._to_response

    def log_odds_alone(self, coefficients: Array, residuals: Array) -> Array:
        """Each column's log odds of inclusion, with all other coefficients held as they are."""
        linear = residuals @ self._columns[:-1].T + coefficients * (self._squares * self._sds)[:-1]
        return self._log_odds[:-1] + linear**2 / 2

    def sweep(
        self, coefficients: Array, residuals: Array, offered: Array, rng: np.random.Generator
    ) -> Array:
        """The coefficients, (chains, p), after a move that is reversible for this regression.

        Each chain draws a neighbourhood: the columns in its model, and each other one with its
        probability `offered`. Given that, the posterior is one over the neighbourhood alone, with
        the prior odds divided by `offered`. So the cost follows the model's size, and not p.
        """
        members = (coefficients != 0) | (rng.random(coefficients.shape, np.float32) < offered)
        coefficients, residuals = np.pad(coefficients, ((0, 0), (0, 1))), residuals[:, :, None]
        log_odds = self._log_odds - np.log(np.append(offered, 1.0))
        chains = np.arange(len(coefficients))[:, None]
        for block in _random_blocks(members, rng):
            x, sds = self._columns[block], self._sds[block]
            old, diagonal = coefficients[chains, block] / sds, np.arange(block.shape[1])
            precision = x @ x.transpose(0, 2, 1)
            linear = (x @ residuals + precision @ old[:, :, None])[:, :, 0]
            precision[:, diagonal, diagonal] = 1.0
            swept = SweptBlock(precision, linear, log_odds[block], old != 0)
            # Either order with even odds, for the whole to be reversible.
            for move in (swept.scan, swept.swap)[:: 1 if rng.random() < 0.5 else -1]:
                move(rng)
            new = _draw_coefficients(precision, linear, swept.included, rng)
            residuals = residuals - ((new - old)[:, None] @ x).transpose(0, 2, 1)
            coefficients[chains, block] = new * sds
        return coefficients[:, :-1]


def padded_members(members: Array) -> Array:
    """The columns that each chain has in the mask (chains, p), filled to one length with p."""
    chains, columns = np.divmod(np.flatnonzero(members), members.shape[1])
    sizes = np.bincount(chains, minlength=len(members))
    slots = np.full((len(members), max(sizes.max(), 1)), members.shape[1])
    slots[np.arange(slots.shape[1]) < sizes[:, None]] = columns
    return slots


def _random_blocks(members: Array, rng: np.random.Generator) -> list[Array]:
    """Each chain's members, dealt at random into blocks of one size."""
    slots = padded_members(members)
    count = -(-slots.shape[1] // _BLOCK)
    slots = np.pad(slots, ((0, 0), (0, -slots.shape[1] % count)), constant_values=members.shape[1])
    return np.split(rng.permuted(slots, axis=1), count, axis=1)
