"""One finished fit, and the plain facts that the results offer about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from .._typing import Array
from ..design.training import Training
from ..errors import ConvergenceWarning, NotAvailableError
from ..notes import warn
from ..priors import Prior
from ..progress import showing
from ..solvers.base import Evidence, Solution, Solver
from ..solvers.ep import EP

Method = TypeVar("Method", bound=Callable)


@dataclass
class Fit:
    model: Any  # the ProbitVB, which the results hand back and otherwise leave alone
    training: Training
    solver: Solver
    prior: Prior  # with any learnt values
    solution: Solution
    notes: list[str] = field(default_factory=list)  # the warnings given, for every summary
    progress: bool | None = None
    cache: dict[str, Any] = field(default_factory=dict)

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    def evidence(self) -> Evidence:
        """EP's evidence and cavities, from a fit by EP that is made now if need be."""
        return self.solution.evidence or self.remembered("evidence", self._by_ep)

    def _by_ep(self) -> Evidence | None:
        solution = EP().solve(self.solution.posterior.space)
        if not solution.converged:
            warn(f"loo() and log_evidence rest on EP. {solution.trouble}", ConvergenceWarning)
        return solution.evidence


def tracked(method: Method) -> Method:
    """Run a results method under the fit's own `progress=` setting."""

    @wraps(method)
    def wrapper(self: FitFacts, *args: Any, **kwargs: Any) -> Any:
        with showing(self._fit.progress):
            return method(self, *args, **kwargs)

    return cast(Method, wrapper)


class FitFacts:
    def __init__(self, fit: Fit, standardized: bool = False) -> None:
        self._fit, self._standardized = fit, standardized
        self._training, self._posterior = fit.training, fit.solution.posterior

    @property
    def model(self) -> Any:
        """The `ProbitVB` model that was fitted."""
        return self._fit.model

    @property
    def method(self) -> str:
        """The method's name: "pfm", "mf", "ep" or "exact"."""
        return self._fit.solver.name

    @property
    def prior(self) -> Prior:
        """The prior, with learnt or default values written out."""
        return self._fit.prior

    @property
    def nobs(self) -> int:
        """The number of rows used; for `cbind` counts, of trials."""
        return len(self._training.response.y)

    @property
    def n_iter(self) -> int:
        """Newton steps, CAVI or EP sweeps, or the steps of each chain with its warm-up."""
        return self._fit.solution.n_iter

    @property
    def converged(self) -> bool:
        """Whether the algorithm converged, or the chains mixed."""
        return bool(self._fit.solution.converged)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`converged` and `n_iter`, and more by method.

        PFM and MF: `sd_ratio`, the least ratio of a fitted sd to its linear-response estimate,
        and `sd_ratio_term`, where it occurs. EP: `skewness` and `skewness_term`, the most that its
        Gaussian is estimated to leave out. Exact: `rhat`, `ess`, `chains`, `draws`, `sampler`.
        Learnt scales: `scales_at_bound`, the orders whose scale ran to a bound.
        """
        return {
            "converged": self.converged,
            "n_iter": self.n_iter,
            **self._fit.solution.diagnostics,
        }

    @property
    def elbo_trace(self) -> Array:
        """The ELBO after each iteration. PFM and MF only."""
        trace = self._fit.solution.elbo_trace
        if trace is None:
            raise NotAvailableError(
                f"The ELBO belongs to method='pfm' and method='mf'; this fit used "
                f"method={self.method!r}. See log_evidence."
            )
        return trace.copy()

    @property
    def elbo(self) -> float:
        """The final lower bound on the log evidence, constants included. PFM and MF only."""
        return float(self.elbo_trace[-1])

    @property
    @tracked
    def log_evidence(self) -> float:
        """The log marginal likelihood, by EP whatever the method of this fit."""
        return self._fit.evidence().log_evidence
