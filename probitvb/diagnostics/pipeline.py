"""From a problem and a solver to a finished solution, with all that its checks found.

Every fit passes through `solve`, which runs the solver and then checks the prior, the dispersion of
counts and the accuracy of the approximation. What only leave-one-out needs waits until it is asked
for, in `AuditedSolution`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..errors import ApproximationWarning, ConvergenceWarning
from ..inference.ep.hyperparameters.integration import median_scales
from ..inference.ep.hyperparameters.mode import find_peak
from ..inference.ep.sites import Sweep, iterate
from ..inference.ep.skew.posterior import CorrectedPosterior
from ..inference.ep.solver import EP
from ..inference.meanfield import MeanField
from ..inference.posterior import GaussianPosterior, Posterior
from ..inference.problem import Problem
from ..inference.sandwich import require_sandwich, sandwich
from ..inference.solver import Audit, Diagnostics, Evidence, Findings, Solution, Solver
from ..linalg.choice import is_wide
from ..linalg.core import GaussianPrior
from ..utils.memory import require_memory
from ..utils.notes import Note, warn
from ..utils.types import Array, FrozenDict
from .audits import SkewnessAudit, VariationalAudit
from .dispersion import check_dispersion
from .prior.advice import prior_variances
from .prior.base_rate import shortfall, worth_comparing
from .prior.conflict import overridden
from .prior.surprise import overridden_when_wide, standing_out
from .recentring import leaks, recentred
from .remedies import STANDARDIZED, USE_EP, Finding, with_remedies
from .survey import audit_sandwich


@dataclass(frozen=True)
class AuditedSolution:
    """A solution, with the problem that it solves and the notes of its checks."""

    problem: Problem  # with any learnt scales in its prior
    solution: Solution
    notes: tuple[Note, ...] = ()
    scales: Mapping[int, float] = field(default_factory=dict)  # those learnt, by order

    def table_notes(self, standardized: bool) -> tuple[Note, ...]:
        """The notes that bear on the coefficients in data units, or on the standardized ones."""
        if not standardized:
            return tuple(note for note in self.notes if note.code != STANDARDIZED)
        return tuple(
            note._replace(category=ApproximationWarning) if note.code == STANDARDIZED else note
            for note in self.notes
        )

    def table_diagnostics(self, standardized: bool) -> Diagnostics:
        """The diagnostics, in which `bound_error` is that of the coefficients on this scale."""
        diagnostics = self.solution.diagnostics.copy()
        if "standardized_bound_error" in diagnostics:
            error = diagnostics.pop("standardized_bound_error")
            term = diagnostics.pop("standardized_bound_error_term")
            if standardized:
                diagnostics.update({"bound_error": error, "bound_error_term": term})
        return diagnostics

    @cached_property
    def by_ep(self) -> Solution:
        """The solution itself if EP made it, and otherwise a fit by EP that is made now."""
        return self.solution if self.solution.evidence is not None else EP().run(self.problem)

    @cached_property
    def evidence(self) -> Evidence:
        """EP's log evidence and leave-one-out predictions."""
        return self._recentred_evidence(self.by_ep)

    @cached_property
    def without_rows(self) -> Array:
        """`Evidence.without_rows` of a model with counts. A file of format 1 does not hold them."""
        moments = self.evidence.without_rows
        if moments is None:
            moments = self._recentred_evidence(EP().run(self.problem)).without_rows
        assert moments is not None
        return moments

    def _recentred_evidence(self, by_ep: Solution) -> Evidence:
        if by_ep is not self.solution and not by_ep.converged:
            warn(
                "not-converged",
                f"loo() and log_evidence rest on EP. {by_ep.trouble}",
                ConvergenceWarning,
            )
        assert by_ep.evidence is not None
        return recentred(self.problem, by_ep.posterior.uncorrected, by_ep.evidence)

    @cached_property
    def loo_trouble(self) -> str:
        """Why leave-one-out scores mislead for this fit although EP converged, if they do."""
        if not leaks(self.problem, self.by_ep.posterior.uncorrected):
            return ""
        return (
            "Leave-one-out scores are too low for this fit: the predictors were centred on all "
            "rows, which gives each row away when the intercept's prior binds, as it does here. "
            'Use cross_validate, or fit again with prior=Normal("auto").'
        )

    @property
    def loo_is_sound(self) -> bool:
        """Whether leave-one-out scores can be quoted without a warning."""
        return self.by_ep.converged and not self.loo_trouble

    @cached_property
    def remarks(self) -> tuple[str, ...]:
        """Lines for a summary that need a run of EP, and so are not found with the fit."""
        if not (worth_comparing(self.problem) and self.loo_is_sound):
            return ()
        return shortfall(self.problem, self.evidence)


