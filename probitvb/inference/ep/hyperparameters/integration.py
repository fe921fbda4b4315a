"""EP for group terms and ordered outcomes: a run at each of a few θ, integrated over θ."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ....design.base import Combinations, Design
from ....design.unknowns import Joined
from ....diagnostics.audits import audited_columns
from ....utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ....utils.types import Array
from ...problem import Problem
from ...solver import Evidence, Solution
from ...variance_components import VarianceComponents
from ..sites import Settings, Sweep
from ..skew import moments
from ..skew.marginals import STRONG, Skew
from ..skew.remainder import Remainder
from .audit import MixtureAudit
from .checked_mixture import CheckedMixture
from .mode import evidence_surface, find_peak
from .placement import Node, Nodes
from .points import Points
from .posterior import Centre, Component

_STEADY = 0.03  # a leave-one-out score whose sd over θ is below this is simply averaged
_ROWS = 256  # of those whose population part is least certain, searched for skew


def integrate(problem: Problem, settings: Settings) -> Solution:
    structure = problem.structure
    assert structure is not None
    surface = evidence_surface(structure, settings)
    found = Nodes(structure, surface, find_peak(structure, surface))
    nodes, sample = found.nodes, found.sample
    points = Points.among(structure, found.thetas, sample.thetas, sample.weights)
    position = int(points.shares.argmax())
    central = nodes[position]
    theta, sweep, correction = central.theta, central.sweep, central.correction
    skew = Skew(sweep.core, sweep.reaction)
    chosen = Combinations.selecting(
        audited_columns(problem.labels.orders), problem.unknowns.gaussian
    )
    coefficients = moments.Candidates(chosen, skew.skewness(chosen))
    by_skew = _skew_update(structure, skew, coefficients)
    by_groups = moments.no_update(len(by_skew.shift))
    if found.small_groups and correction:
        by_groups = found.small_groups.update(theta, sweep, correction) or by_groups
    update = moments.Update(
        by_skew.shift + by_groups.shift,
        np.hstack([by_skew.vectors, by_groups.vectors]),
        np.append(by_skew.gains, by_groups.gains),
    )
    net, gross, _ = coefficients.skewness
    skewness = float(np.where(gross > STRONG, gross, np.abs(net)).max())
    skewness = max(skewness, _of_rows(structure, sweep))
    centre = Centre(position, sweep.reaction, update, skewness)
    posterior = CheckedMixture(problem, [*map(_component, nodes)], points, centre)
    sweeps = [node.sweep for node in nodes]
    return Solution(
        posterior,
        surface.sweeps,
        surface.always_converged,
        evidence=Evidence(
            sample.log_evidence, _loo_scores(sweeps, points), _without_rows(problem, sweeps, points)
        ),
        audit=MixtureAudit(posterior, found, skew, by_groups),
        trouble=(
            f"Expectation propagation did not converge in {settings.max_iter:,} iterations at some "
            "values of the group sds or cutpoints, so its numbers are not final. Allow more with "
            "method=EP(max_iter=...), or use a narrower prior."
        ),
    )


def _component(node: Node) -> Component:
    state = node.sweep.reaction.state
    return Component(
        node.theta, node.sweep.core, state + node.correction.shift if node.correction else state
    )


def _without_effects(structure: VarianceComponents, rows: Design) -> Design:
    effects = structure.unknowns.gaussian - structure.unknowns.p
    return Joined(rows, sparse.csr_matrix((rows.shape[0], effects)))


def _of_rows(structure: VarianceComponents, sweep: Sweep) -> float:
    """The most skewness that a row gets from its own outcome, if strong.

    Among many coefficients, none need show it. What lies in the group effects is left out, since
    their draws have it: see `LevelSkew`.
    """
    own = Remainder.of(sweep.core, sweep.reaction).own_skewness
    strong = np.flatnonzero(own > STRONG)
    own = own[strong]
    if len(strong) and structure.groups and not structure.wide:
        variances = sweep.core.variance(_without_effects(structure, structure.design.take(strong)))
        own *= np.minimum(variances / sweep.core.leverage[strong], 1.0) ** 1.5
    return float(own.max(initial=0.0))


def _skew_update(
    structure: VarianceComponents, skew: Skew, coefficients: moments.Candidates
) -> moments.Update:
    """With group terms, the anchors are sought in the population's part of the model alone."""
    if not structure.groups:
        return moments.update(skew, moments.candidates(skew))
    if structure.wide or coefficients.skewness.gross.max() <= STRONG:
        return moments.no_update(structure.unknowns.gaussian)
    rows = _without_effects(structure, structure.design)
    distinct = np.unique(-skew.core.variance(rows).round(9), return_index=True)[1]
    rows = rows.take(distinct[:_ROWS])
    return moments.update(skew, [coefficients, moments.Candidates(rows, skew.skewness(rows))])


def _scores(sweep: Sweep) -> Array:
    """(cutpoints, n): Φ of these is the probability of lying above each, given the other rows."""
    return (sweep.cavity_mean - sweep.space.likelihood.cuts[:, None]) / sweep.spread


def _loo_scores(sweeps: list[Sweep], points: Points) -> Array:
    """Leaving a row out also moves θ: each point's weight is divided by that row's probability."""
    scores = np.stack([_scores(sweep) for sweep in sweeps], axis=2)
    result = scores @ points.shares
    spread = (scores - result[:, :, None]) ** 2 @ points.shares
    rows = np.flatnonzero(spread.max(axis=0) > _STEADY**2)
    points = points.fewer(max(32, LARGE_BLOCK // (8 * len(result) * max(len(rows), 1))))
    own = np.transpose(
        [
            s.space.likelihood.take(rows).log_mass(s.cavity_mean[rows], s.spread[rows])
            for s in sweeps
        ]
    )
    for span in spans(len(rows), CACHED_BLOCK // (len(points) * len(result))):
        weights = np.log(points.weights) - np.minimum(own[span] @ points.between, 0.0)
        weights -= logsumexp(weights, axis=1, keepdims=True)
        at = scores[:, rows[span]] @ points.between
        side = np.where(result[:, rows[span]] < 0, 1.0, -1.0)  # the smaller tail keeps its digits
        tail = logsumexp(weights + log_ndtr(side[:, :, None] * at), axis=2)
        result[:, rows[span]] = side * ndtri_exp(np.minimum(tail, -1e-16))
    return result[0] if len(result) == 1 else np.minimum.accumulate(result).T


def _without_rows(problem: Problem, sweeps: list[Sweep], points: Points) -> Array | None:
    if problem.owners is None and problem.likelihood.counts is None:
        return None
    means, variances = np.stack([sweep.without_rows(problem.owners) for sweep in sweeps], axis=1)
    mean = points.shares @ means
    return np.array([mean, points.shares @ (variances + (means - mean) ** 2)])


def median_scales(problem: Problem) -> tuple[Array, bool]:
    """The posterior median of the learnt scales' θ, and whether EP converged on the way."""
    model = problem.hyperparameters
    assert model is not None
    surface = evidence_surface(model, Settings())
    thetas, weights, _ = Nodes(model, surface, find_peak(model, surface)).sample
    medians = []
    for values in model.log_scales(thetas):
        order = np.argsort(values)
        medians.append(np.interp(0.5, np.cumsum(weights[order]), values[order]))
    return np.array(medians), surface.always_converged
