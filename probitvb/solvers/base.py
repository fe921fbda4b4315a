"""What every solver takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from .._typing import Array
from ..posterior.base import Posterior
from ..posterior.core import Core, Space


class Evidence(NamedTuple):
    """What EP knows about prediction."""

    log_evidence: float
    loo_scores: Array  # Φ of these is P(yᵢ = 1 | the other rows)


@dataclass
class Solution:
    posterior: Posterior
    n_iter: int
    converged: bool
    elbo_trace: Array | None = None
    evidence: Evidence | None = None
    linear_response: Core | None = None  # its V estimates the exact covariance, for the audit
    site_skew: Array | None = None  # for EP's audit: each tilted fᵢ's third cumulant / Σᵢᵢ³
    diagnostics: dict[str, Any] = field(default_factory=dict)
    trouble: str = ""  # if not converged: what went wrong, and the way out


@dataclass(frozen=True)
class Solver(ABC):
    """A configured algorithm."""

    name: ClassVar[str]
    title: ClassVar[str]

    @abstractmethod
    def solve(self, space: Space) -> Solution:
        """The posterior of the problem in `space`."""


def out_of_iterations(solver: Solver, count: int) -> str:
    return (
        f"{solver.title} did not converge in {count:,} iterations, so its numbers are not final. "
        f"Allow more with method={type(solver).__name__}(max_iter=...), or use a narrower prior."
    )
