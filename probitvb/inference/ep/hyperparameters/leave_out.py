"""Leave-one-out predictions, with the hyperparameters θ integrated out.

At each node, EP's cavity gives a row's prediction from the other rows. Leaving the row out also
moves θ: the posterior of θ is divided by that row's predictive probability,

    p(θ | y₋ᵢ) ∝ p(θ | y) / p(yᵢ | y₋ᵢ, θ).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ....utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ....utils.types import Array
from ...likelihoods import Likelihood
from ..sites import Sweep
from .points import Points

_STEADY = 0.03  # a leave-one-out score whose sd over θ is below this is simply averaged


class Cavities(NamedTuple):
    """What the other observations say of each row's latent, at one θ."""

    likelihood: Likelihood
    mean: Array
    spread: Array
    without_rows: Array | None  # as `Evidence` has it

    @classmethod
    def of(cls, sweep: Sweep, owners: Array | None) -> Cavities:
        """From EP's fixed point. Rows with one owner are one row of counts."""
        likelihood = sweep.space.likelihood
        counted = owners is not None or likelihood.counts is not None
        rows = sweep.without_rows(owners) if counted else None
        return cls(likelihood, sweep.cavity_mean, sweep.spread, rows)

    def scores(self) -> Array:
        """Φ of these, (cutpoints, n), is the probability of lying above each cutpoint."""
        return (self.mean - self.likelihood.cuts[:, None]) / self.spread

    def log_predictive(self, rows: Array) -> Array:
        """The log probability of these rows' own outcomes."""
        return self.likelihood.take(rows).log_mass(self.mean[rows], self.spread[rows])


def loo_scores(nodes: list[Cavities], points: Points) -> Array:
    """`Evidence.loo_scores`, from the cavities at each node."""
    scores = np.stack([node.scores() for node in nodes], axis=2)
    result = scores @ points.node_weights
    spread = (scores - result[:, :, None]) ** 2 @ points.node_weights
    rows = np.flatnonzero(spread.max(axis=0) > _STEADY**2)
    points = points.fewer(max(32, LARGE_BLOCK // (8 * len(result) * max(len(rows), 1))))
    predictive = np.transpose([node.log_predictive(rows) for node in nodes])
    for span in spans(len(rows), CACHED_BLOCK // (len(points) * len(result))):
        weights = np.log(points.weights) - np.minimum(predictive[span] @ points.smoother, 0.0)
        weights -= logsumexp(weights, axis=1, keepdims=True)
        at_points = scores[:, rows[span]] @ points.smoother
        side = np.where(result[:, rows[span]] < 0, 1.0, -1.0)  # the smaller tail keeps its digits
        tail = logsumexp(weights + log_ndtr(side[:, :, None] * at_points), axis=2)
        result[:, rows[span]] = side * ndtri_exp(np.minimum(tail, -1e-16))
    return result[0] if len(result) == 1 else np.minimum.accumulate(result).T


def without_rows(nodes: list[Cavities], points: Points) -> Array | None:
    """`Evidence.without_rows`: the mean and variance of the nodes' normals, mixed."""
    parts = [node.without_rows for node in nodes if node.without_rows is not None]
    if not parts:
        return None
    means, variances = np.stack(parts, axis=1)
    mean = points.shares @ means
    return np.array([mean, points.shares @ (variances + (means - mean) ** 2)])
