"""From training data and the user's prior to a problem for the solvers, and on to a fit."""

from __future__ import annotations

import copy

import numpy as np

from .design.spec import Coefficients
from .design.training import Training
from .diagnostics.pipeline import solve
from .diagnostics.tall import solve_remote
from .errors import OptionError
from .inference.likelihoods import Binary, Likelihood, Ordered
from .inference.methods import choose_solver
from .inference.problem import Feature, Problem, Slab
from .inference.scales import LearntScales
from .inference.variance_components import GroupEffects
from .linalg.core import GaussianPrior
from .priors import GroupPrior, Normal, Prior, SpikeSlab
from .results.categories import require_probit
from .results.fit import Fit
from .results.units import sampling_units, uses_sandwich
from .utils.progress import showing
from .utils.threads import is_tall, own_threads

DEFAULT_GROUP_PRIOR = GroupPrior()


def make_problem(
    training: Training, prior: Prior, group_prior: GroupPrior = DEFAULT_GROUP_PRIOR
) -> Problem:
    """The arrays that a solver needs."""
    _refuse_mixtures(training, prior)
    rows, coefficients, slab = training.rows, training.coefficients, None
    assert isinstance(prior, Normal | SpikeSlab)
    stated = prior.stated(coefficients)
    if isinstance(prior, SpikeSlab):
        slab = Slab(*prior.moments(coefficients))
        gaussian = GaussianPrior(0 * slab.rates, slab.rates * slab.variances)
    else:
        gaussian = GaussianPrior(*prior.moments(coefficients))
        if training.response.ordered:
            gaussian = _with_cutpoint(gaussian, prior.cutpoint_scale)
            stated = np.append(False, stated)
    groups = tuple(
        GroupEffects(term.factor, len(term.levels), *membership)
        for term, membership in zip(training.spec.groups, rows.groups, strict=True)
    )
    likelihood, labels = _likelihood(training), Coefficients(training.spec)
    return Problem(
        rows.design,
        likelihood,
        rows.offset,
        gaussian,
        labels,
        stated,
        slab,
        training.response.rows,
        groups,
        group_prior,
        clusters=sampling_units(training),
        standardized=training.spec.standardization.standardize,
        edition=training.options.edition,
        sampled=training.sampled,
        strata=training.strata,
        frequencies=None if training.sampled else training.weights,
        scales=LearntScales.of(rows.design, likelihood, gaussian, labels.orders),
    )


def _likelihood(training: Training) -> Likelihood:
    """The likelihood of the cells, binary or ordered."""
    response = training.response
    if not response.ordered:
        return Binary(2 * response.y - 1, training.counts)
    cuts = np.arange(len(response.levels) - 1.0)  # each θ has its own
    return Ordered(response.y.astype(np.intp), cuts, training.counts)


def _with_cutpoint(prior: GaussianPrior, scale: float) -> GaussianPrior:
    """With the intercept, which is minus the first cutpoint, put before the coefficients."""
    variance = np.pad(prior.variance, (1, 0))
    variance.flat[0] = scale**2
    return GaussianPrior(np.pad(prior.mean, (1, 0)), variance)


def _refuse_mixtures(training: Training, prior: Prior) -> None:
    """Refuse features that no method covers together."""
    sandwich, groups = uses_sandwich(training), bool(training.spec.groups)
    if sandwich and groups:
        raise OptionError(
            "Group terms cannot be combined with sampling_weights=, cluster= or strata=. A group "
            "term models the dependence within groups, and a sandwich allows for it without a "
            "model: use (1 | g) or cluster='g'. For repeated rows, use freq_weights=."
        )
    if isinstance(prior, SpikeSlab) and (sandwich or groups or training.response.ordered):
        what = Feature.SANDWICH if sandwich else Feature.GROUPS if groups else Feature.ORDERED
        raise OptionError(
            f"SpikeSlab() does not cover {what.value}. To shrink many coefficients, use "
            "Normal(scale='auto')."
        )


def fit_training(
    training: Training,
    prior: Prior,
    method: object,
    progress: bool | None,
    group_prior: GroupPrior = DEFAULT_GROUP_PRIOR,
) -> Fit:
    """Solve and audit a model. The notes of the fit are the warnings that are due."""
    stated = used = copy.deepcopy(prior)  # a labelled covariance could still be written to
    problem = make_problem(training, stated, group_prior)
    require_probit(problem.likelihood)
    solver = choose_solver(method, problem.features)
    with showing(progress), own_threads(is_tall(len(problem.likelihood), problem.dense_size)):
        finished = (solve_remote if problem.design.remote else solve)(problem, solver)
    if isinstance(stated, SpikeSlab):
        used = stated.learnt(training.coefficients)
    elif isinstance(stated, Normal) and finished.scales:
        used = stated.learnt(finished.scales, training.coefficients)
    return Fit(training, solver, stated, used, finished, progress)
