"""A smoothing spline through values at a few scattered nodes (Wahba 1990).

The fit is f(x) = a + bᵀx + Σₖ cₖ |x − xₖ|³, where the cₖ are orthogonal to the linear part and

    f(xₖ) + λ cₖ = yₖ.

In one dimension that is the cubic smoothing spline. It has no length scale to choose, and goes on
as a straight line beyond the nodes. The values come from runs of EP that stop at a tolerance, so
they are noisy. With λ = 0, two close nodes would turn their noise into a steep slope.
"""

import numpy as np

from ....linalg.factorizations import scaled_root
from ....utils.types import Array

# λ, in coordinates of unit sd. Nodes nearer than about √λ/2 are averaged, and a parabola through
# nodes 1.7 apart is missed by under a hundredth of its height.
_SMOOTHING = 0.03


def distances(first: Array, second: Array) -> Array:
    """The Euclidean distances between the columns of (d, m) and (d, k), as (m, k)."""
    squares = (first**2).sum(axis=0)[:, None] + (second**2).sum(axis=0) - 2 * first.T @ second
    return np.sqrt(np.maximum(squares, 0.0))


class Whitening:
    """The coordinates in which a given mean and covariance are zero and the identity."""

    def __init__(self, mean: Array, covariance: Array) -> None:
        covariance = covariance + np.diag(1e-24 * (1 + mean**2))  # a coordinate may be constant
        self.mean, self.root = mean[:, None], scaled_root(covariance, least=1e-10)
        self._inverse = np.linalg.inv(self.root)

    def __call__(self, points: Array) -> Array:
        return self._inverse @ (points - self.mean)

    def back(self, standard: Array) -> Array:
        """The points that have these standard coordinates."""
        return self.mean + self.root @ standard


class Spline:
    """The smoother of some nodes, (d, m), in coordinates of unit scale."""

    def __init__(self, nodes: Array) -> None:
        self._nodes, (d, m) = nodes, nodes.shape
        system = np.zeros((m + d + 1, m + d + 1))
        system[:m] = self._basis(nodes)
        system[m:, :m] = system[:m, m:].T
        system[:m, :m] += _SMOOTHING * np.eye(m)
        self._solver = np.linalg.pinv(system, 1e-13, hermitian=True)[:, :m]

    def _basis(self, points: Array) -> Array:
        apart = distances(points, self._nodes)
        return np.column_stack([apart * apart * apart, np.ones(points.shape[1]), points.T])

    def weights(self, points: Array) -> Array:
        """The (k, m) matrix that takes values at the nodes to the fit at k points."""
        return self._basis(points) @ self._solver

    def __call__(self, values: Array, points: Array) -> Array:
        return self._basis(points) @ (self._solver @ values)
