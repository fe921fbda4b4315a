"""Coefficients that the data pull farther than their prior expects, at any n and p.

If the prior is right, a coefficient's posterior mean varies about its prior mean with the variance
that the data remove. So the *surprise*, δⱼ/√(Sⱼⱼ − Vⱼⱼ), is standard normal, where δ is the
posterior mean less the prior's, and S and V are the prior and posterior covariances.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from ...design.base import ALL, Combinations
from ...errors import ApproximationWarning
from ...inference.ep.sites import Sweep
from ...inference.posterior import Posterior
from ...inference.problem import Problem
from ...linalg.core import Covariance
from ...priors import WIDE
from ...utils.memory import CACHED_BLOCK, spans
from ...utils.notes import Note
from ...utils.phrases import listing
from ...utils.types import Array
from ..remedies import Finding
from .advice import name_of, overriding, prior_variances, wider_prior

_SURPRISING = 5.0  # one normal in two million lies beyond this
_OUTSIDE = 3.0  # in prior sds: a posterior mean this far out has left its prior
_CONFINED = 0.1  # of a probit, or of the typical column: what a confined column can add a priori
_FAMILY_ERROR = 0.01  # how often a group whose effects are truly normal has one that stands out
_FAR = 3.25  # the least surprise that stands out, which is about that bound for 30 coefficients
_BIASED = 1.0  # in posterior sds. Shrunk by this much, a 95% interval covers 83% of the time
_RESOLVED = 1e-11  # a smaller share of a prior variance is lost to rounding
_CANDIDATES = 64  # the most suspects of each kind whose posterior variances are worked out


def surprises(shifts: Array, prior: Array, posterior: Array) -> Array:
    """The sizes of the surprises, given δ and the two variances."""
    removed = prior - posterior
    return np.abs(shifts) / np.sqrt(np.where(removed > _RESOLVED * prior, removed, np.inf))


def _largest(scores: Array) -> Array:
    """The positions of the few largest positive scores."""
    positive = np.flatnonzero(scores > 0)
    if len(positive) <= _CANDIDATES:
        return positive
    return positive[np.argpartition(-scores[positive], _CANDIDATES)[:_CANDIDATES]]


def _variances(covariance: Covariance, columns: Array, size: int) -> Array:
    return covariance.variance(Combinations.selecting(columns, size))


def _confined(problem: Problem, shifts: Array, prior: Array) -> Array:
    """Of the main effects that the prior holds near zero, those that the data pull at most."""
    mains = np.flatnonzero(problem.labels.orders == 1)
    if not len(mains) or (problem.standardized and not problem.stated.any()):
        return mains[:0]
    sds = np.full(len(mains), 0.5)
    if not problem.standardized:
        for span in spans(len(mains), max(CACHED_BLOCK // problem.design.shape[0], 1)):
            sds[span] = problem.design.block(ALL, mains[span]).std(axis=0)
    reach = sds * np.sqrt(prior[mains])
    confined = (reach > 0) & (reach < _CONFINED * max(1.0, float(np.median(reach))))
    pulls = np.abs(shifts[mains]) / np.where(confined, prior[mains] * sds, np.inf)
    return mains[_largest(pulls)]


def _suspects(problem: Problem, posterior: Posterior, learnt: Array) -> tuple[Array, Array, Array]:
    """The columns to judge, their surprises, and the sizes that the data alone would give them.

    Any strong predictor among thousands is a surprise. So only three kinds count: the intercept,
    a coefficient that has left its prior, and one that its prior confines.
    """
    prior, orders = prior_variances(problem), problem.labels.orders
    shifts = (posterior.mean[: len(prior)] - problem.prior.mean) * ~learnt
    outside = _largest(shifts * shifts - _OUTSIDE**2 * prior)
    confined = _confined(problem, shifts, prior)
    columns = np.unique(np.concatenate([np.flatnonzero(orders == 0), outside, confined]))
    if not len(columns):
        return columns, np.empty(0), np.empty(0)
    shifts, prior = shifts[columns], prior[columns]
    variances = _variances(posterior, columns, problem.unknowns.size)
    unshrunk = np.abs(shifts) / np.maximum(1 - variances / prior, _RESOLVED)
    return columns, surprises(shifts, prior, variances), unshrunk


def overridden_when_wide(problem: Problem, posterior: Posterior, learnt: Array) -> Finding | None:
    """As `conflict.overridden`, for a wide model. `learnt` masks those with a learnt scale."""
    columns, pulls, unshrunk = _suspects(problem, posterior, learnt)
    if not np.any(pulls >= _SURPRISING):
        return None
    on_defaults = pulls * ~problem.stated[columns]
    worst = (on_defaults if on_defaults.max() >= _SURPRISING else pulls).argmax()
    column = columns[worst]
    what = (
        f"{name_of(problem, column)}: they pull at it {pulls[worst]:.1f} standard deviations "
        "harder than the prior expects"
    )
    if problem.stated[column]:
        return Finding(Note("prior-disagrees", f"Your prior and the data disagree on {what}."))
    fixed = problem.standardized and problem.slab is None and not learnt.any()
    if fixed and problem.labels.orders[column] == 0:
        message = (
            f"The prior overrides the data on {what}. So many coefficients swamp it, and "
            "predictions miss the base rate."
        )
        note = Note("prior-overrides-data", message, ApproximationWarning)
        return Finding(note, 'use prior=Normal("auto")')
    sizes = np.zeros(len(learnt))
    sizes[column] = unshrunk[worst]
    return overriding(problem, what, sizes, bool(learnt.any()))


def _grubbs_bound(count: int) -> float:
    """Grubbs' bound on the largest of some surprises, whose learnt scale makes their mean square 1.

    A few coefficients that the data see unequally well obey no such rule, hence the floor.
    """
    others = max(count - 1, 1)
    t = stdtrit(others, _FAMILY_ERROR / (2 * count))
    return max(float(np.sqrt(count / (1 + others / t**2))), _FAR)


def standing_out(problem: Problem, sweep: Sweep, learnt: Array) -> Finding | None:
    """A warning if a learnt scale, which suits its group, shrinks a far larger effect in it."""
    space, orders = sweep.space, problem.labels.orders
    prior = space.prior.variance[: len(learnt)]
    shifts = space.shift(sweep.solved.state)[: len(prior)]
    groups = (learnt & (orders == order) for order in np.unique(orders[learnt]))
    chosen = np.concatenate([_largest(np.abs(shifts) * group) for group in groups])
    if not len(chosen):
        return None
    variances = _variances(sweep.core, chosen, space.design.shape[1])
    pulls = surprises(shifts[chosen], prior[chosen], variances)
    # The data's own estimate is δ S/(S − V), so δ falls short of it by this many posterior sds.
    bias = pulls * np.sqrt(variances / np.maximum(prior[chosen] - variances, 1e-300))
    pulls *= (pulls > _grubbs_bound(int(learnt.sum()))) & (bias > _BIASED)
    if not pulls.any():
        return None
    far = chosen[np.argsort(-pulls)[: np.count_nonzero(pulls)]]
    sizes = np.zeros(len(prior))
    sizes[far[:3]] = WIDE
    message = (
        f"An effect stands far outside its group: {listing(problem.labels.names_of(far), 3)}, by "
        f"{pulls.max():.1f} standard deviations. The learnt scale suits the rest, so it shrinks "
        "that effect, whose interval is then too near zero."
    )
    remedy = f"give that effect a scale of its own with {wider_prior(problem, sizes, True)}"
    # A slab would shrink an effect as large as an outlier makes it.
    if problem.structure is None and problem.clusters is None and np.abs(shifts[far]).max() < WIDE:
        remedy = f"use prior=SpikeSlab(), or {remedy}"
    return Finding(Note("outlying-effect", message, ApproximationWarning), remedy)
