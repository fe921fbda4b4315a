"""Weighted points from the posterior of the hyperparameters θ, such as group sds and cutpoints.

They carry the uncertainty in θ into the coefficients. EP gives those their means and variances at a
few values of θ, the nodes. The means are carried over to the points by a smoothing spline, and the
variances by the same spline on the log scale. An average of covariances uses weights on the nodes
that are never negative, so that it is itself a covariance, and lies between them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....utils.types import Array
from ...distributions import moments, resampled
from ...variance_components import VarianceComponents
from .smoothing import Spline, Whitening, distances

_LEAST_VARIANCE = 1e-3  # given θ, as a share of its average over θ
_BALANCINGS = 100  # rounds of iterative proportional fitting
_TOWARD_NEAREST = 0.03  # the pull of the nodes' weights toward those of the nearest-node rule


def _node_weights(at_nodes: Array, at_points: Array, weights: Array, shares: Array) -> Array:
    """Weights ≥ 0 under which some functions of θ have their posterior means, as nearly as can be.

    The functions' values are (functions, nodes) and (functions, points).
    """
    from scipy.optimize import nnls

    means = at_points @ weights
    sds = np.sqrt((at_points - means[:, None]) ** 2 @ weights)
    varying = sds > 1e-9 * np.abs(means)
    errors = (at_nodes - means[:, None])[varying] / sds[varying, None]
    system = np.vstack([errors, np.full(len(shares), 100.0), _TOWARD_NEAREST * np.eye(len(shares))])
    target = np.concatenate([np.zeros(len(errors)), [100.0], _TOWARD_NEAREST * shares])
    solution = nnls(system, target, maxiter=100 * len(shares))[0]
    return solution / solution.sum()


@dataclass(frozen=True, eq=False)
class Points:
    """The posterior of θ as weighted points, with their relation to the nodes where EP was run."""

    thetas: Array  # (d, points), in the order of the first coordinate, which evens out resampling
    weights: Array  # they sum to one
    tail: Array  # (some, points): the cutpoints and the roots of the group covariances
    smoother: Array  # (nodes, points): takes values at the nodes to values at the points
    distances: Array  # (nodes, points), in sds
    shares: Array  # (nodes,): the probability of the θ that are nearest to each node
    node_weights: Array  # (nodes,): a quadrature rule, with weights that are never negative
    central: int  # the node that is nearest to the posterior mean
    smoother_at: Callable[[Array], Array]  # gives `smoother` for other θs

    @classmethod
    def among(
        cls, model: VarianceComponents, nodes: Array, thetas: Array, weights: Array
    ) -> Points:
        """From the nodes, (d, m), and a weighted sample of θ."""
        order = np.argsort(thetas[0], kind="stable")
        order = order[weights[order] > 1e-9 / len(weights)]
        thetas, weights = thetas.take(order, axis=1), weights[order]
        coordinates, of_nodes = (model.regularized(at, for_means=True) for at in (thetas, nodes))
        scale = Whitening(*moments(coordinates, weights))
        points, places = scale(coordinates), scale(of_nodes)
        spline, apart = Spline(places), distances(places, points)
        shares = np.bincount(apart.argmin(axis=0), weights, places.shape[1])
        # A variance given θ is nearly linear in θ's coordinates and in the group variances. The
        # coordinates' squares take up the rest.
        at_nodes = np.vstack([places, places**2, model.natural(nodes) ** 2])
        at_points = np.vstack([points, points**2, model.natural(thetas) ** 2])
        return cls(
            thetas,
            weights,
            model.tail(thetas),
            spline.weights(points).T,
            apart,
            shares,
            _node_weights(at_nodes, at_points, weights, shares),
            int((places**2).sum(axis=0).argmin()),
            _Smoother(model, scale, spline),
        )

    def __len__(self) -> int:
        return len(self.weights)

    def fewer(self, size: int) -> Points:
        """At most `size` of the points, equally weighted."""
        if size >= len(self):
            return self
        kept = resampled(self.weights, size)
        arrays = {name: getattr(self, name)[..., kept] for name in _BY_POINT}
        return replace(self, weights=np.full(size, 1 / size), **arrays)

    def variances(self, at_nodes: Array, smoother: Array | None = None) -> Array:
        """Variances given θ, (k, points), from (k, nodes); or at the θs of another `smoother`.

        An effect's variance vanishes with its group sd, where its log would be singular. So what
        is smoothed is the log of the variance plus its average.
        """
        average = np.maximum(at_nodes @ self.node_weights, 1e-300)[:, None]
        logs = np.log1p(np.maximum(at_nodes / average, 0.0))
        logs = logs @ (self.smoother if smoother is None else smoother)
        return average * np.maximum(np.expm1(logs.clip(max=50)), _LEAST_VARIANCE)

    @cached_property
    def _node_chances(self) -> Array:
        """For each point, a distribution over the nodes near it, as cumulative (nodes, points).

        They are balanced so that over all points each node has its weight in `node_weights`.
        """
        chances = (self.distances**2 + 0.01) ** -3
        for _ in range(_BALANCINGS):
            chances *= (self.node_weights / (chances @ self.weights + 1e-300))[:, None]
            chances /= chances.sum(axis=0)
        return np.cumsum(chances, axis=0)

    def choose(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Equally weighted points in a random order, each with a node to give its covariance."""
        chosen = rng.permutation(resampled(self.weights, size, rng.random()))
        return chosen, (self._node_chances[:-1, chosen] < rng.random(size)).sum(axis=0)

    @cached_property
    def features(self) -> Array:
        """`smoother` and `tail`, centred. The mean of the unknowns at a point is linear in them."""
        features = np.vstack([self.smoother, self.tail])
        return features - (features @ self.weights)[:, None]

    @cached_property
    def root(self) -> Array:
        """A root of the features' covariance."""
        return np.transpose(np.linalg.qr((self.features * np.sqrt(self.weights)).T, "r"))


_BY_POINT = "thetas", "tail", "smoother", "distances"


@dataclass(frozen=True)
class _Smoother:
    """The spline's weights as a function of θ. Unlike a closure, it can be pickled."""

    model: VarianceComponents
    scale: Whitening
    spline: Spline

    def __call__(self, thetas: Array) -> Array:
        return self.spline.weights(self.scale(self.model.regularized(thetas, for_means=True))).T