def _choose_audit(solver: Solver, solution: Solution) -> Audit | None:
    """The audit that suits a solution. A solver may bring its own."""
    posterior = solution.posterior
    if solution.response is not None:
        assert isinstance(posterior, GaussianPosterior)
        name, collapses = solver.name.upper(), isinstance(solver, MeanField)
        return VariationalAudit(name, posterior, *solution.response, collapses)
    if solution.audit is None and isinstance(posterior, CorrectedPosterior):
        return SkewnessAudit(posterior.skew, posterior)
    return solution.audit


def _check_prior(
    problem: Problem, posterior: Posterior, audit: Audit | None, learnt: Array
) -> Finding | None:
    """Whether the prior overrides the data. `learnt` masks the coefficients whose scale was."""
    diagonal = GaussianPrior(problem.prior.mean, prior_variances(problem))
    if not (problem.wide or is_wide(len(learnt), problem.likelihood, diagonal)):
        return overridden(problem, posterior.mean, bool(learnt.any()))
    # The variances of PFM and MF would hide a conflict.
    return overridden_when_wide(problem, (audit and audit.stand_in()) or posterior, learnt)


def _require_size(problem: Problem) -> None:
    """Refuse a model whose matrices would not fit in memory."""
    n, p = problem.design.shape
    if problem.structure is not None:
        problem.structure.require_size()
    require_memory(
        8.0 * min(n, p) ** 2, f"A model of {n:,} rows × {p:,} coefficients", "Use fewer terms."
    )


def _run(problem: Problem, solver: Solver) -> tuple[Problem, Solution]:
    """The solution, and the problem with any learnt scales fixed at their posterior median.

    A solver that does not integrate over the scales is given that problem.
    """
    if problem.scales is None:
        return problem, solver.run(problem)
    if solver.integrates_scales:
        solution = solver.run(problem)
        assert solution.log_scales is not None
        return problem.at_scales(solution.log_scales), solution
    median, converged = median_scales(problem)
    solution = replace(solver.run(problem := problem.at_scales(median)), log_scales=median)
    if solution.converged and not converged:
        trouble = "EP did not converge while it learnt the prior scales. Set them yourself."
        solution = replace(solution, converged=False, trouble=trouble)
    return problem, solution


def _rough_ep(problem: Problem) -> Sweep:
    """EP at the problem's own prior, and at the mode of any group covariances and cutpoints."""
    if problem.structure is not None:
        return find_peak(problem.structure).sweep
    return iterate(problem.space(), tol=1e-2).sweep


def solve(problem: Problem, solver: Solver, whole: Problem | None = None) -> AuditedSolution:
    """Learn any scales, run the solver, and audit its answer. It gives no warning itself.

    If `problem` is a coreset, `whole` has all the rows, which a sandwich and the dispersion need.
    """
    _require_size(problem)
    if problem.clusters is not None:
        require_sandwich(problem)
    diagnostics, learnt = Diagnostics(), np.isnan(prior_variances(problem))
    problem, solution = _run(problem, solver)
    scales: dict[int, float] = {}
    if problem.scales is not None and solution.log_scales is not None:
        scales = problem.scales.sds(solution.log_scales)
        diagnostics["scales_at_bound"] = []  # for the programs that ask: no scale has a bound
        diagnostics["learnt_scales"] = "integrated" if solver.integrates_scales else "median"
    audit, gaussian = _choose_audit(solver, solution), solution.posterior.uncorrected
    findings = [conflict := _check_prior(problem, gaussian, audit, learnt)]
    if scales and not (conflict and conflict.note.category):
        findings.append(standing_out(problem, _rough_ep(problem), learnt))
    if not solution.converged:
        findings.append(Finding(Note("not-converged", solution.trouble, ConvergenceWarning)))
    whole = problem if whole is None else replace(whole, prior=problem.prior)
    # The variances of PFM and MF would understate the degrees of freedom that the fit uses.
    covariance = solution.response.core if solution.response else gaussian
    dispersion, overdispersed = check_dispersion(whole, gaussian.mean, covariance)
    accuracy = audit(problem) if audit else Findings()
    if whole.clusters is not None:
        posterior = sandwich(whole, solution.posterior)
        solution = replace(solution, posterior=posterior)
        accuracy = audit_sandwich(whole, posterior, accuracy.diagnostics)
    remedy = USE_EP if isinstance(audit, VariationalAudit) else ""
    findings += [overdispersed, *(Finding(note, remedy) for note in accuracy.notes)]
    diagnostics = solution.diagnostics | diagnostics | dispersion | accuracy.diagnostics
    return AuditedSolution(
        problem,
        replace(solution, diagnostics=diagnostics, audit=None, response=None),
        with_remedies([finding for finding in findings if finding]),
        FrozenDict(scales),
    )
