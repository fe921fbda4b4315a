"""The correction of EP for small groups.

The exact posterior is EP's Gaussian times a correction εᵢ for each row: its likelihood term over
its site. EP matches the effect of each εᵢ alone, but those of one level act together, and over
hundreds of levels that adds up. So the product over each level is integrated (see
`level_integrals`), and the levels are taken as independent given the population coefficients:

    log Z ≈ log Z_EP + Σⱼ log E Πᵢ∈ⱼ εᵢ.

The same integrals correct the mean, the variance of each level's effects, and the covariance of the
coefficients. This is a cluster expansion in the sense of Opper, Paquet and Winther (2013).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ....design.base import Combinations
from ....linalg.block import GroupedCore
from ....linalg.core import Core
from ....linalg.factorizations import inverse_root
from ....utils.types import Array
from ...variance_components import VarianceComponents
from ..sites import Sweep
from ..skew.moments import Update
from .level_integrals import Integral, Result, integrals, loadings_of

# A factor other than the largest is corrected if its levels' sums explain this much variance in a
# typical linear predictor, or this much in any. The effect of a level goes as the cube of that.
_UNCERTAIN, _VERY_UNCERTAIN = 0.1, 0.35
_MOST_PRODUCTS = 2e8  # rows × coefficients², beyond which their covariance is left as EP's
_MOST_CHANGE = 0.5  # of a precision; beyond it an expansion to second order says little
_LEAST_WEIGHT = 0.02  # the least share of its sites' precision that a level keeps
_SLIGHT = 0.04  # a change in a level's variance that moves its bounds by 0.04 sd
_STEADY = 0.05  # in the log evidence


class Correction(NamedTuple):
    """What the levels' integrals change in EP's fixed point at one θ."""

    log_ratio: float  # to add to the log evidence
    shift: Array  # to add to the state
    widening: Array | None  # for each row, the factor on its site's precision; None if all are 1

    def core(self, sweep: Sweep) -> Core:
        """The covariance in which each level's effects have their corrected variance."""
        if self.widening is None:
            return sweep.core
        return sweep.space.core(sweep.core.weighted(self.widening))


class Partition(NamedTuple):
    """A division of the rows into the levels of one factor, or of two together."""

    sign: int  # −1 for the rows that share a level of two factors, whose effect counted twice
    codes: Array
    order: Array
    loadings: Array


def _partitions(structure: VarianceComponents, theta: Array, sweep: Sweep) -> Iterator[Partition]:
    """The levels of each factor, the largest first, and their overlaps with the largest."""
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


def population_axes(core: Core, p: int) -> tuple[Array, Array]:
    """The W that makes u = Wβ standard normal, and the regression of all the unknowns on u."""
    with_all = core.times(np.eye(core.space.rank, p))
    whiten = inverse_root(with_all[:p])[0]
    return whiten, with_all @ whiten.T


def _affords_second_order(sweep: Sweep, p: int) -> bool:
    """Whether the coefficients are few enough for their covariance to be corrected."""
    return not sweep.space.wide and len(sweep.space.likelihood) * p * p <= _MOST_PRODUCTS


def _precision_factors(sweep: Sweep, part: Partition, integral: Integral) -> Array | None:
    """For each row of the integral, the factor on its site that gives its level the right variance.

    A level whose outcomes all agree is wider than EP makes it. If its sites supply the share c of
    its precision, then the factor 1 − (1 − 1/ρ)/c on them multiplies its variance by ρ.
    """
    rows, totals = integral.rows, integral.sums
    loadings, precision = part.loadings[rows], sweep.sites.precision[rows, None]
    squares = (loadings[:, :, None] * loadings[:, None]).reshape(len(rows), -1)
    information = totals @ (precision * squares)
    trace = information[:, :: loadings.shape[1] + 1].sum(axis=1) + 1e-12
    ratio = ((information * integral.covariance).sum(axis=1) + 1e-12) / trace
    if np.abs(ratio - 1).max() < _SLIGHT:
        return None
    share = (information**2).sum(axis=1) / trace + 1e-12
    factors = np.clip(1 - (1 - 1 / np.maximum(ratio, 1e-3)) / share, _LEAST_WEIGHT, 2.0)
    return np.repeat(factors, np.diff(totals.indptr))


