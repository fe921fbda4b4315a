"""Solving and auditing a problem whose rows stay with Dask's workers.

The ordinary pipeline runs on a coreset. Only a sandwich and leave-one-out scores, which are about
particular rows, go back to all of them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

from ..design.base import Design, Remote
from ..design.dask_frames import IN_MEMORY
from ..design.partitions import FrameDesign
from ..errors import ApproximationWarning, NotAvailableError
from ..inference.ep.solver import EP
from ..inference.mcmc.solver import Exact
from ..inference.problem import Problem
from ..inference.solver import Evidence, Solver
from ..inference.tall.cavities import cavities
from ..inference.tall.coreset import Coreset, coreset_size, make_coreset
from ..utils.notes import Note
from ..utils.types import Array
from .pipeline import AuditedSolution, solve

_TOLERATED = 0.05  # in sds: an error of the coreset that would show in a printed bound


def refuse_sampler(solver: Solver) -> None:
    """Refuse Markov chains for a Dask DataFrame, since each step would be a pass over it."""
    if isinstance(solver, Exact):
        raise NotAvailableError(
            "method='exact' is not run on a Dask DataFrame, since each of its thousands of steps "
            f"would read all the rows. Use method='ep', which is nearly exact. Or: {IN_MEMORY}"
        )


def solve_remote(problem: Problem, solver: Solver) -> AuditedSolution:
    """Do what `solve` does, in as few passes as the shape of the design allows."""
    design = problem.design
    assert isinstance(design, Remote)
    if isinstance(design, FrameDesign):
        refuse_sampler(solver)
    n, p = design.shape
    if n <= 2 * coreset_size(p) or isinstance(solver, Exact):
        return solve(_over(problem, design.gathered()), solver)
    coreset = make_coreset(problem)
    small = replace(_over(coreset.problem, coreset.problem.design), clusters=None, strata=None)
    audited = solve(small, solver, problem)
    parts = {part.name: getattr(audited, part.name) for part in fields(audited)}
    parts["notes"] += _coreset_notes(coreset, n)
    return CoresetSolution(**parts, whole=problem, on_coreset=audited)


def _over(problem: Problem, design: Design) -> Problem:
    """Return the problem with this design, in its learnt scales too."""
    scales = problem.scales and replace(
        problem.scales, design=design, likelihood=problem.likelihood
    )
    return replace(problem, design=design, scales=scales)


def _coreset_notes(coreset: Coreset, n: int) -> tuple[Note, ...]:
    size = coreset.problem.design.shape[0]
    line = Note(
        "coreset",
        f"The posterior is that of {size:,} weighted rows, calibrated in {coreset.passes} passes "
        f"to the score and the information of all {n:,}.",
    )
    if coreset.settled and coreset.error <= _TOLERATED:
        return (line,)
    size_of_error = f"by about {coreset.error:.2f} standard deviations" * coreset.settled
    message = (
        "The sample of rows that stands for the Dask data does not match them closely, so "
        f"estimates and bounds may be off {size_of_error or 'by several standard deviations'}. "
        "Merge rare levels, look for separation and outliers, or use a narrower prior."
    )
    return line, Note("rough-coreset", message, ApproximationWarning)


@dataclass(frozen=True)
class CoresetSolution(AuditedSolution):
    """A solution whose `problem` is a coreset. What it says of rows is about those of `whole`."""

    whole: Problem = field(kw_only=True)
    on_coreset: AuditedSolution = field(kw_only=True)

    @cached_property
    def evidence(self) -> Evidence:
        gaussian = EP().run(self.problem).posterior.uncorrected
        return Evidence(self.on_coreset.evidence.log_evidence, *cavities(self.whole, gaussian))

    @cached_property
    def without_rows(self) -> Array:
        assert self.evidence.without_rows is not None
        return self.evidence.without_rows

    @cached_property
    def remarks(self) -> tuple[str, ...]:
        return self.on_coreset.remarks
