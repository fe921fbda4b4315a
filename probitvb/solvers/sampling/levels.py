"""One grouping factor's effects, as a function of standard normals and of their covariance.

Suppose that the data gave each level's q effects b the Gaussian likelihood exp(gᵀb − bᵀHb/2). With
b = R v for the covariance root R, and I + RᵀHR = LLᵀ,

    v = L⁻ᵀ (L⁻¹Rᵀg + e)

would then have its posterior for standard normal e, whatever R. So e is nearly free of R under the
true likelihood too. This is the centred form where a level has much data, the non-centred form
where it has little, and whatever lies between.

Vectors are (q, levels, chains) and matrices (q, q, levels, chains), with axes of one to broadcast.
"""

from __future__ import annotations

import numpy as np

from ..._typing import Array


def times(matrix: Array, vector: Array) -> Array:
    total = matrix[:, 0] * vector[0]
    for k in range(1, len(vector)):
        total += matrix[:, k] * vector[k]
    return total


def product(left: Array, right: Array) -> Array:
    return times(left[:, :, None], right)


def flipped(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, for LLᵀ = I + the matrix. It is built a row at a time, all levels together."""
    inverse = np.zeros_like(matrix)
    inverse[0, 0] = 1 / np.sqrt(1 + matrix[0, 0])
    for k in range(1, len(matrix)):
        row = times(inverse[:k, :k], matrix[k, :k])
        inverse[k, k] = 1 / np.sqrt(1 + np.maximum(matrix[k, k] - (row * row).sum(axis=0), 0.0))
        inverse[k, :k] = -inverse[k, k] * times(flipped(inverse[:k, :k]), row)
    return inverse


class Placed:
    """The effects at some R, g and e. O(q³) for each level and chain."""

    def __init__(self, information: Array, root: Array, g: Array, e: Array) -> None:
        self._root, self._g = root, g
        self._informed = product(information, root)
        self._inverse = inverse_factor(product(flipped(root), self._informed))
        self._centre = times(self._inverse, times(flipped(root), g))
        self._whole = self._centre + e
        self._v = times(flipped(self._inverse), self._whole)
        self.effects = times(root, self._v)

    def log_density(self) -> Array:
        """The prior of v times the Jacobian |∂v/∂e|, for each chain."""
        pivots = np.einsum("aa...->a...", self._inverse)
        return (np.log(pivots) - self._v * self._v / 2).sum(axis=(0, 1))

    def back(self, by_effects: Array) -> tuple[Array, Array, Array]:
        """From a gradient in the effects: that in R, g and e, with `log_density`'s added."""
        inverse, root, q = self._inverse, self._root, len(by_effects)
        by_e = times(inverse, times(flipped(root), by_effects) - self._v)
        by_pull = times(flipped(inverse), by_e)
        # The change is −⟨L⁻¹dL, this⟩, and L⁻¹dL is the lower half of L⁻¹ d(RᵀHR) L⁻ᵀ.
        inner = self._whole[:, None] * by_e + by_e[:, None] * self._centre
        for k in range(q):
            inner[k, k] += 1
            inner[:k, k] = inner[k, :k]
        by_precision = product(flipped(inverse), product(inner, inverse))
        by_root = by_effects[:, None] * self._v + self._g[:, None] * by_pull
        by_root -= product(self._informed, by_precision)
        return by_root.sum(axis=2), times(root, by_pull), by_e