class SmallGroups:
    """The correction of one model. One run of EP decides which factors to correct, for all θ."""

    def __init__(self, structure: VarianceComponents, theta: Array, sweep: Sweep) -> None:
        self._structure, self._wanted = structure, [True]
        for part in list(_partitions(structure, theta, sweep))[1:]:
            explained = (part.loadings**2).sum(axis=1)
            self._wanted.append(explained.mean() > _UNCERTAIN or explained.max() > _VERY_UNCERTAIN)
        self.several = any(self._wanted[1:])

    @staticmethod
    def is_steady(corrections: list[Correction | None]) -> bool:
        """Whether these corrections, at θs about the mode, are so slight that one serves all."""
        ratios = [part.log_ratio for part in corrections if part and part.widening is None]
        return len(ratios) == len(corrections) and bool(np.ptp(ratios) < _STEADY)

    def _integrals(
        self, theta: Array, sweep: Sweep, use: Callable[[Partition, Integral], Result]
    ) -> Iterator[Result]:
        """Call `use` on the integrals of each partition that is corrected; yield its results."""
        last = np.flatnonzero(self._wanted)[-1]
        for wanted, part in zip(
            self._wanted[: last + 1], _partitions(self._structure, theta, sweep), strict=False
        ):
            if wanted:
                yield from integrals(
                    sweep, part.codes, part.order, part.loadings, partial(use, part)
                )

    def at(self, theta: Array, sweep: Sweep) -> Correction:
        """The correction at one θ. With a for the mean slopes of log εᵢ, the mean gains V Xᵀa."""
        n = len(sweep.space.likelihood)
        pull, widening = np.zeros(n), np.ones(n)

        def first_order(part: Partition, integral: Integral) -> float:
            pull[integral.rows] += part.sign * integral.expected(integral.slopes)
            if (factors := _precision_factors(sweep, part, integral)) is not None:
                widening[integral.rows] *= factors**part.sign
            return part.sign * integral.log_mean

        log_ratio = float(sum(self._integrals(theta, sweep, first_order)))
        shift, p = sweep.core.solve(pull), self._structure.unknowns.p
        if _affords_second_order(sweep, p):  # the levels all pull at the same coefficients
            covariance = sweep.core.covariance(Combinations.selecting(np.arange(p), len(shift)))
            log_ratio += float(np.sum((inverse_root(covariance)[0] @ shift[:p]) ** 2)) / 2
        return Correction(log_ratio, shift, None if np.all(widening == 1) else widening)

    def update(
        self, theta: Array, sweep: Sweep, correction: Correction, widened: Core
    ) -> Update | None:
        """The change that the corrections' curvature makes, through the population coefficients.

        With those standardized to be u, the log of all the corrections is about gᵀu + ½ uᵀHu, so
        u has the covariance (I − H)⁻¹. Its mean is that times g, where `at` took g alone.
        The change is to the `widened` core, which has a part of it already.
        """
        core, space, p = sweep.core, sweep.space, self._structure.unknowns.p
        if not _affords_second_order(sweep, p):
            return None
        whiten, vectors = population_axes(core, p)
        along = space.design.matvec(vectors)

        def second_order(part: Partition, integral: Integral) -> Array:
            x, weights = along[integral.rows], integral.weights
            scores = np.array(
                [integral.sums @ (integral.slopes * column[:, None]) for column in x.T]
            )
            scores -= (scores * weights).sum(axis=2, keepdims=True)
            scores = (scores * np.sqrt(weights)).reshape(p, -1)
            curvatures = integral.given.curvature(integral.given.moments().shrink)
            within = (x.T * integral.expected(curvatures)) @ x
            return part.sign * (scores @ scores.T - within)

        hessian = sum(self._integrals(theta, sweep, second_order), np.zeros((p, p)))
        values, directions = np.linalg.eigh(hessian)
        gains = 1 / (1 - values.clip(-_MOST_CHANGE, _MOST_CHANGE)) - 1
        first = directions.T @ whiten @ correction.shift[:p]
        vectors = vectors @ directions
        shift, covariance = vectors @ (gains * first), vectors[:p] * (1 + gains) @ vectors[:p].T
        whiten, vectors = population_axes(widened, p)
        variances, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
        return Update(shift, vectors @ directions, variances - 1)
