"""From training data and the user's prior to a problem for the solvers, and on to a fit."""

from __future__ import annotations

import copy

from .design.coefficients import Coefficients
from .design.training import Training
from .posterior.core import GaussianPrior
from .posterior.likelihood import Binary
from .posterior.problem import Problem, Slab
from .priors import Normal, Prior, SpikeSlab
from .progress import showing
from .results.fit import Fit
from .solvers.choice import choose_solver
from .solvers.pipeline import solve


def make_problem(training: Training, prior: Prior) -> Problem:
    rows, coefficients, slab = training.rows, training.coefficients, None
    assert isinstance(prior, Normal | SpikeSlab)
    if isinstance(prior, SpikeSlab):
        slab = Slab(*prior.moments(coefficients))
        gaussian = GaussianPrior(0 * slab.rates, slab.rates * slab.variances)
    else:
        gaussian = GaussianPrior(*prior.moments(coefficients))
    return Problem(
        rows.design,
        Binary(2 * training.response.y - 1, training.counts),
        rows.offset,
        gaussian,
        Coefficients(training.spec),
        prior.stated(coefficients),
        slab,
        training.response.rows,
    )


def fit_training(training: Training, prior: Prior, method: object, progress: bool | None) -> Fit:
    """The fit, whose notes are the warnings that are due."""
    stated = used = copy.deepcopy(prior)  # a labelled covariance could still be written to
    problem = make_problem(training, stated)
    solver = choose_solver(method, problem.features)
    with showing(progress):
        finished = solve(problem, solver)
    if isinstance(stated, SpikeSlab):
        used = stated.learnt(training.coefficients)
    elif isinstance(stated, Normal) and finished.scales:
        used = stated.learnt(finished.scales, training.coefficients)
    return Fit(training, solver, stated, used, finished, progress)
