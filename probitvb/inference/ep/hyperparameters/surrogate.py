"""The posterior of the hyperparameters θ, from the log evidence at a few nodes.

Each node costs a run of EP. Between them, the log evidence is taken to be

    a concave quadratic + a damped cubic + a smoothing spline,

of which the first two are fitted to EP's gradients, and the spline to what they leave of its
values. The prior is exact. This surrogate is cheap enough to be integrated by adaptive importance
sampling on thousands of quasi-random points.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ....utils.types import Array
from ...distributions import moments
from ...variance_components import VarianceComponents, jacobian
from .smoothing import Spline, Whitening

_POINTS = 4096  # for up to three hyperparameters; more get two or four times as many
# The proposal's coordinates are logistic, since a log sd has an exponential tail. This scale
# gives them an sd of 1.2.
_LOGISTIC_SCALE = 0.66
_MOST_ROUNDS = 12  # of moving the proposal to the weighted points
_SETTLED = 0.25  # in sds: a proposal this near their mean and covariance is left where it is
_CUBIC_REACH = 5.0  # in sds: beyond this the cubic straightens, so that the quadratic wins
_MOST_CROSSED = 12  # hyperparameters up to which the cubic has its d² terms xᵢ²xⱼ, and not d alone


class ThetaSample(NamedTuple):
    """Weighted points from the posterior of θ, and the log evidence with θ integrated out."""

    thetas: Array  # (d, points)
    weights: Array  # they sum to one
    log_evidence: float


@lru_cache(maxsize=8)
def _standard_points(d: int) -> tuple[Array, Array]:
    """Points of the standard proposal, (d, points), with their log density."""
    from scipy.stats import qmc

    count = _POINTS * (1 if d < 4 else 2 if d < 12 else 4)
    uniform = qmc.Sobol(d, seed=0).random(count).clip(1e-9, 1 - 1e-9)
    # In Sobol's own order, every k-th point would lie in one corner, and spoil any resampling.
    uniform = uniform[np.argsort(uniform[:, 0])].T
    density = np.log(uniform * (1 - uniform) / _LOGISTIC_SCALE).sum(axis=0)
    return _LOGISTIC_SCALE * np.log(uniform / (1 - uniform)), density


def _damping(x: Array) -> Array:
    """The factor that straightens a cubic far from the centre, at the columns of x."""
    return 1 / (1 + (x * x).sum(axis=0) / (_CUBIC_REACH**2 + len(x)))


class _Trend:
    """−xᵀHx/2 + Σᵢⱼ cᵢⱼ xᵢ² xⱼ × damping, fitted to `gradients` (m, d) at `nodes` (d, m)."""

    def __init__(self, nodes: Array, gradients: Array) -> None:
        d, m = nodes.shape
        i, j = np.nonzero(np.ones((d, d)) if d <= _MOST_CROSSED else np.eye(d))
        cubics = np.array(
            [jacobian(lambda x: x[i] ** 2 * x[j] * _damping(x), at) for at in nodes.T]
        )
        weights = 1 / (1 + (nodes**2).sum(axis=0) / 4)[:, None]  # far nodes are the least regular
        linear = weights * np.column_stack([np.ones(m), nodes.T])
        projection = np.linalg.pinv(linear)
        # A ridge regression on what a linear gradient leaves of both sides.
        target, design = weights * gradients, weights[:, :, None] * cubics
        left = (design - np.tensordot(linear @ projection, design, 1)).reshape(m * d, -1)
        fitted = np.linalg.solve(left.T @ left + np.eye(len(i)), left.T @ target.ravel())
        self._cubic = np.zeros((d, d))
        self._cubic[i, j] = fitted
        hessian = (projection @ (target - design @ fitted))[1:]
        curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
        self._root = (axes * np.sqrt(np.maximum(curvatures, 0.0) / 2)).T

    def __call__(self, x: Array) -> Array:
        cubic = (self._cubic.T @ (x * x) * x).sum(axis=0) * _damping(x)
        return cubic - ((self._root @ x) ** 2).sum(axis=0)


class Surrogate:
    """The log evidence between nodes `thetas` (d, m), from its `values` and `slopes` (d, m) there.

    `scale` standardizes `model.regularized(θ)`, the coordinates in which the evidence is nearly
    quadratic, roughly under the posterior.
    """

    def __init__(
        self,
        model: VarianceComponents,
        thetas: Array,
        values: Array,
        slopes: Array,
        scale: Whitening,
    ) -> None:
        self._model, self._scale = model, scale
        nodes, pairs = self._standardized(thetas), zip(thetas.T, slopes.T, strict=True)
        gradients = np.array(
            [np.linalg.lstsq(jacobian(self._standardized, t), s, None)[0] for t, s in pairs]
        )
        self._trend = _Trend(nodes, gradients)
        # The values can be near −10⁹, where the spline's rounding error would show.
        self._level = values.max()
        self._spline, self._residuals = Spline(nodes), values - self._level - self._trend(nodes)

    def _standardized(self, thetas: Array) -> Array:
        return self._scale(self._model.regularized(thetas))

    def log_evidence(self, thetas: Array) -> Array:
        """The surrogate at the columns of `thetas`."""
        points = self._standardized(thetas)
        return self._level + self._trend(points) + self._spline(self._residuals, points)

    def log_posterior(self, thetas: Array) -> Array:
        """The log evidence plus the log prior, with a steep wall where θ leaves its range."""
        inside = self._model.bounded(thetas)
        value = self.log_evidence(inside) + self._model.log_prior(inside)
        return value - 1e3 * np.abs(thetas - inside).sum(axis=0)

    def _mode(self, theta: Array, covariance: Array) -> Array:
        """Climb by steps along the covariance times the gradient, each the best of many lengths."""
        lengths = np.append(0, 2.0 ** np.arange(-6, 2))
        for _ in range(30):
            gradient = jacobian(lambda at: self.log_posterior(at)[None], theta)[:, 0]
            trials = theta[:, None] + np.outer(covariance @ gradient, lengths)
            values = self.log_posterior(trials)
            theta = trials[:, values.argmax()]
            if values.max() < values[0] + 0.05:
                break
        return theta

    def sample(self, mean: Array, covariance: Array) -> ThetaSample:
        """Weighted points, from a guess at the posterior's mean and covariance."""
        (standard, density), d = _standard_points(len(mean)), len(mean)
        mode = self._mode(mean, covariance)
        if np.sum(Whitening(mean, covariance)(mode[:, None]) ** 2) > d:
            mean = mode
        for _ in range(_MOST_ROUNDS):
            proposal = Whitening(mean, covariance)
            thetas = proposal.back(standard)
            logs = self.log_posterior(thetas) - density + np.linalg.slogdet(proposal.root)[1]
            total = logsumexp(logs)
            weights = np.exp(logs - total)
            weights /= weights.sum()
            shift, spread = moments(standard, weights)
            if max(np.abs(shift).max(), np.abs(spread - np.eye(d)).max()) < _SETTLED:
                break
            # A few heavy points say where the posterior is, but not how wide.
            trust = 1 / (1 + 2 * d * (weights @ weights))
            spread = trust * spread + (1 - trust) * np.eye(d)
            mean = proposal.back(shift[:, None])[:, 0]
            covariance = proposal.root @ spread @ proposal.root.T
        return ThetaSample(self._model.bounded(thetas), weights, float(total - np.log(len(logs))))
