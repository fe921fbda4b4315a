"""The skew of the group effects, for joint draws.

A level with few rows, or whose outcomes all agree, bounds its effects on one side only. Where
they are standard under EP's Gaussian, as z, its own rows give them the third cumulants
T = Σᵢ κᵢ aᵢ ⊗ aᵢ ⊗ aᵢ, for aᵢ = cov(z, row i). Each zₐ is bent to a lognormal of skewness Tₐₐₐ, and
gains Σ T_abc (z_b z_c − δ_bc)/6 over the other entries. To first order that gives it all of T.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....design.base import Combinations
from ....linalg.block import GroupedCore
from ....linalg.core import Core, LinearSolve
from ....utils.types import Array
from ...variance_components import VarianceComponents
from ..skew.remainder import Remainder
from ..skew.shapes import bent

_NOTICEABLE = 0.05  # a skewness that moves a 95% bound as far as the error of 10,000 draws does
_ROUNDING = 1e-12  # in the variance of an effect, which is 1 a priori


class _SkewedLevels(NamedTuple):
    """The levels of one factor whose effects are noticeably skewed."""

    positions: Array  # (levels, q), among the unknowns
    third: Array  # T, (levels, q, q, q)

    def bend(self, z: Array) -> Array:
        """Standard normal draws, (levels, q, draws), with these cumulants put in."""
        (_, q, size), third = z.shape, self.third.copy()
        own = np.einsum("jaaa->ja", third)
        result = bent(z.reshape(-1, size), own.ravel()).reshape(z.shape)
        if q > 1:
            own[:] = 0
            for b in range(q):
                result += third[:, :, b] @ (z * z[:, b, None] - np.eye(q)[b, :, None]) / 6
        return result


def _roots(core: Core, positions: Array) -> Array:
    """A root of the covariance of each level's effects, from the variances of their pairs' sums."""
    levels, q = positions.shape
    columns = positions[:, list(np.ndindex(q, q))].ravel()
    parts = np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)
    sums = Combinations(sparse.csr_matrix(parts, (levels * q * q, core.space.rank)))
    variances = core.variance(sums).reshape(levels, q, q)
    own = np.einsum("jaa->ja", variances) / 4
    values, vectors = np.linalg.eigh((variances - own[:, :, None] - own[:, None, :]) / 2)
    return vectors * np.sqrt(np.maximum(values, _ROUNDING))[:, None] @ vectors.swapaxes(1, 2)


class LevelSkew:
    """The skewness of every level's effects. It is found at one θ, and used for all."""

    def __init__(self, structure: VarianceComponents, core: Core, solved: LinearSolve) -> None:
        self._factors: list[_SkewedLevels] = []
        self._roots: dict[Core, list[Array]] = {}
        if not isinstance(core, GroupedCore):  # a wide model's draws come from the sampler
            return
        terms = Remainder.of(core, solved)
        for members in structure.factors.values():
            positions = np.hstack([structure.positions(k) for k in members])
            codes, (levels, q) = structure.groups[members[0]].codes, positions.shape
            whiten = np.linalg.inv(_roots(core, positions))[codes]
            a = np.einsum(
                "nab,nb->an", whiten, core.with_own_effects()[:, structure.slots(members)]
            )
            third, weights = np.empty((levels, q, q, q)), terms.counts * terms.skew
            for i, j, k in np.ndindex(q, q, q):
                third[:, i, j, k] = np.bincount(codes, weights * a[i] * a[j] * a[k], levels)
            skewed = np.linalg.norm(third.reshape(levels, -1), axis=1) > _NOTICEABLE
            if skewed.any():
                self._factors.append(_SkewedLevels(positions[skewed], third[skewed]))

    def touches(self, unknowns: Array) -> bool:
        """Whether any of these unknowns is bent."""
        return any(np.isin(unknowns, factor.positions).any() for factor in self._factors)

    def deviations(self, core: Core, size: int, rng: np.random.Generator) -> Array:
        """Draws about zero with the covariance of this core, (unknowns, size)."""
        draws = core.draw(np.zeros((core.space.rank, size)), rng)
        if core not in self._roots:
            self._roots[core] = [_roots(core, factor.positions) for factor in self._factors]
        for factor, roots in zip(self._factors, self._roots[core], strict=True):
            z = np.linalg.inv(roots) @ draws[factor.positions]
            draws[factor.positions] = roots @ factor.bend(z)
        return draws
