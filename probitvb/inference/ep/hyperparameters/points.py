"""Weighted points from the posterior of θ, and how they lie among the nodes where EP was run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....utils.types import Array
from ...distributions import moments, resampled
from ...variance_components import VarianceComponents
from .interpolation import Interpolation, Whitening, distances


@dataclass(frozen=True, eq=False)
class Points:
    thetas: Array  # (d, points), in the order of the first coordinate, which evens out resampling
    weights: Array  # they sum to one
    between: Array  # (nodes, points): interpolates from values at the nodes
    nearest: Array  # (points,) the nearest node
    tail: Array  # (some, points): the unknowns that are functions of θ

    @classmethod
    def among(
        cls, structure: VarianceComponents, nodes: Array, thetas: Array, weights: Array
    ) -> Points:
        order = np.argsort(thetas[0], kind="stable")
        order = order[weights[order] > 1e-9 / len(weights)]
        thetas, weights = thetas.take(order, axis=1), weights[order]
        smooth = structure.smooth(thetas)
        scale = Whitening(*moments(smooth, weights))
        smooth, nodes = scale(smooth), scale(structure.smooth(nodes))
        between = Interpolation(nodes).weights(smooth).T
        nearest = distances(smooth, nodes).argmin(1)
        return cls(thetas, weights, between, nearest, structure.tail(thetas))

    def __len__(self) -> int:
        return len(self.weights)

    def fewer(self, size: int) -> Points:
        """At most `size` of them, equally weighted."""
        if size >= len(self):
            return self
        k, weights = resampled(self.weights, size), np.full(size, 1 / size)
        return Points(
            self.thetas[:, k], weights, self.between[:, k], self.nearest[k], self.tail[:, k]
        )

    @cached_property
    def average(self) -> Array:
        """The nodes' weights in a posterior mean. Some can be negative."""
        return self.between @ self.weights

    @cached_property
    def shares(self) -> Array:
        """The posterior probability of the θ that are nearest to each node."""
        return np.bincount(self.nearest, self.weights, len(self.between))

    @cached_property
    def features(self) -> Array:
        """`between` and `tail`, centred. The mean of the unknowns at a point is linear in them."""
        features = np.vstack([self.between, self.tail])
        return features - (features @ self.weights)[:, None]

    @cached_property
    def root(self) -> Array:
        """Of the features' covariance."""
        return np.transpose(np.linalg.qr((self.features * np.sqrt(self.weights)).T, "r"))
