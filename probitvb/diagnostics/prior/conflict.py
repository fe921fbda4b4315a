"""Whether the prior overrides the data, in a model with more rows than coefficients.

The statistic is the deviance that the prior costs: twice the log likelihood at its maximum, less
that at the posterior mode. Rao's score statistic gᵀH⁻¹g estimates it from the likelihood's gradient
g and information H at the mode, in one Newton step with the prior lifted. Only if that is large is
the likelihood really maximized. Both are taken at the mode, so no method's own error enters.

With fewer rows than coefficients the likelihood has no maximum, and `surprise` is used instead.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.base import ROWS, Combinations
from ...errors import DataError
from ...inference import covariances, newton
from ...inference.likelihoods import Ordered
from ...inference.problem import Problem
from ...linalg.choice import make_space
from ...linalg.core import GaussianPrior, Space
from ...utils.notes import Note
from ...utils.types import Array
from ..remedies import Finding
from .advice import name_of, overriding, prior_variances, wider_prior
from .base_rate import base_score

_COSTLY = 4.0  # in deviance, which is two standard errors
_COSTLY_TO_SHRINK = 20.0  # for learnt and sparse priors, whose purpose is to cost some deviance
_CHANCE = 3.0  # the cost must also be this many sds above what a correct prior costs on average
_TAMED = 0.25  # of the null deviance: a separated fit that loses less still predicts nearly all
_STRAINED = 2.0  # in prior sds: the advice widens every coefficient that the data put further out
_LIFTED = 5e-13  # of a column's sum of squares: a precision that keeps collinear columns solvable
_TOLERANCE, _MOST_STEPS = 1e-3, 100  # of Newton's method, in the log posterior
# Of tall data, so many rows, and so many for each column, are enough to clear an ordinary fit.
_SAMPLE, _SAMPLE_PER_COLUMN = 2000, 20
_CERTAIN = 0.05  # a curvature below this is that of a row predicted at 99% or more
# A row blocks a step that pushes it this far, in probits, and this share of its own Newton step.
_PUSHED, _BLOCKING = 0.05, 0.5


def _column_squares(x: Array, counts: Array) -> Array:
    return counts @ (x * x)


class _ConditionalModel:
    """A problem with any group covariances and cutpoints held at their posterior mean."""

    def __init__(self, problem: Problem, mean: Array) -> None:
        self.problem, self.p = problem, problem.unknowns.p
        self.prior = problem.prior
        if problem.slab is not None:
            self.prior = GaussianPrior(problem.prior.mean, problem.slab.variances)
        unknowns, parameters = problem.unknowns, []
        self._mean = mean[: unknowns.gaussian].copy()
        for term, (_, q) in enumerate(unknowns.groups):
            root, effects = mean[unknowns.root(term)].reshape(q, q), unknowns.effects(term)
            parameters.append(covariances.parameters_of(root[None])[:, 0])
            self._mean[effects] = np.linalg.solve(root, mean[effects].reshape(-1, q).T).T.ravel()
        log_widths = np.log(np.diff(mean[unknowns.cuts], prepend=0.0))
        self._theta = np.concatenate([*parameters, log_widths])

    def space(self, prior: GaussianPrior) -> Space:
        """The model under this prior on its population coefficients."""
        problem, structure = self.problem, self.problem.structure
        if structure is None:
            return make_space(problem.design, problem.likelihood, problem.offset, prior)
        if isinstance(problem.likelihood, Ordered):  # the structure holds the cutpoints' prior
            structure = replace(structure, prior=prior)
        return structure.space(self._theta, prior)

    def start(self, space: Space) -> Array:
        """The state of the posterior mean."""
        return self._mean - space.prior.mean

    def lifted(self, free: Array) -> Space:
        """The model in which the coefficients masked by `free` have next to no prior."""
        design, likelihood = self.problem.design, self.problem.likelihood
        squares = design.total(ROWS, _column_squares, likelihood.each_count())
        vast = 1 / (_LIFTED * np.where(squares > 0, squares, np.inf))
        variance = self.prior.variance
        if variance.ndim == 2 and not free.all():  # the cutpoint beside a full covariance
            return self.space(replace(self.prior, variance=variance + np.diag(vast * free)))
        kept = prior_variances(self.problem)
        return self.space(replace(self.prior, variance=np.where(free, np.fmax(kept, vast), kept)))

    def cleared_by_a_sample(self) -> bool:
        """Whether a subsample of tall data shows that the cost is slight, which spares a full pass.

        The information is at least that of the subsample, and at the mode g is the prior's pull.
        """
        problem, (n, p) = self.problem, self.problem.design.shape
        stride = n // max(_SAMPLE, _SAMPLE_PER_COLUMN * p)
        if stride < 2 or problem.structure is not None:
            return False
        rows = slice(0, n, stride)
        sample, likelihood = problem.design.take(rows).resident(), problem.likelihood.take(rows)
        curvature = likelihood.moments(sample.matvec(self._mean) + problem.offset[rows]).shrink
        # Rows that are predicted almost perfectly, or have high leverage, overstate the
        # information. The first are left out here, and the second fail the last test.
        weights = likelihood.weighted(curvature * (curvature > _CERTAIN))
        precision = self.prior.inverse()[0]
        information = sample.weighted_gram(weights)
        inverse = np.linalg.inv(information + _LIFTED * np.diag(np.diag(information + precision)))
        gradient = precision @ (self._mean - self.prior.mean)
        slight = 0 <= gradient @ inverse @ gradient < _COSTLY / 10
        return bool(slight and np.max(weights * sample.row_forms(inverse)) < _BLOCKING)


def _score_statistic(space: Space, state: Array) -> tuple[float, Array]:
    """Twice the gain of a Newton step from `state`, and the state where the step lands.

    An outlier that has a direction to itself resists one way only, yet its curvature hides all that
    the other rows ask for. Such a row gets most of the step that it would take alone. So the step
    is also tried without those rows.
    """
    predictor = space.predictor(state)
    precision, natural = newton.quadratic_sites(space, predictor)

    def step(kept: Array | float) -> tuple[float, Array, Array]:
        weights = space.likelihood.weighted(precision * kept)
        move = space.core(weights).solve(space.likelihood.weighted(natural * kept)) - state
        change = space.predictor(move)
        return space.penalty(move) + float((weights * change) @ change), state + move, change

    (statistic, landing, change), slope = step(1.0), natural - precision * predictor
    outward = np.sign(slope) * change
    blocking = (outward > _PUSHED) & (precision > 1e-9)
    blocking &= outward * precision > _BLOCKING * abs(slope)
    if statistic < _COSTLY and blocking.any() and (without := step(~blocking))[0] > statistic:
        return without[:2]
    return statistic, landing


class _Conflict(NamedTuple):
    """A prior that costs too much deviance, and the coefficients with it and without it."""

    cost: float
    column: int  # the coefficient that bears most of the cost
    slope: int  # the same; or if that is an intercept, the slope that it moves most
    with_prior: Array
    without_prior: Array
    bounded: bool  # whether the data alone give `column` a size, which separation does not


def _find_conflict(model: _ConditionalModel, free: Array) -> _Conflict | None:
    """What the prior of the `free` coefficients costs, if that is more than chance explains."""
    lifted, p = model.lifted(free), model.p
    # A first look from the posterior mean spares most fits the search for the mode.
    if lifted.wide or _score_statistic(lifted, model.start(lifted))[0] < _COSTLY / 2:
        return None
    space = model.space(model.prior)
    mode = newton.find_mode(space, model.start(space), _TOLERANCE, _MOST_STEPS).point
    assert mode.curvature is not None
    # If the prior is right, the cost is Σ sₖχ², for its shares sₖ of the posterior precision.
    columns, variances = np.flatnonzero(free), space.prior.variance
    prior = np.diag(variances[columns]) if variances.ndim == 1 else variances[np.ix_(free, free)]
    posterior = mode.curvature.covariance(Combinations.selecting(columns, space.rank))
    shares = np.linalg.solve(prior, posterior)
    limit = max(_COSTLY, np.trace(shares) + _CHANCE * np.sqrt(2 * np.vdot(shares, shares.T)))
    estimate, landing = _score_statistic(lifted, mode.state)
    if estimate < limit:
        return None
    here, there = (newton.at(lifted, s, lifted.predictor(s)) for s in (mode.state, landing))
    start = there if there.value > here.value else here
    maximum = newton.find_mode(lifted, start.state, _TOLERANCE, _MOST_STEPS).point
    if (cost := 2 * (maximum.value - here.value)) < limit:
        return None

    moves, slopes = (maximum.state - mode.state)[columns], model.problem.labels.orders[columns] > 0
    # An intercept mostly follows a slope, so it is blamed only if it bears ten times as much.
    blamed = np.argmax(
        np.linalg.solve(prior, mode.state[columns]) * moves / np.where(slopes, 1, 10)
    )
    moved = blamed
    if slopes.any() and not slopes[blamed]:
        moved = np.argmax(slopes * moves**2 / np.diag(posterior))
    column, mean = int(columns[blamed]), space.prior.mean[:p]
    assert maximum.curvature is not None
    variance = maximum.curvature.variance(Combinations.selecting(columns[[blamed]], space.rank))[0]
    separated = lifted.likelihood.log_mass(lifted.base + maximum.predictor).min() > np.log(0.5)
    bounded = bool(maximum.state[column] ** 2 > variance and not separated)
    ends = mean + mode.state[:p], mean + maximum.state[:p]
    return _Conflict(cost, column, int(columns[moved]), *ends, bounded)


def _described(problem: Problem, conflict: _Conflict) -> str:
    """The term, and what the data say against the prior in their own units."""
    row, term = problem.labels.transform[conflict.slope], name_of(problem, conflict.column)
    held, free = (
        f"{float(f'{(row @ coefficients)[0]:.3g}'):g}"
        for coefficients in (conflict.with_prior, conflict.without_prior)
    )
    alone = f"about {free} without it" if conflict.bounded else "unbounded without it (separation)"
    what = "the coefficient"
    if conflict.slope != conflict.column:
        what = f"as a result, the coefficient of {name_of(problem, conflict.slope)}"
    return (
        f"{term}: {what} is about {held} with the prior, and {alone}, where the deviance is lower "
        f"by {conflict.cost:,.0f}"
    )


def _judge_default_prior(problem: Problem, conflict: _Conflict, learnt: bool) -> Finding:
    """A warning, unless the prior is only doing its job: to tame separation, or to shrink."""
    sizes, evidence = np.abs(conflict.without_prior), _described(problem, conflict)
    strained = ~problem.stated & (sizes > _STRAINED * np.sqrt(prior_variances(problem)))
    strained[conflict.column] = True
    if not conflict.bounded and conflict.cost < _TAMED * -2 * base_score(problem.likelihood):
        message = f"The prior sets the size of {evidence}. Trust its sign, not its size."
        return Finding(Note("separation", message))
    if (learnt or problem.slab is not None) and conflict.cost < _COSTLY_TO_SHRINK:
        wider = wider_prior(problem, sizes * strained, learnt)
        message = f"The prior shrinks {evidence}. To avoid that, use {wider}."
        return Finding(Note("prior-shrinks", message))
    return overriding(problem, evidence, sizes * strained, learnt)


def overridden(problem: Problem, mean: Array, learnt: bool) -> Finding | None:
    """A warning if a default prior overrides the data, or a plain note if the user's does.

    `mean` is the posterior's, and `learnt` says whether any prior scale was learnt.
    """
    model = _ConditionalModel(problem, mean)
    if model.cleared_by_a_sample():
        return None
    defaults, everything = ~problem.stated, np.ones(model.p, dtype=bool)
    with suppress(DataError):  # without the prior, the model may be beyond double precision
        if defaults.any() and (conflict := _find_conflict(model, defaults)):
            return _judge_default_prior(problem, conflict, learnt)
        if problem.stated.any() and (conflict := _find_conflict(model, everything)):
            message = f"Your prior and the data disagree on {_described(problem, conflict)}."
            return Finding(Note("prior-disagrees", message))
    return None
