"""Checking the fits with hyperparameters that earlier releases saved.

Release 0.2.0 could be wrong in silence about a model with group terms or an ordered outcome, and
both earlier releases about learnt scales on wide data. Such a file keeps its numbers, but for the
smoothing over θ, which is done anew. Where they are in doubt, it warns as it is opened.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...design.base import Combinations
from ...diagnostics.pipeline import AuditedSolution
from ...errors import ApproximationWarning
from ...inference.auditing import audited_columns
from ...inference.ep.hyperparameters.posterior import MixturePosterior
from ...inference.ep.skew.marginals import TOLERATED
from ...inference.ep.solver import EP
from ...inference.posterior import Posterior
from ...inference.problem import Problem
from ...utils.notes import Note, give
from ...utils.types import Array

_TAILS = np.array([[0.025, 0.975]])
_EFFECTS = 200  # group effects that are compared: those farthest from zero
_REMEDY = "Fit it again, as with res.model.fit('ep')."


def with_central_weights(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content with the key that a mixture now has. Its components were all EP's own."""
    posterior = saved["posterior"]
    if posterior["kind"] != MixturePosterior.kind:
        return saved
    arrays = posterior["arrays"]
    weights = arrays["components"][arrays["centre"][0]][1]
    return {**saved, "posterior": {**posterior, "arrays": {**arrays, "central_weights": weights}}}


def fingerprinted_mean(posterior: Posterior, problem: Problem, linear: Array) -> Array:
    """Return the mean of which the file's fingerprint, with these `linear` predictors, was taken.

    A mixture's was another weighted average of the same components. Its weights are found by least
    squares, so the fingerprint still fails if the design has changed.
    """
    if not isinstance(posterior, MixturePosterior):
        return posterior.mean
    p = problem.unknowns.p
    mean, spans = posterior.mean[:p], (posterior.mixture.means - posterior.mixture.means[:, :1])[:p]
    change = linear - problem.offset - problem.design.matvec(mean)
    return mean + spans @ np.linalg.lstsq(problem.design.matvec(spans), change, rcond=None)[0]


def _bounds(posterior: Posterior, functionals: Combinations) -> Array:
    """Return the sd and the 95% bounds of each functional, and then of each hyperparameter."""
    table = posterior.evaluate(functionals, lambda m: np.hstack([m.sd, m.ppf(_TAILS)]))
    draws = posterior.hyper_draws[posterior.hyper_draws.any(axis=1)]
    return np.vstack([table, np.vstack([draws.std(axis=1), np.quantile(draws, _TAILS[0], 1)]).T])


def _error(problem: Problem, saved: Posterior) -> float:
    """Return how far the saved bounds are from those of a new fit, in sds, beyond its own error."""
    fresh, unknowns = EP().run(problem), problem.unknowns
    sizes = np.abs(saved.mean[unknowns.p : unknowns.gaussian])
    effects = unknowns.p + np.argsort(-sizes, kind="stable")[:_EFFECTS]
    chosen = np.concatenate([audited_columns(problem.labels.orders), effects])
    functionals = Combinations.selecting(chosen, unknowns.size)
    old, new = _bounds(saved, functionals), _bounds(fresh.posterior, functionals)
    noise = 2 * fresh.diagnostics.get("bound_error", 0.0)  # it is given only if that was sampled
    return float((np.abs(old - new)[:, 1:] / new[:, :1]).max() - noise)


def rechecked(finished: AuditedSolution, learnt: bool) -> AuditedSolution:
    """Return the fit, with a warning if it is wrong. `learnt` says if it has learnt scales."""
    problem, posterior = finished.problem, finished.solution.posterior
    if learnt and problem.wide:
        message = (
            "This fit was saved by a release that learnt the prior scales of wide data wrongly, so "
            "its coefficients and intervals may be far off."
        )
    elif (
        isinstance(posterior, MixturePosterior)
        and (error := _error(problem, posterior)) > TOLERATED
    ):
        message = (
            "This fit was saved by release 0.2.0, whose 95% intervals for this model are off by "
            f"about {error:.2f} standard deviations."
        )
    else:
        return finished
    note = Note("outdated-fit", f"{message} {_REMEDY}", ApproximationWarning)
    give([note])
    return replace(finished, notes=(*finished.notes, note))
