"""From a problem and a solver to a finished, audited solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..errors import ConvergenceWarning
from ..inference.ep.hyperparameters.joint_scales import learn_scales_beside
from ..inference.ep.hyperparameters.learnt_scales import Scales, learn_scales
from ..inference.ep.solver import EP
from ..inference.problem import Problem
from ..inference.sandwich import require_sandwich, sandwich
from ..inference.solver import Diagnostics, Evidence, Findings, Solution, Solver
from ..linalg.choice import is_wide
from ..linalg.core import GaussianPrior
from ..utils.memory import require_memory
from ..utils.notes import Note, warn
from ..utils.types import Array, FrozenDict
from .prior.base_rate import shortfall, worth_comparing
from .prior.conflict import overridden
from .prior.remedies import own_variances
from .prior.surprise import overridden_when_wide, standing_out
from .recentring import leaks, recentred


@dataclass(frozen=True)
class AuditedSolution:
    """A solution, with the problem that it solves and what was found on the way."""

    problem: Problem  # with any learnt scales in its prior
    solution: Solution
    notes: tuple[Note, ...] = ()
    scales: Mapping[int, float] = field(default_factory=dict)  # those learnt, by order

    @cached_property
    def evidence(self) -> Evidence:
        """EP's evidence and cavities, from a fit by EP that is made now if need be."""
        return self._evidence_of(self._by_ep)

    @cached_property
    def without_rows(self) -> Array:
        """`Evidence.without_rows` of a model with counts. A file of format 1 does not hold them."""
        found = self.evidence.without_rows
        if found is None:
            found = self._evidence_of(EP().run(self.problem)).without_rows
        assert found is not None
        return found

    def _evidence_of(self, by_ep: Solution) -> Evidence:
        if by_ep is not self.solution and not by_ep.converged:
            warn(
                "not-converged",
                f"loo() and log_evidence rest on EP. {by_ep.trouble}",
                ConvergenceWarning,
            )
        assert by_ep.evidence is not None
        return recentred(self.problem, by_ep.posterior.uncorrected, by_ep.evidence)

    @cached_property
    def _by_ep(self) -> Solution:
        return self.solution if self.solution.evidence is not None else EP().run(self.problem)

    @cached_property
    def loo_trouble(self) -> str:
        """Why leave-one-out scores mislead for this fit, if they do."""
        if not leaks(self.problem, self._by_ep.posterior.uncorrected):
            return ""
        return (
            "Leave-one-out scores are too low for this fit: the predictors were centred on all "
            "rows, which gives each row away when the intercept's prior binds, as it does here. "
            'Use cross_validate, or fit again with prior=Normal("auto").'
        )

    @cached_property
    def remarks(self) -> tuple[str, ...]:
        """Lines for a summary that need a run of EP, and so are not found with the fit."""
        if not worth_comparing(self.problem) or not self._by_ep.converged or self.loo_trouble:
            return ()
        return shortfall(self.problem, self.evidence)


def _check_prior(problem: Problem, solution: Solution, learnt: Array) -> Note | None:
    """Whether the prior overrides the data. `learnt` masks the coefficients whose scale was."""
    diagonal = GaussianPrior(problem.prior.mean, own_variances(problem))
    structure, posterior = problem.structure, solution.posterior.uncorrected
    if not (is_wide(len(learnt), problem.likelihood, diagonal) or (structure and structure.wide)):
        return overridden(problem, posterior.mean, bool(learnt.any()))
    # The variances of PFM and MF would hide a conflict.
    stand_in = solution.audit.stand_in() if solution.audit else None
    return overridden_when_wide(problem, stand_in or posterior, learnt)


def _require_size(problem: Problem) -> None:
    n, p = problem.design.shape
    if problem.structure is not None:
        problem.structure.require_size()
    require_memory(
        8.0 * min(n, p) ** 2, f"A model of {n:,} rows × {p:,} coefficients", "Use fewer terms."
    )


def _learnt(problem: Problem) -> Scales:
    """The scales of the greatest evidence, with any other hyperparameters at their mode."""
    prior, orders, structure = problem.prior, problem.labels.orders, problem.structure
    if structure is None:
        return learn_scales(lambda given: replace(problem, prior=given).space(), prior, orders)
    return learn_scales_beside(structure, orders)


def solve(problem: Problem, solver: Solver) -> AuditedSolution:
    """Learn any scales, run the solver, and audit its answer. It gives no warning itself."""
    _require_size(problem)
    if problem.clusters is not None:
        require_sandwich(problem)
    findings, scales, learnt = [], None, np.isnan(own_variances(problem))
    if learnt.any():
        scales = _learnt(problem)
        problem = replace(problem, prior=scales.prior)
        at_bound: Diagnostics = {"scales_at_bound": sorted(scales.at_lower + scales.at_upper)}
        findings.append(Findings(at_bound, tuple(scales.notes())))
    solution = solver.run(problem)
    doubts = [_check_prior(problem, solution, learnt)]
    if scales is not None and not (doubts[0] and doubts[0].category):
        doubts.append(standing_out(problem, scales.sweep, learnt))
    findings.append(Findings(notes=tuple(note for note in doubts if note)))
    if problem.clusters is not None:
        solution = sandwich(problem, solution)
    if solution.converged and scales is not None and not scales.converged:
        trouble = "The search for the prior scales did not converge. Set them yourself."
        solution = replace(solution, converged=False, trouble=trouble)
    if not solution.converged:
        findings.append(
            Findings(notes=(Note("not-converged", solution.trouble, ConvergenceWarning),))
        )
    if solution.audit is not None:
        findings.append(solution.audit(problem))
    diagnostics = solution.diagnostics.copy()
    for found in findings:
        diagnostics.update(found.diagnostics)
    return AuditedSolution(
        problem,
        replace(solution, diagnostics=diagnostics, audit=None),
        tuple(note for found in findings for note in found.notes),
        FrozenDict(scales.values if scales else {}),
    )
