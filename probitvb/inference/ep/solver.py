"""Expectation propagation, as a solver."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.core import Space
from ...utils.arguments import require_count, require_number
from ...utils.types import Array
from ..problem import Feature, Problem
from ..solver import Solution, Solver, out_of_iterations
from .hyperparameters.integration import integrate
from .sites import Settings, iterate
from .skew.posterior import CorrectedPosterior
from .sparse.solver import solve_spike_slab


@dataclass(frozen=True)
class EP(Solver):
    """Expectation propagation: nearly exact at any n and p, with marginals corrected for skew.

    It integrates over group covariances, cutpoints and learnt scales. If its audit then doubts the
    result, as with few events in groups, it samples a small model as `Exact` does.

    Parameters
    ----------
    tol : float
        Stop when an update would move no linear predictor by this many standard deviations.
    max_iter : int
        The most parallel updates to make.
    damping : float, optional
        The share of each update that is taken, in (0, 1]. By default it adapts.
    """

    tol: float = 1e-5
    max_iter: int = 500
    damping: float | None = None

    name = "ep"
    title = "Expectation propagation"
    supports = frozenset(Feature)
    integrates_scales = True

    def __post_init__(self) -> None:
        require_number("tol", self.tol)
        require_count("max_iter", self.max_iter)
        if self.damping is not None and self.damping != 1:
            require_number("damping", self.damping, 0, 1)

    def run(self, problem: Problem) -> Solution:
        if problem.slab is not None:
            return solve_spike_slab(problem, self.tol, self.max_iter, self.damping)
        if problem.hyperparameters is not None:
            return integrate(problem, Settings(self.tol, self.max_iter, self.damping))
        return self.solve(problem.space(), problem.owners)

    def solve(self, space: Space, owners: Array | None = None) -> Solution:
        sweep, count, converged = iterate(space, None, self.tol, self.max_iter, self.damping)
        posterior = CorrectedPosterior(sweep.core, sweep.solved)
        return Solution(
            posterior,
            count,
            converged,
            evidence=sweep.evidence(owners),
            trouble=out_of_iterations(self, count),
        )
