"""Weights that make a sample of rows stand for all of them, near one point of the unknowns.

The unknowns are the coefficients and then any cutpoints after the first. At an *anchor*, a pass
over all the rows gives these totals, each a sum Σ cᵢφᵢ over rows with counts cᵢ:

- the log likelihood, its score, and the number of observations in each category;
- the observed information, and XᵀCX, of which PFM and mean-field make their covariances.

A sampled row has the weight dᵢ = cᵢ/πᵢ, for its probability πᵢ of being drawn. Calibration
(Deville and Särndal 1992) tilts that to wᵢ = dᵢ exp(λᵀdᵢφᵢ), with λ such that Σ wᵢφᵢ equals the
totals. It is the minimum of the convex function Σ exp(λᵀdᵢφᵢ) − λᵀ(totals). The sample's log
likelihood then has the same second-order expansion as that of all rows, and estimates the rest.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.factorizations import inverse_root
from ...utils.types import Array
from ..likelihoods import Binary, Likelihood, Ordered

# The matrices have about p² entries, and a sample cannot move some of them at all. This ridge on λ
# leaves about 1% of the sampling error in the others, and keeps the weights from chasing those.
_RIDGE = 0.01
_MATCHED = 1e-4  # the relative error in an entry of a matrix at which the search stops
_MOST_STEPS = 80  # of that search: later ones only chase entries that no variance depends on
_EXACT = 1e-9  # the vectors are then matched to this share of their sampling error, by Newton
# A direction of the vectors with less sampling error than this, in sds, is left alone. The free
# rows have next to no part in it, so only wild weights could match it.
_NEGLIGIBLE = 1e-3
_LARGEST_TILT = 30.0  # in the log of a weight: only a line search's trial goes so far


class Totals(NamedTuple):
    """Sums over some observations at an anchor. Those of two sets of rows add up."""

    vector: Array  # the score, the count of each category, and last the log likelihood
    information: Array
    gram: Array

    def plus(self, other: Totals) -> Totals:
        return Totals(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def score(self) -> Array:
        return self.vector[: len(self.information)]

    @property
    def log_likelihood(self) -> float:
        return float(self.vector[-1])


def likelihood_at(categories: Array, cuts: Array, counts: Array | None = None) -> Likelihood:
    """Return the likelihood of these outcomes, given the cutpoints after the first."""
    if not len(cuts):
        return Binary(2.0 * categories - 1, counts)
    return Ordered(categories.astype(np.intp), np.append(0.0, cuts), counts)


class Terms:
    """The log likelihood of one observation of each row, and its derivatives at an anchor.

    A row's information is Σ rrᵀ over its `roots`: one for a binary outcome, and else two.
    """

    def __init__(
        self, x: Array, likelihood: Likelihood, linear: Array, spread: Array | float = 1.0
    ) -> None:
        """A `spread` above 1 averages each row's probability over a normal error in `linear`."""
        self.x, self._categories, self._size = x, likelihood.categories, len(likelihood.cuts) + 1
        ratio, _, shrink, _ = likelihood.moments(linear, spread)
        self._slope, curvature = ratio / spread, shrink / spread**2
        self._log_mass, self._cut_scores = likelihood.log_mass(linear, spread), x[:, :0]
        self.roots = [x * np.sqrt(curvature)[:, None]]
        if isinstance(likelihood, Ordered):
            self._add_cutpoints(likelihood, linear, spread, np.maximum(curvature, 1e-300))

    @classmethod
    def at(cls, x: Array, categories: Array, offset: Array | float, anchor: Array) -> Terms:
        p = x.shape[1]
        return cls(x, likelihood_at(categories, anchor[p:]), x @ anchor[:p] + offset)

    def _add_cutpoints(
        self, likelihood: Ordered, linear: Array, spread: Array | float, curvature: Array
    ) -> None:
        """Extend the score and the roots by the derivatives in each row's two bounds.

        With a and b the bounds less the linear predictor, and A and B the slopes in them, the
        information is α uuᵀ + β vvᵀ − AB (u − v)(u − v)ᵀ. Here u and v are the gradients of a and
        b, α = A(a + A + B), and β = B(b + A + B). Then α + β is the `curvature`.
        """
        category, last = likelihood.categories, len(likelihood.cuts)
        below, above = likelihood.bound_slopes(linear, spread)
        lower, upper = (category[:, None] == np.arange(1, last) + shift for shift in (1, 0))
        self._cut_scores = lower * below[:, None] + upper * above[:, None]
        bound = (likelihood.cuts[np.maximum(category - 1, 0)] - linear) / spread**2
        alpha = below * (bound + below + above)
        share = np.select([category == 0, category == last], [0, 1], (alpha / curvature).clip(0, 1))
        moved = lower * share[:, None] + upper * (1 - share[:, None])
        apart = np.sqrt(np.maximum(curvature * share * (1 - share) - below * above, 0.0))
        self.roots = [
            np.hstack([self.roots[0], -moved * np.sqrt(curvature)[:, None]]),
            np.hstack([np.zeros(self.x.shape), (1.0 * upper - lower) * apart[:, None]]),
        ]

    @cached_property
    def vectors(self) -> Array:
        """Each row's terms of `Totals.vector`."""
        observed = self._categories[:, None] == np.arange(self._size)
        score = self.x * self._slope[:, None]
        return np.column_stack([score, self._cut_scores, observed, self._log_mass])

    def totals(self, counts: Array | None, with_gram: bool = True) -> Totals:
        """Sum over the rows. XᵀCX is the same at every anchor, so it may be left out, as 0."""
        weights = np.ones(len(self.x)) if counts is None else counts
        vector = np.r_[
            (weights * self._slope) @ self.x,
            weights @ self._cut_scores,
            np.bincount(self._categories, weights, self._size),
            weights @ self._log_mass,
        ]
        information = np.sum([gram(root, counts) for root in self.roots], axis=0)
        return Totals(vector, information, gram(self.x, counts) if with_gram else np.zeros(()))


