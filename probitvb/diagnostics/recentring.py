"""Leave-one-out predictions that also leave the row out of the predictors' centre.

Centred rows sum to zero, so the others give away the one that is left out, unless the intercept
is free to absorb the sum. In a wide model its prior is too narrow for that, and the leak is large.

Taking m of N observations out moves the centre by −e xᵢ, with e = m/(N − m). The likelihood stays
as it is, and the intercept's prior is then on a − e u, where a is the old intercept and u = xᵢᵀβ
over the centred columns. So each cavity is multiplied by the ratio of two priors in (a, u).
"""

from __future__ import annotations

import numpy as np

from ..design.base import Combinations
from ..inference.posterior import GaussianPosterior, Posterior
from ..inference.problem import Problem
from ..inference.solver import Evidence
from ..utils.types import Array
from .prior.advice import prior_variances
from .prior.surprise import surprises

_ZERO = 1e-8  # a standardized column's mean, below which it has been centred
_NOTICEABLE = 0.5  # in the elpd. Cavities miss real refits by as much, so less is left alone
# The leak costs several points of elpd once the intercept's prior binds, as a surprise above the
# first number shows, and e u has more than the second as a share of that prior's variance.
_BINDS, _FELT = 3.0, 0.005


def _centred_and_constant(problem: Problem) -> tuple[Array, Array] | None:
    """Masks of the centred main effects, and of the columns that sum to the constant."""
    if not problem.standardized:
        return None
    design, likelihood, orders = problem.design, problem.likelihood, problem.labels.orders
    means = design.rmatvec(likelihood.each_count()) / likelihood.size
    centred, constant = (orders == 1) & (np.abs(means) < _ZERO), orders == 0
    if not constant.any():  # a full set of dummies can stand for the intercept
        constant = (orders == 1) & ~centred
    if centred.any() and np.allclose(design.matvec(constant.astype(float)), 1):
        return centred, constant
    return None


class _InterceptAndSlopes:
    """For each row, the posterior of (a, u), and its regression on the row's own fᵢ. O(n³)."""

    def __init__(self, posterior: GaussianPosterior, centred: Array, constant: Array) -> None:
        core, space, alpha = posterior.core, posterior.space, posterior.state
        prior, n = space.prior, len(alpha)
        self.intercept = intercept = 1 / np.sum(1 / prior.variance[constant])
        # The prior covariances of each u, and last of a, with the linear predictors.
        gram = space.design.gram(prior.variance * centred)
        cross = np.column_stack([gram, np.full(n, intercept)])
        solved = core.solve(core.weighted(cross))
        with_rows = cross - space.predictor(solved)
        self.mean = np.column_stack(
            [
                np.full(n, intercept * alpha.sum()),
                gram @ alpha + space.design.matvec(prior.mean * centred),
            ]
        )
        self.covariance = np.empty((n, 2, 2))
        self.covariance[:, 0, 0] = intercept * (1 - solved[:, n].sum())
        self.covariance[:, 0, 1] = self.covariance[:, 1, 0] = -gram @ solved[:, n]
        self.covariance[:, 1, 1] = np.diag(gram) - np.einsum("ij,ij->j", gram, solved[:, :n])
        self.leverage = np.maximum(core.leverage, 1e-300)
        self.slopes = (
            np.column_stack([with_rows[:, n], np.diag(with_rows)]) / self.leverage[:, None]
        )
        self._fitted = space.base + space.predictor(alpha)

    def left_out(self, kept: Array, alpha: Array, e: Array) -> Array:
        """The mean and variance of each fᵢ, from its cavity's share of precision and its pull."""
        variance, slopes = self.leverage / kept, self.slopes
        moved = -variance * alpha
        mean = self.mean + slopes * moved[:, None]
        added = slopes[:, :, None] * slopes[:, None, :] * (variance - self.leverage)[:, None, None]
        change = np.moveaxis(np.array([[0 * e, -e], [-e, e * e]]), 2, 0) / self.intercept
        gain = np.linalg.solve(np.eye(2) + change @ (self.covariance + added), change)
        along = slopes * variance[:, None]
        pushed = np.einsum("ia,iab->ib", along, gain)
        return np.array(
            [
                self._fitted + moved - np.sum(pushed * mean, axis=1),
                np.maximum(variance - np.sum(pushed * along, axis=1), 0.0),
            ]
        )


def _can_recentre(problem: Problem) -> bool:
    """Whether the update applies. It does not with group terms, cutpoints or a file of format 1."""
    return problem.structure is None and problem.edition > 1


def recentred(problem: Problem, posterior: Posterior, evidence: Evidence) -> Evidence:
    """EP's evidence, in which a wide model's left-out rows are also left out of the centre."""
    if not (isinstance(posterior, GaussianPosterior) and posterior.space.wide):
        return evidence
    if not _can_recentre(problem) or (columns := _centred_and_constant(problem)) is None:
        return evidence
    joint, core, alpha = _InterceptAndSlopes(posterior, *columns), posterior.core, posterior.state
    counts, total = problem.likelihood.each_count(), problem.likelihood.size

    def left_out(kept: Array, pull: Array, removed: Array) -> Array:
        """The mean and variance of each linear predictor without so many of its observations."""
        rest = total - removed
        return joint.left_out(kept, pull, removed / np.where(rest > _ZERO * total, rest, np.inf))

    def recentre(kept: Array, pull: Array, removed: Array) -> Array | None:
        """`left_out`, unless moving the centre changes the elpd too little to notice."""
        moved, unmoved = left_out(kept, pull, removed), left_out(kept, pull, 0 * removed)
        new, old = (problem.likelihood.log_mass(m, np.sqrt(1 + v)) for m, v in (moved, unmoved))
        return moved if abs(problem.likelihood.total(new - old)) > _NOTICEABLE else None

    copies = np.maximum(counts, 1.0)
    if (moved := recentre(core.retained_by_one, alpha / copies, counts / copies)) is not None:
        evidence = evidence._replace(loo_scores=moved[0] / np.sqrt(1 + moved[1]))
    if evidence.without_rows is None:
        return evidence
    owners = np.arange(len(alpha)) if problem.owners is None else problem.owners
    taken, pull, removed = (
        np.bincount(owners, x)[owners] for x in (1 - core.retained, alpha, counts)
    )
    if (moved := recentre(np.maximum(1 - taken, 1e-15), pull, removed)) is not None:
        evidence = evidence._replace(without_rows=moved)
    return evidence


def leaks(problem: Problem, posterior: Posterior) -> bool:
    """Whether leave-one-out scores that cannot be recentred are far off for that reason."""
    (n, p), intercept = problem.design.shape, np.flatnonzero(problem.labels.orders == 0)
    if (
        p < n
        or _can_recentre(problem)
        or not len(intercept)
        or not (columns := _centred_and_constant(problem))
    ):
        return False
    prior = prior_variances(problem)
    variance = posterior.variance(Combinations.selecting(intercept, problem.unknowns.size))
    shift = posterior.mean[intercept] - problem.prior.mean[intercept]
    moved = problem.design.row_norms(prior * columns[0]).mean() / problem.likelihood.size**2
    binds = surprises(shift, prior[intercept], variance)[0] > _BINDS
    return bool(binds and moved > _FELT * prior[intercept[0]])
