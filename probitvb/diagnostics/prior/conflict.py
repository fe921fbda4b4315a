"""Whether the prior overrides the data, and what to do about it.

With more rows than coefficients, let g and H be the likelihood's gradient and information at the
posterior mode. The deviance that the prior costs is about gᵀH⁻¹g, which is twice the gain of a
Newton step in a space whose prior has been *lifted*. It is taken at the mode, so that no method's
own error enters. With fewer rows the data have no estimate of their own: see `surprise`.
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
from .base_rate import base_score
from .remedies import name_of, overriding, own_variances, wider_prior

_COSTLY = 4.0  # in deviance: two standard errors. The everyday reference models stay below 1.4
_COSTLY_TO_SHRINK = 20.0  # for learnt and sparse priors, which cost up to 16 on ordinary data
_TAMED = 0.25  # of the null deviance: a separated fit that leaves less still predicts nearly all
_CHANCE = 3.0  # sds above the cost that a correct prior has on average
_LIFTED = 5e-13  # of a column's sum of squares: a precision that keeps collinear columns solvable
_SAMPLE, _SAMPLE_PER_COLUMN = 2000, 20  # rows that bound the cost of an ordinary fit below 0.1
_CERTAIN = 0.05  # a curvature below this is that of a row predicted at 99% or more
_PUSHED, _OWN_WAY = 0.05, 0.5  # a wall's step: in probits, and as a share of its own Newton step
_ROUGH, _TOLERANCE, _MOST_STEPS = 0.5, 1e-3, 100  # of the climbs: to judge by, and to report
_STRAINED = 2.0  # in prior sds: a coefficient that the data put farther out is widened too


def _squares(x: Array, counts: Array) -> Array:
    return counts @ (x * x)


class _Model:
    """A problem at the posterior mean of any group covariances and cutpoints."""

    def __init__(self, problem: Problem, mean: Array) -> None:
        self.problem, self.p = problem, problem.unknowns.p
        self.prior = problem.prior
        if problem.slab is not None:
            self.prior = GaussianPrior(problem.prior.mean, problem.slab.variances)
        unknowns, parts = problem.unknowns, []
        self._point = mean[: unknowns.gaussian].copy()
        cuts, *roots = np.split(
            mean[unknowns.gaussian :],
            np.cumsum([unknowns.cutpoints - 1, *(q * q for _, q in unknowns.groups)])[:-1],
        )
        for term, (_, q) in enumerate(unknowns.groups):
            root, effects = roots[term].reshape(q, q), unknowns.effects(term)
            parts.append(covariances.parameters_of(root[None])[:, 0])
            self._point[effects] = np.linalg.solve(root, mean[effects].reshape(-1, q).T).T.ravel()
        self._theta = np.concatenate([*parts, np.log(np.diff(cuts, prepend=0.0))])

    def space(self, prior: GaussianPrior) -> Space:
        problem, structure = self.problem, self.problem.structure
        if structure is None:
            return make_space(problem.design, problem.likelihood, problem.offset, prior)
        if isinstance(problem.likelihood, Ordered):  # the cutpoints' prior is the structure's own
            structure = replace(structure, prior=prior)
        return structure.space(self._theta, prior)

    def start(self, space: Space) -> Array:
        """The state of the posterior mean."""
        return self._point - space.prior.mean

    def lifted(self, free: Array) -> Space:
        """The space in which these coefficients have next to no prior."""
        design, likelihood = self.problem.design, self.problem.likelihood
        squares = design.total(ROWS, _squares, likelihood.each_count())
        vast = 1 / (_LIFTED * np.where(squares > 0, squares, np.inf))
        variance = self.prior.variance
        if variance.ndim == 2 and not free.all():  # the cutpoint beside a full covariance
            return self.space(replace(self.prior, variance=variance + np.diag(vast * free)))
        own = own_variances(self.problem)
        return self.space(replace(self.prior, variance=np.where(free, np.fmax(own, vast), own)))

    def clearly_harmless(self) -> bool:
        """Whether some of many rows bound the cost: H is at least theirs, and g is S⁻¹δ."""
        problem, (n, p) = self.problem, self.problem.design.shape
        stride = n // max(_SAMPLE, _SAMPLE_PER_COLUMN * p)
        if stride < 2 or problem.structure is not None:
            return False
        rows = slice(0, n, stride)
        sample, likelihood = problem.design.take(rows).resident(), problem.likelihood.take(rows)
        shrink = likelihood.moments(sample.matvec(self._point) + problem.offset[rows]).shrink
        # No wall (see `_score`) may vouch for the fit: neither certain rows, nor a lone one.
        weights = likelihood.weighted(shrink * (shrink > _CERTAIN))
        precision = self.prior.inverse()[0]
        information = sample.weighted_gram(weights)
        form = np.linalg.inv(information + _LIFTED * np.diag(np.diag(information + precision)))
        gradient = precision @ (self._point - self.prior.mean)
        slight = 0 <= gradient @ form @ gradient < _COSTLY / 10
        return bool(slight and np.max(weights * sample.row_forms(form)) < _OWN_WAY)


def _score(space: Space, state: Array) -> tuple[float, Array]:
    """Twice the gain of a Newton step from `state`, and where the step lands.

    An outlier that has a direction to itself is a wall: it resists one way only, yet its curvature
    hides all that the other rows ask for. It shows by getting most of the step that it would take
    alone. So the step is also tried without such rows.
    """
    predictor = space.predictor(state)
    precision, natural = newton.sites_at(space, predictor)

    def step(kept: Array | float) -> tuple[float, Array, Array]:
        weights = space.likelihood.weighted(precision * kept)
        move = space.core(weights).solve(space.likelihood.weighted(natural * kept)) - state
        change = space.predictor(move)
        return space.penalty(move) + float((weights * change) @ change), state + move, change

    found, slope = step(1.0), natural - precision * predictor
    outward = np.sign(slope) * found[2]
    walls = (outward > _PUSHED) & (precision > 1e-9) & (outward * precision > _OWN_WAY * abs(slope))
    if found[0] < _COSTLY and walls.any():
        found = max(found, step(~walls), key=lambda trial: trial[0])
    return found[:2]


class _Conflict(NamedTuple):
    cost: float
    column: int  # the coefficient that bears most of it
    held: Array  # the coefficients at the posterior mode
    wanted: Array  # and with the prior lifted
    bounded: bool  # whether the data alone give that coefficient a size
    dragged: int  # the slope that moves most in its own sds, which an intercept takes with it


def _conflict(model: _Model, free: Array) -> _Conflict | None:
    """What the prior of the `free` coefficients costs, if that is more than chance explains."""
    lifted, p = model.lifted(free), model.p
    # A first look from the fit's own mean, which spares most fits the search for the mode.
    if lifted.wide or _score(lifted, model.start(lifted))[0] < _COSTLY / 2:
        return None
    space = model.space(model.prior)
    held = newton.find_mode(space, model.start(space), _ROUGH, _MOST_STEPS).point
    estimate, landing = _score(lifted, held.state)
    if estimate < _COSTLY:
        return None
    assert held.curvature is not None
    # If the prior is right, the cost is Σ sₖχ², for its shares sₖ of the posterior precision.
    columns, variances = np.flatnonzero(free), space.prior.variance
    prior = np.diag(variances[columns]) if variances.ndim == 1 else variances[np.ix_(free, free)]
    posterior = held.curvature.covariance(Combinations.selecting(columns, space.rank))
    shares = np.linalg.solve(prior, posterior)
    limit = max(_COSTLY, np.trace(shares) + _CHANCE * np.sqrt(2 * np.vdot(shares, shares.T)))
    if estimate < limit:
        return None
    held = newton.find_mode(space, held.state, _TOLERANCE, _MOST_STEPS).point
    here, there = (newton.at(lifted, s, lifted.predictor(s)) for s in (held.state, landing))
    start = there if there.value > here.value else here
    top = newton.find_mode(lifted, start.state, _TOLERANCE, _MOST_STEPS).point
    if (cost := 2 * (top.value - here.value)) < limit:
        return None
    blame = np.linalg.solve(prior, held.state[columns]) * (top.state - held.state)[columns]
    # An intercept mostly follows a slope, which is the one to name.
    slopes = model.problem.labels.orders[columns] > 0
    blame[~slopes] /= 10
    moved = slopes * (top.state - held.state)[columns] ** 2 / np.diag(posterior)
    column = int(columns[blame.argmax()])
    dragged = column if slopes[blame.argmax()] or not slopes.any() else int(columns[moved.argmax()])
    assert top.curvature is not None
    spread = top.curvature.variance(Combinations.selecting(np.array([column]), space.rank))[0]
    separated = lifted.likelihood.log_mass(lifted.base + top.predictor).min() > np.log(0.5)
    mean, bounded = space.prior.mean[:p], bool(top.state[column] ** 2 > spread and not separated)
    return _Conflict(cost, column, mean + held.state[:p], mean + top.state[:p], bounded, dragged)


def _evidence(problem: Problem, found: _Conflict) -> str:
    """The term, and what the data say against the prior in their own units."""
    row, term = problem.labels.transform[found.dragged], name_of(problem, found.column)
    held, wanted = (f"{float(f'{(row @ b)[0]:.3g}'):g}" for b in (found.held, found.wanted))
    alone = f"about {wanted} without it" if found.bounded else "unbounded without it (separation)"
    what = "the coefficient"
    if found.dragged != found.column:
        what = f"as a result, the coefficient of {name_of(problem, found.dragged)}"
    return (
        f"{term}: {what} is about {held} with the prior, and {alone}, where the deviance is lower "
        f"by {found.cost:,.0f}"
    )


def _against_ours(problem: Problem, found: _Conflict, learnt: bool) -> Finding:
    """A warning, unless the prior is only doing its job: to tame separation, or to shrink."""
    sizes = np.abs(found.wanted)
    strained = ~problem.stated & (sizes > _STRAINED * np.sqrt(own_variances(problem)))
    strained[found.column] = True
    evidence, wider = _evidence(problem, found), wider_prior(problem, sizes * strained, learnt)
    if not found.bounded and found.cost < _TAMED * -2 * base_score(problem.likelihood):
        message = f"The prior sets the size of {evidence}. Trust its sign, not its size."
        return Finding(Note("separation", message))
    if (learnt or problem.slab is not None) and found.cost < _COSTLY_TO_SHRINK:
        message = f"The prior shrinks {evidence}. To avoid that, use {wider}."
        return Finding(Note("prior-shrinks", message))
    return overriding(problem, evidence, sizes * strained, learnt)


def overridden(problem: Problem, mean: Array, learnt: bool) -> Finding | None:
    """For p < n: a warning if a default prior overrides the data; a line if the user's does."""
    model = _Model(problem, mean)
    if model.clearly_harmless():
        return None
    ours, everything = ~problem.stated, np.ones(model.p, dtype=bool)
    with suppress(DataError):  # without the prior, the model may be beyond double precision
        if ours.any() and (found := _conflict(model, ours)):
            return _against_ours(problem, found, learnt)
        if problem.stated.any() and (found := _conflict(model, everything)):
            message = f"Your prior and the data disagree on {_evidence(problem, found)}."
            return Finding(Note("prior-disagrees", message))
    return None
