"""Weighted sums over rows of probabilities and their slopes, and the gradients of those sums.

The probability of an outcome above the cutpoint c is

    Φ(t),  t = (η − c) r,  r = 1/√(1 + u),

for the linear predictor η and the variance u of the group effects that are averaged over. Its slope
in a variable is φ(t) (r η′ − t r² u′/2). A plain model has c = 0 and u = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..design.base import ALL
from ..design.derivatives import NoSlopeError
from ..utils.normal import cdf
from ..utils.types import Array, Selection
from .counterfactuals import Change, Setting
from .parameters import Parameters
from .samples import Sample

_LARGEST_SQUARE = 900  # of t in φ(t): arithmetic on smaller, subnormal numbers is many times slower
_MOST_CHANGED = (
    0.75  # of the rows × draws; if a setting changes more, picking them out saves nothing
)


@dataclass(eq=False)
class Slope:
    """The probability's slope in a variable; or, with no name, in the linear predictor itself."""

    name: str | None = None
    span: tuple[float, float] = (0.0, 0.0)  # the variable's training range
    undefined: str = ""  # why there is no such slope, once that is found

    def derivatives(self, sample: Sample) -> tuple[Change, Array]:
        """Return η′ and the derivative of the sample's `squares`. η′ is NaN if there is none."""
        n = len(sample.weights)
        if self.name is not None and not self.undefined:
            try:
                return sample.slope(self.name, self.span)
            except NoSlopeError as error:
                self.undefined = str(error)
        constant = np.full(n, np.nan if self.undefined else 1.0)
        return Change(np.empty(0, int), np.empty((n, 0)), constant), np.zeros_like(sample.squares)


Counterfactual = Setting | Slope


def normal_density(t: Array) -> Array:
    density = np.minimum(t * t, _LARGEST_SQUARE)
    density *= -0.5
    np.exp(density, out=density)
    density /= np.sqrt(2 * np.pi)
    return density


def linear_predictors(sample: Sample, draws: Parameters) -> Array:
    """Return η for each row and draw."""
    linear = draws.linear(sample.design) + sample.offset[:, None]
    if sample.effects is not None:
        linear += sample.effects @ draws.effects
    return linear


class _Probits:
    """t for each cutpoint, row and draw, and the weighted derivatives of Φ(t).

    With `below`, the cutpoints come a second time with t negated, for the outcomes below them.
    `linear` has a column for each of the draws that `at` selects.
    """

    def __init__(
        self,
        weights: Array,
        linear: Array,
        squares: Array,
        draws: Parameters,
        below: bool,
        at: Selection = ALL,
    ) -> None:
        self._weights = weights
        self.grouped = bool(squares.any())
        self.r = np.ones((1, 1))
        if self.grouped:  # without group slopes, all rows have one r
            squares = squares[:1] if np.all(squares == squares[0]) else squares
            self.r = 1 / np.sqrt(1 + squares @ draws.covariances[:, at])
        t = linear[None] if len(draws.cuts) == 1 else linear - draws.cuts[:, None, at]
        t = t * self.r if self.grouped else t
        self.t = np.concatenate([t, -t]) if below else t
        self.signs = np.repeat([1.0, -1.0], len(t))[: len(self.t), None]

    @cached_property
    def each(self) -> Array:
        """Φ(t)."""
        return cdf(self.t)

    @cached_property
    def probability(self) -> Array:
        """Σ w Φ(t)."""
        return self._weights @ self.each

    @cached_property
    def _density(self) -> Array:
        density = normal_density(self.t)
        density *= self._weights[:, None]
        return density

    @cached_property
    def by_linear(self) -> Array:
        """w ∂Φ/∂η."""
        factor = self.signs[..., None] * self.r
        return self._density if np.all(factor == 1) else self._density * factor

    @cached_property
    def by_variance(self) -> Array:
        """w ∂Φ/∂u."""
        return self._density * self.t * (self.r * self.r / -2)


