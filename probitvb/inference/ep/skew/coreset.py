"""A coreset: a small weighted model that stands in for a large one in the corrections for skewness.

It has the same Gaussian approximation as the fit, and nearly the same remainder. Its unknowns u are
standard normal under that Gaussian. Equal rows are merged. Of more rows than it can afford it keeps
a weighted sample, calibrated to the information in all of them. The others stay in the Gaussian,
as their sites.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ....design.base import Dense, Design
from ....design.equal_rows import equal_rows, merge_rows
from ....linalg.core import Core, GaussianPrior
from ....linalg.factorizations import inverse_root, scaled_root
from ....linalg.primal import CoefficientSpace
from ....utils.normal import log_cdf, rough_log_cdf
from ....utils.types import Array
from ...likelihoods import Binary, Ordered
from .remainder import Remainder, systematic_sample

# The rows kept: at least the first, and the second for each coefficient. Their sampling error in a
# skewness is then a few per cent as a rule, and more where a few rare events carry it.
_LEAST_ROWS, _ROWS_EACH = 600, 15
_MERGED = 20_000  # more rows than this are subsampled before they are sorted
_RAKINGS = 8  # rounds of `_rake`, each of which may halve or double a row's weight
# `rough_log_cdf` gives a density to 0.5% while the root sum of squares of the counts is below the
# first of these, and no row's margin is usually below the second.
_MOST_COUNTS, _WORST_MARGIN = 1e4, -12.0
_FLATTEST = 1e-4  # the least precision of the prior, in u: it keeps the prior's mean in reach


class Coreset:
    """The small model: β = mean + `root` u, and the linear predictors move by `rows` u."""

    def __init__(self, core: Core, remainder: Remainder) -> None:
        design, p = core.space.design, core.space.design.shape[1]
        self.root = scaled_root(core.covariance(Dense(np.eye(p))))
        kept, self.remainder = merged_rows(design, remainder)
        whole = self.remainder.counts
        order, weights = sample_rows(self.remainder, max(_LEAST_ROWS, _ROWS_EACH * p))
        self.remainder = self.remainder.take(order, whole[order] * weights)
        # As a product, so that a distributed design is read by its workers.
        self.design = Dense(design.take(kept[order]).matvec(np.eye(p)))
        self.rows = self.design.matvec(self.root)
        sampled = weights > 1
        if sampled.any() or len(remainder) > _MERGED:
            self._rake(_information_of_all(core, self.root), sampled | ~sampled.any())

    def _information(self) -> Array:
        """The sites' precision in u, from the rows that are kept."""
        return self.rows.T * (self.remainder.counts * self.remainder.precision) @ self.rows

    def _rake(self, wanted: Array, free: Array) -> None:
        """Reweight the `free` rows until the sample's information is that of all rows.

        A long tail's length is set by what is left of the precision without the sites, so a few
        per cent too much or too little would show there.
        """
        ridge = 0.01 * np.eye(len(wanted))
        for _ in range(_RAKINGS):
            solved = self.rows @ np.linalg.inv(self._information() + ridge)
            ratios = (solved @ (wanted + ridge) * solved).sum(axis=1)
            ratios /= np.maximum((solved * self.rows).sum(axis=1), 1e-300)
            counts = self.remainder.counts * np.where(free, ratios.clip(0.5, 2), 1.0)
            self.remainder = replace(self.remainder, counts=counts)

    @cached_property
    def precision(self) -> Array:
        """The precision of the prior of u: what the sites leave of the identity."""
        values, vectors = np.linalg.eigh(self._information())
        return vectors * np.maximum(1 - values, _FLATTEST) @ vectors.T

    @cached_property
    def natural(self) -> Array:
        """The prior precision of u times its prior mean."""
        return -(self.remainder.counts * self.remainder.pull) @ self.rows

    @cached_property
    def most_skewness(self) -> float:
        """A bound on any functional's skewness: no covariance with a row exceeds that row's sd."""
        weights = self.remainder.counts * np.abs(self.remainder.skew)
        weights *= np.sqrt(self.remainder.variance)
        return float(np.linalg.eigvalsh(self.rows.T * weights @ self.rows)[-1])

    def directions(self, functionals: Design) -> Array:
        """The unit vectors e for which each functional is a multiple of eᵀu, plus its mean."""
        vectors = functionals.matvec(self.root)
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)

    def whitened(self, changes: Array) -> Array:
        """The changes in u that make these changes in β, (p, k)."""
        sds = np.linalg.norm(self.root, axis=1, keepdims=True)
        return np.linalg.lstsq(self.root / sds, changes / sds, rcond=None)[0]

    def log_density(self, u: Array) -> Array:
        """The log posterior up to a constant, at the columns of u."""
        terms, likelihood = self.remainder, self.remainder.likelihood
        assert isinstance(likelihood, Binary)
        margins = (self.rows * likelihood.signs[:, None]) @ u
        margins += (usual := terms.centre * likelihood.signs)[:, None]
        rough = np.linalg.norm(terms.counts) <= _MOST_COUNTS and usual.min() > _WORST_MARGIN
        fit = terms.counts @ (rough_log_cdf if rough else log_cdf)(margins)
        return fit + self.natural @ u - (self.precision @ u * u).sum(axis=0) / 2

    def space(self) -> CoefficientSpace:
        """The coreset as a probit model of u."""
        terms, variance = self.remainder, np.linalg.inv(self.precision)
        likelihood = replace(terms.likelihood, counts=terms.counts)  # type: ignore[type-var]
        prior = GaussianPrior(variance @ self.natural, variance)
        return CoefficientSpace(Dense(self.rows), likelihood, terms.centre, prior)


def _information_of_all(core: Core, root: Array) -> Array:
    """The sites' precision in u, which is the identity less the prior's."""
    variance = core.space.prior.variance
    if variance.ndim == 1:
        scaled = root / np.sqrt(variance)[:, None]
    else:
        scaled = inverse_root(variance)[0] @ root
    return np.eye(len(root)) - scaled.T @ scaled


def _sizes(remainder: Remainder) -> Array:
    """A row's size for sampling: its share of the information plus that of the skewness.

    An ordered outcome adds the row's share of its category, since a rare category's few rows are
    all that places its cutpoints.
    """
    information = remainder.counts * remainder.variance
    skewness = information * np.abs(remainder.skew) * np.sqrt(remainder.variance)
    information *= remainder.precision
    sizes = information / max(information.sum(), 1e-300) + skewness / max(skewness.sum(), 1e-300)
    if isinstance(remainder.likelihood, Ordered):
        categories = remainder.likelihood.categories
        observed = np.bincount(categories, remainder.counts)
        sizes += remainder.counts / observed[categories] / len(observed)
    return sizes


def merged_rows(design: Design, remainder: Remainder) -> tuple[Array, Remainder]:
    """One of each set of equal rows, and their remainder."""
    rows, weights = systematic_sample(_sizes(remainder), _MERGED)
    if len(rows) < len(remainder):
        design = design.take(rows)
    codes = equal_rows(design, remainder.pull[rows], remainder.centre[rows])
    first, counts = merge_rows(codes, remainder.counts[rows] * weights)
    rows = rows[first]
    return rows, remainder.take(rows, counts)


def sample_rows(remainder: Remainder, most: int) -> tuple[Array, Array]:
    """`systematic_sample`, in an order that brings like rows together."""
    order = np.argsort(remainder.variance, kind="stable")
    rows, weights = systematic_sample(_sizes(remainder)[order], most)
    return order[rows], weights