def gram(x: Array, counts: Array | None) -> Array:
    """Return XᵀCX."""
    scaled = x if counts is None else x * np.sqrt(counts)[:, None]
    return scaled.T @ scaled


class Metric(NamedTuple):
    """Matrices F for which FᵀF is the inverse of a total plus the prior's precision."""

    information: Array
    gram: Array

    @classmethod
    def of(cls, totals: Totals, precision: Array) -> Metric:
        p = len(totals.gram)
        return cls(
            inverse_root(totals.information + precision)[0],
            inverse_root(totals.gram + precision[:p, :p])[0],
        )

    def whitened(self, terms: Terms) -> list[list[Array]]:
        """Return the roots of each row's two matrices, in units that make their totals I."""
        return [[root @ self.information.T for root in terms.roots], [terms.x @ self.gram.T]]

    def leverages(self, terms: Terms) -> Array:
        """Return each observation's share of the two matrices. Over all it sums to about 2p."""
        pairs = [(self.information, root) for root in terms.roots] + [(self.gram, terms.x)]
        whitened = (factor @ root.T for factor, root in pairs)
        return np.sum([np.einsum("ji,ji->i", z, z) for z in whitened], axis=0)


def calibrate(terms: Terms, weights: Array, free: Array, totals: Totals, metric: Metric) -> Array:
    """Return `weights`, with those of the `free` rows tilted so that the rows give the `totals`."""
    from scipy.optimize import minimize  # slow to import

    if not free.any():
        return weights
    fixed, start = terms.totals(weights * ~free), weights[free]
    features, rest = terms.vectors[free] * start[:, None], totals.vector - fixed.vector
    basis, vector = _orthonormal(features, rest, metric.information)
    # An entry of a whitened matrix has a sampling variance of about 2/m, so this scale makes the
    # problem about as steep in the matrices as in the orthonormal vectors.
    scale = np.sqrt(len(start) / 2)
    factor = np.sqrt(scale * start)[:, None]
    roots = [[root[free] * factor for root in group] for group in metric.whitened(terms)]
    targets = [
        scale * whiten @ (whole - part) @ whiten.T
        for whiten, whole, part in zip(metric, totals[1:], fixed[1:], strict=True)
    ]
    target = np.concatenate([vector, *(matrix.ravel() for matrix in targets)])
    edges = np.cumsum([len(vector), targets[0].size])

    def log_tilts(multipliers: Array) -> Array:
        linear, *forms = np.split(multipliers, edges)
        logs = basis @ linear
        for group, form in zip(roots, forms, strict=True):
            for root in group:
                logs += np.einsum("ij,ij->i", root @ form.reshape(root.shape[1], -1), root)
        return np.minimum(logs, _LARGEST_TILT)

    def objective(multipliers: Array) -> tuple[float, Array]:
        tilts = np.exp(log_tilts(multipliers))
        matrices = (np.sum([gram(root, tilts) for root in group], axis=0) for group in roots)
        reached = np.concatenate([tilts @ basis, *(matrix.ravel() for matrix in matrices)])
        value = np.sum(tilts - 1) + multipliers @ (_RIDGE / 2 * multipliers - target)
        return value, reached - target + _RIDGE * multipliers

    options = {"maxiter": _MOST_STEPS, "gtol": _MATCHED * scale, "ftol": 0}
    search = minimize(objective, 0 * target, jac=True, method="L-BFGS-B", options=options)
    calibrated = weights.copy()
    calibrated[free] *= _match_exactly(np.exp(log_tilts(search.x)), basis, vector)
    return calibrated


def _orthonormal(features: Array, totals: Array, whiten: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of the features' columns, and the totals in its terms.

    With the score in posterior sds, each singular value is the sampling error in its direction.
    """
    units = np.eye(len(totals))
    units[: len(whiten), : len(whiten)] = whiten
    basis, errors, axes = np.linalg.svd(features @ units.T, full_matrices=False)
    kept = errors > max(_NEGLIGIBLE, 1e-12 * errors[0])
    return basis[:, kept], axes[kept] @ (units @ totals) / errors[kept]


def _match_exactly(tilts: Array, basis: Array, target: Array) -> Array:
    """Tilt further until Σ tiltᵢ basisᵢ is the target, by Newton's method with short steps."""
    for _ in range(30):
        residual = target - tilts @ basis
        if np.abs(residual).max() < _EXACT:
            break
        step = basis @ np.linalg.solve(gram(basis, tilts) + _EXACT * np.eye(len(target)), residual)
        tilts = tilts * np.exp(step / max(1.0, np.abs(step).max()))
    return tilts


def mismatch(sample: Totals, totals: Totals, precision: Array) -> float:
    """Return how far the sample's totals would move a 95% bound of any unknown, in its sds."""
    metric = Metric.of(totals, precision)
    sds = [
        [np.linalg.norm(factor, axis=0) for factor in factors]
        for factors in (metric, Metric.of(sample, precision))
    ]
    shift = metric.information.T @ (metric.information @ (sample.score - totals.score))
    widths = max(np.abs(rough / exact - 1).max() for exact, rough in zip(*sds, strict=True))
    return float(np.abs(shift / sds[0][0]).max() + 1.96 * widths)
