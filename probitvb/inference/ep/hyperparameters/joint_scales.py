"""Learnt scales beside group terms or cutpoints.

In a wide model a larger scale goes with wider gaps and larger group sds, along a ridge that a
search of each in turn would only creep up. So the mode is first found in all of them at once.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ....linalg.core import Space
from ....utils.types import Array
from ...hyperparameters import FixedPoint, Hyperparameters
from ...variance_components import VarianceComponents
from .learnt_scales import Scales, learn_scales
from .mode import EvidenceSurface, climb
from .variances import group_variances

_TOLERANCE = 1e-3  # in the log posterior
_REACH = 6.0  # the sd of a guard on each log variance, about its first estimate, for separated data


class _WithScales(Hyperparameters):
    """The logs of the learnt variances, and then the structure's own θ."""

    def __init__(self, structure: VarianceComponents, orders: Array, first: Scales) -> None:
        self._structure, free = structure, np.isnan(structure.prior.variance)
        members = [free & (orders == order) for order in first.values]
        make = partial(structure.space, structure.start)
        self._variances, self._k = group_variances(make, structure.prior, members), len(members)
        self._sizes = np.minimum(np.sum(members, axis=1), len(structure.likelihood))
        self.start = np.append(2 * np.log(list(first.values.values())), structure.start)

    def own(self, theta: Array) -> Array:
        return theta[self._k :]

    def space(self, theta: Array) -> Space:
        prior = self._variances.prior(np.exp(theta[: self._k]))
        return self._structure.space(self.own(theta), prior)

    def log_prior(self, theta: Array) -> Array:
        guard = (theta[: self._k].T - self.start[: self._k]) / _REACH
        return self._structure.log_prior(self.own(theta)) - (guard**2).sum(axis=-1) / 2

    def slopes(self, theta: Array, fit: FixedPoint) -> Array:
        variances = np.exp(theta[: self._k])
        by_scale = self._variances.slopes(variances, fit) * variances
        return np.append(by_scale, self._structure.slopes(self.own(theta), fit))

    def curvature(self, theta: Array) -> Array:
        return np.append(self._sizes / 4, self._structure.curvature(self.own(theta)))


def learn_scales_beside(structure: VarianceComponents, orders: Array) -> Scales:
    """The scales of the greatest evidence, with the other hyperparameters at the joint mode."""
    first = learn_scales(partial(structure.space, structure.start), structure.prior, orders)
    family = _WithScales(structure, orders, first)
    theta = family.own(climb(family, EvidenceSurface(family), _TOLERANCE).theta)
    return learn_scales(partial(structure.space, theta), structure.prior, orders)
