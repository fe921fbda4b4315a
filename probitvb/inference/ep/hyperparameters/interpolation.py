"""Interpolation between a few scattered points, by cubic radial functions and a linear trend.

In one dimension that is the natural cubic spline. It has no length scale to choose, and goes on
as a straight line beyond the points. The weights are wanted, so that anything can be interpolated.
"""

import numpy as np

from ....linalg.factorizations import scaled_root
from ....utils.types import Array


def distances(first: Array, second: Array) -> Array:
    """Between the columns of (d, m) and (d, k), as (m, k)."""
    squares = (first**2).sum(axis=0)[:, None] + (second**2).sum(axis=0) - 2 * first.T @ second
    return np.sqrt(np.maximum(squares, 0.0))


class Whitening:
    """The coordinates in which a given mean and covariance are zero and the identity."""

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.mean, self.root = mean[:, None], scaled_root(covariance, least=1e-10)
        self._inverse = np.linalg.inv(self.root)

    def __call__(self, points: Array) -> Array:
        return self._inverse @ (points - self.mean)

    def back(self, standard: Array) -> Array:
        return self.mean + self.root @ standard


class Interpolation:
    def __init__(self, nodes: Array) -> None:
        """`nodes` is (d, m), in coordinates of unit scale."""
        self._nodes, (d, m) = nodes, nodes.shape
        system = np.zeros((m + d + 1, m + d + 1))
        system[:m] = self._basis(nodes)
        system[m:, :m] = system[:m, m:].T
        self._solver = np.linalg.pinv(system, 1e-13, hermitian=True)[:, :m]

    def _basis(self, points: Array) -> Array:
        apart = distances(points, self._nodes)
        return np.column_stack([apart * apart * apart, np.ones(points.shape[1]), points.T])

    def weights(self, points: Array) -> Array:
        """(k, m): a function's values at the k points are these times its values at the nodes."""
        return self._basis(points) @ self._solver

    def __call__(self, values: Array, points: Array) -> Array:
        return self._basis(points) @ (self._solver @ values)