def sums(
    sample: Sample, counterfactuals: Sequence[Counterfactual], draws: Parameters, below: bool
) -> Array:
    """Sum each counterfactual over the sample, as (counterfactuals, cutpoints, draws).

    Each costs O(rows × cutpoints × draws).
    """
    linear = linear_predictors(sample, draws)
    observed = _Probits(sample.weights, linear, sample.squares, draws, below)
    totals = np.zeros((len(counterfactuals), len(observed.t), draws.size))
    for total, counterfactual in zip(totals, counterfactuals, strict=True):
        if isinstance(counterfactual, Slope):
            change, rates = counterfactual.derivatives(sample)
            if len(change.columns):
                weights = change.values.T @ observed.by_linear[:, :, draws.distinct]
                total += draws.combined(change.columns, weights)
            if change.offset.any():
                total += change.offset @ observed.by_linear
            if change.effects is not None:
                total += np.einsum("kns,ns->ks", observed.by_linear, change.effects @ draws.effects)
            if rates.any():
                total += np.sum((rates.T @ observed.by_variance) * draws.covariances, axis=1)
            continue
        change, squares = sample.moved(counterfactual)
        beta = np.empty((0, draws.size))
        if len(change.columns):
            reach = partial(sample.encoder.rewriters[0].reach, counterfactual)
            beta = draws.coefficients(change.columns, reach)
        # A row that already has the value, or a draw whose coefficients are zero, is unchanged.
        rows, active = change.values.any(axis=1), beta.any(axis=0)
        is_plain = squares is sample.squares and change.effects is None and not change.offset.any()
        if is_plain and rows.mean() * active.mean() < _MOST_CHANGED:
            total += observed.probability
            if rows.any() and active.any():
                at = ALL if active.all() else np.flatnonzero(active)
                moved = linear[:, at][rows] + change.values[rows] @ beta[:, at]
                changed = _Probits(sample.weights[rows], moved, squares[rows], draws, below, at)
                total[:, at] = (
                    changed.probability + (sample.weights * ~rows) @ observed.each[..., at]
                )
            continue
        moved = change.values @ beta
        moved += linear
        if change.offset.any():
            moved += change.offset[:, None]
        if change.effects is not None:
            moved += change.effects @ draws.effects
        total += _Probits(sample.weights, moved, squares, draws, below).probability
    return totals


def tangents(
    sample: Sample, counterfactuals: Sequence[Counterfactual], centre: Parameters, below: bool
) -> Array:
    """Return `sums` at one draw, followed along the last axis by their gradients in its `vector`.

    Each counterfactual costs O(rows × cutpoints), and one matrix product serves them all.
    """
    beta, sigma, b = centre.joint[:, 0], centre.covariances[:, 0], centre.effects[:, 0]
    p, cuts, n = len(beta), len(centre.cuts), len(sample.weights)
    linear = linear_predictors(sample, centre)
    observed = _Probits(sample.weights, linear, sample.squares, centre, below)
    shape = len(counterfactuals), len(observed.t)
    result, by_linear = np.zeros((*shape, 1 + len(centre.vector))), np.empty((*shape, n))
    parts = np.split(result, np.cumsum([1, p, cuts, len(sigma)]), axis=-1)
    value, by_beta, by_cuts, by_sigma, by_b = parts
    for k, counterfactual in enumerate(counterfactuals):
        if isinstance(counterfactual, Slope):
            change, squares = counterfactual.derivatives(sample)
        else:
            change, squares = sample.moved(counterfactual)
        shift = change.values @ beta[change.columns] + change.offset
        if change.effects is not None:
            shift += change.effects @ b
        if isinstance(counterfactual, Slope):
            at, t, r = observed, observed.t[..., 0], observed.r[:, 0]
            first = at.by_linear[..., 0]
            value[k, :, 0], by_linear[k] = first @ shift, first * (-t * at.signs * r * shift)
            if at.grouped:
                second, rate = at.by_variance[..., 0], squares @ sigma
                bend = r * r * (t * t - 1) / 2  # the derivative of log(r φ(t)) in u
                value[k, :, 0] += second @ rate
                by_linear[k] += first * bend * rate
                by_u = first * bend * shift + second * (bend - r * r) * rate
                by_sigma[k] = by_u @ sample.squares + second @ squares
        else:
            at = _Probits(sample.weights, linear + shift[:, None], squares, centre, below)
            value[k] = at.probability
            by_linear[k] = first = at.by_linear[..., 0]
            if at.grouped:
                by_sigma[k] = at.by_variance[..., 0] @ squares
        by_beta[k][:, change.columns] = first @ change.values
        if change.effects is not None:
            by_b[k] = first @ change.effects
    by_beta += sample.design.rmatvec(by_linear.reshape(-1, n).T).T.reshape(by_beta.shape)
    if sample.effects is not None:
        by_b += (by_linear.reshape(-1, n) @ sample.effects).reshape(by_b.shape)
    outputs = np.arange(shape[1])
    by_cuts[:, outputs, outputs % cuts] = -by_linear.sum(axis=2)
    return result
