"""The posterior of the hyperparameters θ, from the evidence at a few nodes.

Each node costs a run of EP. Between them the log evidence is a trend, fitted to its slopes,
plus an interpolation of what that leaves. The prior is exact. That stand-in is cheap enough to be
integrated by importance sampling on thousands of quasi-random points.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ....utils.types import Array
from ...distributions import moments
from ...variance_components import VarianceComponents, jacobian
from .interpolation import Interpolation, Whitening

_POINTS = 4096  # for up to three hyperparameters; more get two or four times as many
# The proposal's coordinates are logistic, since a log sd has an exponential tail. This scale
# gives them an sd of 1.2.
_LOGISTIC_SCALE = 0.66
_MOST_ROUNDS = 8  # of moving the proposal to the weighted points
_SETTLED = 0.25  # in sds: a proposal this near their mean and covariance is left where it is
_BEND = 5.0  # in sds: see `_bend`
_FARTHEST = 25.0  # no θ is tried beyond this: exp(θ) is then nil, or absurd


class WeightedThetas(NamedTuple):
    thetas: Array  # (d, points)
    weights: Array  # they sum to one
    log_evidence: float


@lru_cache(maxsize=8)
def _standard_points(d: int) -> tuple[Array, Array]:
    """Points of the proposal, (d, points), with their log density."""
    from scipy.stats import qmc

    count = _POINTS * (1 if d < 4 else 2 if d < 12 else 4)
    uniform = qmc.Sobol(d, seed=0).random(count).clip(1e-9, 1 - 1e-9)
    # In Sobol's own order, every k-th point would lie in one corner, and spoil any resampling.
    uniform = uniform[np.argsort(uniform[:, 0])].T
    density = np.log(uniform * (1 - uniform) / _LOGISTIC_SCALE).sum(axis=0)
    return _LOGISTIC_SCALE * np.log(uniform / (1 - uniform)), density


def _bend(x: Array) -> tuple[Array, Array]:
    """A cubic that straightens beyond `_BEND` sds, where the quadratic must win; and its slope."""
    room = 1 / (1 + (x / _BEND) ** 2)
    return x * x * x * room / 3, x * x * room * (1 + 2 * room) / 3


class Surrogate:
    def __init__(
        self,
        structure: VarianceComponents,
        thetas: Array,
        values: Array,
        slopes: Array,
        scale: Whitening,
    ) -> None:
        """From the log evidence and its `slopes` (d, m) at `thetas` (d, m).

        `scale` standardizes `structure.smooth(θ)`, roughly, under the posterior.
        """
        self._structure, self._scale = structure, scale
        nodes = self._place(thetas)
        gradients = np.array(
            [
                np.linalg.lstsq(jacobian(self._place, t), s, None)[0]
                for t, s in zip(thetas.T, slopes.T, strict=True)
            ]
        )
        near = 1 / (1 + (nodes**2).sum(axis=0) / 4)[:, None]  # the far ones are the least quadratic
        linear = np.column_stack([np.ones(len(near)), nodes.T])
        fitted = np.linalg.lstsq(near * linear, near * gradients, None)[0]
        hessian = fitted[1:]
        left, bends = near * (gradients - linear @ fitted), near * _bend(nodes.T)[1]
        bends -= near * linear @ np.linalg.lstsq(near * linear, bends, None)[0]
        self._skews = (left * bends).sum(axis=0) / ((bends * bends).sum(axis=0) + 1.0)
        curvatures, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        self._root = (vectors * np.sqrt(np.maximum(curvatures, 0.0) / 2)).T
        self._interpolation, self._rest = Interpolation(nodes), values - self._trend(nodes)

    def _place(self, thetas: Array) -> Array:
        return self._scale(self._structure.smooth(thetas))

    def _trend(self, points: Array) -> Array:
        return self._skews @ _bend(points)[0] - ((self._root @ points) ** 2).sum(axis=0)

    def log_evidence(self, thetas: Array) -> Array:
        points = self._place(thetas)
        return self._trend(points) + self._interpolation(self._rest, points)

    def _log_posterior(self, thetas: Array) -> Array:
        inside = np.clip(thetas, -_FARTHEST, _FARTHEST / 5)
        inside = np.where(self._structure.is_correlation[:, None], np.clip(thetas, -8, 8), inside)
        found = self.log_evidence(inside) + self._structure.log_prior(inside)
        return found - 1e3 * np.abs(thetas - inside).sum(axis=0)

    def _peak(self, theta: Array, covariance: Array) -> Array:
        """By steps along the covariance times the gradient, each the best of several lengths."""
        lengths = np.append(0, 2.0 ** np.arange(-6, 2))
        for _ in range(30):
            gradient = jacobian(lambda at: self._log_posterior(at)[None], theta)[:, 0]
            trials = theta[:, None] + np.outer(covariance @ gradient, lengths)
            values = self._log_posterior(trials)
            theta = trials[:, values.argmax()]
            if values.max() < values[0] + 0.05:
                break
        return theta

    def sample(self, mean: Array, covariance: Array) -> WeightedThetas:
        """Weighted points, from a guess at the posterior's mean and covariance."""
        standard, density = _standard_points(len(mean))
        peak = self._peak(mean, covariance)
        if (peak - mean) @ np.linalg.solve(covariance, peak - mean) > len(mean):
            mean = peak
        for _ in range(_MOST_ROUNDS):
            proposal = Whitening(mean, covariance)
            thetas = proposal.back(standard)
            logs = self._log_posterior(thetas) - density + np.linalg.slogdet(proposal.root)[1]
            total = logsumexp(logs)
            sample = WeightedThetas(thetas, np.exp(logs - total), float(total - np.log(len(logs))))
            shift, spread = moments(standard, sample.weights)
            if max(np.abs(shift).max(), np.abs(spread - np.eye(len(mean))).max()) < _SETTLED:
                break
            # A few heavy points say where the posterior is, but not how wide.
            trust = 1 / (1 + 2 * len(mean) * (sample.weights @ sample.weights))
            spread = trust * spread + (1 - trust) * np.eye(len(mean))
            mean = proposal.back(shift[:, None])[:, 0]
            covariance = proposal.root @ spread @ proposal.root.T
        return sample
