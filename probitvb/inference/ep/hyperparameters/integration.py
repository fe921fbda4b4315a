"""EP for a model with hyperparameters θ: group covariances, cutpoints or learnt scales.

    p(β | y) = ∫ p(β | y, θ) p(θ | y) dθ

EP gives both p(β | y, θ) and the evidence for θ at a few nodes, which `nodes` places and audits.
That is the scheme of INLA (Rue, Martino and Chopin 2009), with EP in place of Laplace's method.
Where `accuracy` finds that the result may be off, and the model is small enough, Markov chains
take its place.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ....design.base import Combinations, Design
from ....design.unknowns import Joined
from ....utils.types import Array
from ...auditing import audited_columns
from ...mcmc.solver import Exact
from ...problem import Problem
from ...solver import Evidence, Solution
from ...variance_components import VarianceComponents
from ..sites import Settings, Sweep
from ..skew import moments
from ..skew.marginals import STRONG, TOLERATED, Skew
from ..skew.remainder import Remainder
from . import leave_out
from .accuracy import Accuracy, audited_functionals
from .mode import EvidenceSurface, find_peak
from .nodes import QUANTILE_NOISE, Integration
from .posterior import CentralNode, MixturePosterior, chain_work

_ROWS = 256  # of those whose population part is least certain, searched for skewness
# The `sampling_work` that a fit may spend unasked where a bound may be off by `TOLERATED`: some
# tens of seconds. Where it may be off by half of that, a tenth as much.
_MOST_WORK = 2e5
_DRAWS, _LEAST_ESS = 8000, 1000  # chains that give fewer effective draws are run four times as long


def integrate(problem: Problem, settings: Settings) -> Solution:
    """The posterior of a problem that has `hyperparameters`."""
    model = problem.hyperparameters
    assert model is not None
    surface = EvidenceSurface(model, settings)
    peak = find_peak(model, surface)
    integration = Integration(problem, surface, peak, audited_functionals(problem, peak.sweep))
    points, cavities = integration.mixture.points, [node.cavities for node in integration.nodes]
    posterior, accuracy = _corrected(problem, integration)
    solution = Solution(
        posterior,
        surface.sweeps,
        surface.converged,
        evidence=Evidence(
            integration.sample.log_evidence,
            leave_out.loo_scores(cavities, points),
            leave_out.without_rows(cavities, points),
        ),
        audit=accuracy,
        log_scales=_median_scales(model, integration),
        trouble=(
            f"Expectation propagation did not converge in {settings.max_iter:,} iterations at some "
            "values of the group sds, cutpoints or prior scales, so its numbers are not final. "
            "Allow more with method=EP(max_iter=...), or use a narrower prior."
        ),
    )
    budget = _MOST_WORK * (1 if accuracy.risk > TOLERATED else 0.1)
    affordable = problem.clusters is None and chain_work(problem, peak.sweep.core) <= budget
    if surface.converged and affordable and accuracy.risk > TOLERATED / 2:
        return _by_chains(problem, solution, accuracy)
    return solution


def median_scales(problem: Problem) -> tuple[Array, bool]:
    """The posterior median of the learnt scales' θ, and whether EP converged on the way."""
    model = problem.hyperparameters
    assert model is not None
    surface = EvidenceSurface(model)
    median = _median_scales(model, Integration(problem, surface, find_peak(model, surface), None))
    assert median is not None
    return median, surface.converged


def _median_scales(model: VarianceComponents, integration: Integration) -> Array | None:
    if model.scales is None:
        return None
    thetas, weights, _ = integration.sample
    medians = []
    for values in model.log_scales(thetas):
        order = np.argsort(values)
        medians.append(
            np.interp(0.5, np.cumsum(weights[order]) - weights[order] / 2, values[order])
        )
    return np.array(medians)


def _by_chains(problem: Problem, by_ep: Solution, accuracy: Accuracy) -> Solution:
    """The exact posterior in place of EP's. The evidence and the cavities are still EP's."""
    sampled = Exact(_DRAWS).run(problem)
    if sampled.converged and sampled.diagnostics["ess"] < _LEAST_ESS:
        sampled = Exact(4 * _DRAWS).run(problem)
    diagnostics = accuracy(problem).diagnostics | sampled.diagnostics
    diagnostics["bound_error"] = QUANTILE_NOISE / float(np.sqrt(sampled.diagnostics["ess"]))
    return replace(
        sampled,
        evidence=by_ep.evidence,
        diagnostics=diagnostics,
        trouble=f"EP is too rough for this model, so it was sampled. {sampled.trouble}",
    )


def _corrected(problem: Problem, integration: Integration) -> tuple[MixturePosterior, Accuracy]:
    """The mixture with the corrections that are made at its central node."""
    mixture, model = integration.mixture, integration.mixture.model
    position = mixture.points.central
    node, size = integration.nodes[position], model.unknowns.gaussian
    sweep = node.sweep
    skew = Skew(sweep.core, sweep.solved)
    chosen = Combinations.selecting(audited_columns(problem.labels.orders), size)
    coefficients = moments.Candidates(chosen, skew.skewness(chosen))
    by_skew, by_groups = _skew_update(model, skew, coefficients), moments.no_update(size)
    if integration.small_groups and node.correction:
        arguments = node.theta, sweep, node.correction, node.component.core
        by_groups = integration.small_groups.update(*arguments) or by_groups
    net, gross, _ = coefficients.skewness
    skewness = float(np.where(gross > STRONG, gross, np.abs(net)).max())
    skewness = max(skewness, _row_skewness(model, sweep))
    centre = CentralNode(position, sweep.core, sweep.solved, by_skew.plus(by_groups), skewness)
    posterior = MixturePosterior(problem, mixture, centre)
    return posterior, Accuracy(problem, integration, posterior, skew, coefficients, by_groups)


def _without_effects(model: VarianceComponents, rows: Design) -> Design:
    """The population part of the rows' linear predictors."""
    effects = model.unknowns.gaussian - model.unknowns.p
    return Joined(rows, sparse.csr_matrix((rows.shape[0], effects)))


def _row_skewness(model: VarianceComponents, sweep: Sweep) -> float:
    """The most skewness that a row gets from its own outcome, if that is strong.

    Among many coefficients, none need show it. What lies in the group effects is left out, since
    their draws have it: see `LevelSkew`.
    """
    skewness = Remainder.of(sweep.core, sweep.solved).own_skewness
    strong = np.flatnonzero(skewness > STRONG)
    skewness = skewness[strong]
    if len(strong) and model.groups and not model.wide:
        variances = sweep.core.variance(_without_effects(model, model.design.take(strong)))
        skewness *= np.minimum(variances / sweep.core.leverage[strong], 1.0) ** 1.5
    return float(skewness.max(initial=0.0))


def _skew_update(
    model: VarianceComponents, skew: Skew, coefficients: moments.Candidates
) -> moments.Update:
    """The correction of the moments for skewness. It leaves group effects to `small_groups`."""
    if not model.groups:
        return moments.update(skew, moments.candidates(skew))
    if model.wide or coefficients.skewness.gross.max() <= STRONG:
        return moments.no_update(model.unknowns.gaussian)
    rows = _without_effects(model, model.design)
    distinct = np.unique(-skew.core.variance(rows).round(9), return_index=True)[1]
    rows = rows.take(distinct[:_ROWS])
    return moments.update(skew, [coefficients, moments.Candidates(rows, skew.skewness(rows))])
