"""What every solver takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from .._typing import Array
from ..frozen import FrozenDict
from ..notes import Note
from ..posterior.base import Posterior
from ..posterior.dense import DenseSpace
from ..posterior.problem import Feature, Problem


class Evidence(NamedTuple):
    """What EP knows about prediction."""

    log_evidence: float
    # Φ of these is P(yᵢ = 1), with one observation of row i left out. For an ordered outcome they
    # are (n, categories − 1), and give P(yᵢ is above each cutpoint).
    loo_scores: Array
    # Where rows have counts: the mean and variance, (2, n), of each linear predictor with the
    # whole row of the user's frame left out.
    without_rows: Array | None = None


class Findings(NamedTuple):
    diagnostics: Mapping[str, Any] = FrozenDict()
    notes: tuple[Note, ...] = ()


class Audit(ABC):
    """A solver's check of its own answer. It may hold working arrays: it is dropped once run."""

    @abstractmethod
    def __call__(self, problem: Problem) -> Findings: ...

    def stand_in(self) -> Posterior | None:
        """A posterior with sounder means and variances than the solver's, if the audit has one."""
        return None


@dataclass(frozen=True)
class Solution:
    posterior: Posterior
    n_iter: int
    converged: bool
    elbo_trace: Array | None = None
    evidence: Evidence | None = None  # if it came with the solution
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    trouble: str = ""  # if not converged: what went wrong, and the way out
    audit: Audit | None = None


@dataclass(frozen=True)
class Solver(ABC):
    """A configured algorithm: `PFM`, `MeanField`, `EP` or `Exact`."""

    name: ClassVar[str]
    title: ClassVar[str]
    supports: ClassVar[frozenset[Feature]] = frozenset()

    @abstractmethod
    def solve(self, space: DenseSpace) -> Solution:
        """The posterior under a known Gaussian prior."""

    def run(self, problem: Problem) -> Solution:
        """The posterior of a problem. A solver that supports a feature extends this."""
        return self.solve(problem.space())


def out_of_iterations(solver: Solver, count: int) -> str:
    return (
        f"{solver.title} did not converge in {count:,} iterations, so its numbers are not final. "
        f"Allow more with method={type(solver).__name__}(max_iter=...), or use a narrower prior."
    )
