"""Weighted sums over rows of probabilities and their slopes, and the tangents of those sums.

Over the population of groups, the probability of an outcome above cutpoint c is Φ(t), with
t = (η − c) r and r = 1/√(1 + u), for the linear predictor η and the variance u that the groups add.
Its slope in a variable is φ(t) (r η′ − t r² u′/2). A plain model has c = 0 and u = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from ..design.derivatives import NoSlopeError
from ..utils.types import Array
from .counterfactuals import Change, Setting
from .parameters import Parameters
from .populations import Sample
from .variables import Variable

_LARGEST_SQUARE = 900  # of t in φ(t): arithmetic on smaller, subnormal numbers is many times slower


@dataclass(eq=False)
class Slope:
    """The probability's slope in a variable; or, for None, in the linear predictor itself."""

    variable: Variable | None
    undefined: str = ""  # why there is no such slope, once that is found

    def on(self, sample: Sample) -> tuple[Change, Array]:
        """η′ and the derivative of the sample's `squares`; NaN where there is no slope."""
        n = len(sample.weights)
        if self.variable is not None and not self.undefined:
            try:
                return sample.slope(self.variable)
            except NoSlopeError as error:
                self.undefined = str(error)
        constant = np.full(n, np.nan if self.undefined else 1.0)
        return Change(np.empty(0, int), np.empty((n, 0)), constant), np.zeros_like(sample.squares)


Counterfactual = Setting | Slope


def normal_density(t: Array) -> Array:
    return np.exp(-np.minimum(t * t, _LARGEST_SQUARE) / 2) / np.sqrt(2 * np.pi)


class _Probits:
    """t for each cutpoint, row and draw, and the weighted derivatives of Φ(t).

    With `below`, the cutpoints come a second time with t negated, for the outcomes below them.
    """

    def __init__(
        self, weights: Array, linear: Array, squares: Array, draws: Parameters, below: bool
    ) -> None:
        self._weights = weights
        self.grouped = bool(squares.shape[1])
        self.r = 1 / np.sqrt(1 + squares @ draws.covariances) if self.grouped else np.ones((1, 1))
        t = linear[None] if len(draws.cuts) == 1 else linear - draws.cuts[:, None]
        t = t * self.r if self.grouped else t
        self.t = np.concatenate([t, -t]) if below else t
        self.signs = np.repeat([1.0, -1.0], len(t))[: len(self.t), None]

    @property
    def probability(self) -> Array:
        return self._weights @ ndtr(self.t)

    @cached_property
    def _density(self) -> Array:
        return normal_density(self.t) * self._weights[:, None]

    @cached_property
    def by_linear(self) -> Array:
        """w ∂Φ/∂η."""
        return self._density * (self.signs[..., None] * self.r)

    @cached_property
    def by_variance(self) -> Array:
        """w ∂Φ/∂u."""
        return self._density * self.t * (self.r * self.r / -2)


def sums(sample: Sample, scenes: Sequence[Counterfactual], draws: Parameters, below: bool) -> Array:
    """Each scene summed over the sample, as (scenes, cutpoints, draws). O(rows × draws) each."""
    linear = draws.linear(sample.design) + sample.offset[:, None]
    observed = _Probits(sample.weights, linear, sample.squares, draws, below)
    found = np.empty((len(scenes), len(observed.t), draws.size))
    for k, scene in enumerate(scenes):
        if isinstance(scene, Slope):
            change, rates = scene.on(sample)
            weights = change.values.T @ observed.by_linear[:, :, draws.distinct]
            found[k] = draws.combined(change.columns, weights) if len(change.columns) else 0.0
            if change.offset.any():
                found[k] += change.offset @ observed.by_linear
            if rates.any():
                found[k] += np.sum((rates.T @ observed.by_variance) * draws.covariances, axis=1)
            continue
        change, squares = sample.moved(scene)
        moved = linear + change.offset[:, None] if change.offset.any() else linear
        if len(change.columns):
            reach = partial(sample.scenarios.rewriters[0].reach, scene)
            moved = moved + change.values @ draws.coefficients(change.columns, reach)
        found[k] = _Probits(sample.weights, moved, squares, draws, below).probability
    return found


def tangents(
    sample: Sample, scenes: Sequence[Counterfactual], centre: Parameters, below: bool
) -> Array:
    """`sums` at one draw, and then their gradients in its `vector`: (scenes, cutpoints, 1 + that).

    O(rows) for each scene, and one matrix product for all.
    """
    beta, sigma = centre.joint[:, 0], centre.covariances[:, 0]
    p, cuts, n = len(beta), len(centre.cuts), len(sample.weights)
    linear = centre.linear(sample.design) + sample.offset[:, None]
    observed = _Probits(sample.weights, linear, sample.squares, centre, below)
    outputs = len(observed.t)
    found = np.zeros((len(scenes), outputs, 1 + p + cuts + len(sigma)))
    by_linear = np.empty((len(scenes), outputs, n))
    for k, scene in enumerate(scenes):
        value, by_beta, by_sigma = found[k, :, 0], found[k, :, 1:], found[k, :, 1 + p + cuts :]
        change, squares = scene.on(sample) if isinstance(scene, Slope) else sample.moved(scene)
        shift = change.values @ beta[change.columns] + change.offset
        if isinstance(scene, Slope):
            at, t, r = observed, observed.t[..., 0], observed.r[:, 0]
            first = at.by_linear[..., 0]
            value[:], by_linear[k] = first @ shift, first * (-t * at.signs * r * shift)
            if at.grouped:
                second, rate = at.by_variance[..., 0], squares @ sigma
                bend = r * r * (t * t - 1) / 2  # the derivative of log(r φ(t)) in u
                value += second @ rate
                by_linear[k] += first * bend * rate
                by_u = first * bend * shift + second * (bend - r * r) * rate
                by_sigma[:] = by_u @ sample.squares + second @ squares
        else:
            at = _Probits(sample.weights, linear + shift[:, None], squares, centre, below)
            value[:] = at.probability[:, 0]
            by_linear[k] = first = at.by_linear[..., 0]
            if at.grouped:
                by_sigma[:] = at.by_variance[..., 0] @ squares
        by_beta[:, change.columns] = first @ change.values
    through_rows = sample.design.rmatvec(by_linear.reshape(-1, n).T)
    found[:, :, 1 : 1 + p] += through_rows.T.reshape(len(scenes), outputs, p)
    each = np.arange(outputs)
    found[:, each, 1 + p + each % cuts] = -by_linear.sum(axis=2)
    return found
