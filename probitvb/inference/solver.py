"""What every solver takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypedDict

from ..linalg.core import Core
from ..linalg.dense import DenseSpace
from ..utils.notes import Note
from ..utils.types import Array
from .posterior import Posterior
from .problem import Feature, Problem


class Evidence(NamedTuple):
    """EP's marginal likelihood and its leave-one-out predictions."""

    log_evidence: float
    # Φ of these is P(yᵢ = 1), with one observation of row i left out. For an ordered outcome they
    # are (n, categories − 1), and give P(yᵢ is above each cutpoint).
    loo_scores: Array
    # Where rows have counts: the mean and variance, (2, n), of each linear predictor with the
    # whole row of the user's frame left out.
    without_rows: Array | None = None


class LinearResponse(NamedTuple):
    """What a variational fit leaves for its audit: how its means would answer a small tilt."""

    core: Core  # at the Newton weights, where its covariance estimates the exact one
    pull: Array  # α for one observation of each row, where the posterior's mean is m + S Xᵀα


class Diagnostics(TypedDict, total=False):
    """What a method reports of its own accuracy. `ProbitVBResults.diagnostics` explains each."""

    # The audit of an approximation, and the terms where it is worst.
    bound_error: float
    bound_error_term: str
    standardized_bound_error: float
    standardized_bound_error_term: str
    sd_ratio: float
    sd_ratio_term: str
    skewness: float
    skewness_term: str
    skew_corrected: bool
    # Integration over hyperparameters.
    nodes: int
    scales_at_bound: list[int]
    learnt_scales: str  # "integrated" over, or fixed at their posterior "median"
    # Markov chains.
    sampler: str
    chains: int
    draws: int
    rhat: float
    ess: float
    ess_bulk: float
    ess_tail: float
    inclusion_rhat: float
    inclusion_ess: float
    # The sandwich.
    clusters: int
    strata: int
    least_df: float
    # Counts.
    dispersion: float


class Findings(NamedTuple):
    """What a check adds to a fit."""

    diagnostics: Diagnostics = Diagnostics()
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
    """A solver's posterior, with how the search for it went."""

    posterior: Posterior
    n_iter: int
    converged: bool
    elbo_trace: Array | None = None
    evidence: Evidence | None = None  # if it came with the solution
    diagnostics: Diagnostics = field(default_factory=lambda: Diagnostics())
    trouble: str = ""  # if not converged: what went wrong, and the way out
    audit: Audit | None = None
    response: LinearResponse | None = None  # of a variational fit; dropped once it is audited
    log_scales: Array | None = None  # the posterior median of θ for `Problem.scales`, if integrated


@dataclass(frozen=True)
class Solver(ABC):
    """A configured algorithm: `PFM`, `MeanField`, `EP` or `Exact`."""

    name: ClassVar[str]
    title: ClassVar[str]
    supports: ClassVar[frozenset[Feature]] = frozenset()
    integrates_scales: ClassVar[bool] = False  # else learnt scales are fixed at their median first

    @abstractmethod
    def solve(self, space: DenseSpace) -> Solution:
        """The posterior under a known Gaussian prior."""

    def run(self, problem: Problem) -> Solution:
        """The posterior of a problem. A solver that supports a feature extends this."""
        return self.solve(problem.space())


def out_of_iterations(solver: Solver, count: int) -> str:
    """The message for a solver that stopped at its limit."""
    return (
        f"{solver.title} did not converge in {count:,} iterations, so its numbers are not final. "
        f"Allow more with method={type(solver).__name__}(max_iter=...), or use a narrower prior."
    )
