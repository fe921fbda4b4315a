"""The correction of EP for small groups.

The exact posterior is EP's Gaussian times a correction for each row. EP gets each one's own effect
right, but those of one level act together, and over hundreds of levels that adds up. Each level's
joint effect is integrated (see `level_integrals`), and the levels are taken as independent given
the population coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....design.base import Combinations
from ....linalg.block import GroupedCore
from ....linalg.factorizations import inverse_root
from ....utils.types import Array
from ...variance_components import VarianceComponents
from ..sites import Sweep
from ..skew.moments import Update
from .level_integrals import Integral, integrals, loadings_of

# A factor other than the largest is corrected if its levels' sums explain this much variance in a
# typical linear predictor. The effect of a level goes as the cube of that.
_UNCERTAIN = 0.1
_MOST_PRODUCTS = 2e8  # rows × coefficients², beyond which their covariance is left as EP's
_MOST_CHANGE = 0.5  # of a precision; beyond it an expansion to second order says little


class Correction(NamedTuple):
    log_ratio: float  # to add to the log evidence
    shift: Array  # to add to the state


class Partition(NamedTuple):
    sign: int  # −1 for the rows that share a level of two factors, whose effect counted twice
    codes: Array
    order: Array
    loadings: Array


def _partitions(structure: VarianceComponents, theta: Array, sweep: Sweep) -> Iterator[Partition]:
    core, groups = sweep.core, structure.groups
    largest = groups[structure.eliminated[0]]
    roots = structure.roots(theta)
    for factor in dict.fromkeys(term.factor for term in (largest, *groups)):
        terms = structure.factors[factor]
        codes = groups[terms[0]].codes
        z = np.hstack([groups[k].inputs @ roots[k][0] for k in terms])
        if isinstance(core, GroupedCore):  # by V XᵀWX = I − V S⁻¹
            with_sums = z - core.with_own_effects()[:, structure.slots(terms)]
        else:
            together = core.with_rows(core.space.design) * (codes[:, None] == codes)
            with_sums = together @ core.weighted(z)
        loadings = loadings_of(sweep, codes, z, with_sums)
        yield Partition(1, codes, structure.level_order(factor), loadings)
        if factor != largest.factor:
            both = np.unique(codes * largest.levels + largest.codes, return_inverse=True)[1]
            yield Partition(-1, both, np.argsort(both, kind="stable"), loadings)


def _affords_second_order(sweep: Sweep, p: int) -> bool:
    return not sweep.space.wide and len(sweep.space.likelihood) * p * p <= _MOST_PRODUCTS


class SmallGroups:
    """The first run of EP decides which factors to correct, so that all θ are treated alike."""

    def __init__(self, structure: VarianceComponents, theta: Array, sweep: Sweep) -> None:
        self._structure = structure
        parts = list(_partitions(structure, theta, sweep))
        explained = [(part.loadings**2).sum(axis=1).mean() for part in parts[1:]]
        self._wanted = [True, *(variance > _UNCERTAIN for variance in explained)]
        self.several = any(self._wanted[1:])

    def _integrals(self, theta: Array, sweep: Sweep) -> Iterator[tuple[Partition, Integral]]:
        last = np.flatnonzero(self._wanted)[-1]
        for wanted, part in zip(
            self._wanted[: last + 1], _partitions(self._structure, theta, sweep), strict=False
        ):
            if wanted:
                for found in integrals(sweep, part.codes, part.order, part.loadings):
                    yield part, found

    def at(self, theta: Array, sweep: Sweep) -> Correction:
        """With a for the expected slopes of the rows' log corrections, the mean gains V Xᵀa."""
        log_ratio, pull = 0.0, np.zeros(len(sweep.space.likelihood))
        for part, found in self._integrals(theta, sweep):
            log_ratio += part.sign * found.log_mean
            pull[found.rows] += part.sign * found.expected(found.slopes)
        shift, p = sweep.core.solve(pull), self._structure.unknowns.p
        if _affords_second_order(sweep, p):  # the levels all pull at the same coefficients
            covariance = sweep.core.covariance(Combinations.selecting(np.arange(p), len(shift)))
            log_ratio += float(np.sum((inverse_root(covariance)[0] @ shift[:p]) ** 2)) / 2
        return Correction(log_ratio, shift)

    def update(self, theta: Array, sweep: Sweep, correction: Correction) -> Update | None:
        """The change that the corrections' curvature makes, through the population coefficients.

        With those standardized to be u, the log of all the corrections is about gᵀu + ½ uᵀHu, so
        u has the covariance (I − H)⁻¹. Its mean is that times g, where `at` took g alone.
        """
        core, space, p = sweep.core, sweep.space, self._structure.unknowns.p
        if not _affords_second_order(sweep, p):
            return None
        with_all = core.times(Combinations.selecting(np.arange(p), space.rank).dense().T)
        whiten = inverse_root(with_all[:p])[0]
        vectors = with_all @ whiten.T
        along, hessian = space.design.matvec(vectors), np.zeros((p, p))
        for part, found in self._integrals(theta, sweep):
            x, weights = along[found.rows], found.weights
            scores = np.array([found.sums @ (found.slopes * column[:, None]) for column in x.T])
            scores -= (scores * weights).sum(axis=2, keepdims=True)
            scores = (scores * np.sqrt(weights)).reshape(p, -1)
            curvatures = found.given.curvature(found.given.moments().shrink)
            within = (x.T * found.expected(curvatures)) @ x
            hessian += part.sign * (scores @ scores.T - within)
        values, directions = np.linalg.eigh(hessian)
        gains = 1 / (1 - values.clip(-_MOST_CHANGE, _MOST_CHANGE)) - 1
        first = directions.T @ whiten @ correction.shift[:p]
        vectors = vectors @ directions
        return Update(vectors @ (gains * first), vectors, gains)
