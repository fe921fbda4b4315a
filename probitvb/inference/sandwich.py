"""Sandwich intervals, for sampling weights and clusters.

The weighted likelihood gives the estimate, and a covariance V that would be right if the rows were
independent and the weights were counts. The covariance that holds without that is V (B + S⁻¹) V,
where B is G/(G − 1) times the sum of the outer products of the G clusters' weighted scores.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..design.base import ALL, Combinations, Design
from ..errors import ApproximationWarning, OptionError
from ..linalg.factorizations import scaled_root
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.notes import Note
from ..utils.types import Array
from .likelihoods import Likelihood, Ordered
from .posterior import HYPER_DRAWS, Posterior
from .problem import Problem
from .solver import Audit, Diagnostics, Findings, Solution

_FEW = 30  # with 30 clusters a 95% interval covers about 93%, and it falls quickly from there
_FEW_FOR_ONE = 4.0  # effective clusters behind one coefficient; its sd is then often half too small
_SKEWED = 0.5  # a skewness that moves a 95% bound by a quarter of an sd


def require_sandwich(problem: Problem) -> None:
    n, p = problem.design.shape
    if p >= n:
        other = "" if problem.sampled else ", or model the clusters with (1 | g)"
        raise OptionError(
            f"sampling_weights= and cluster= need more rows than coefficients, but the model has "
            f"{p:,} for {n:,} rows: a sandwich is estimated from residuals, and it has none to "
            f"spare. Use fewer terms{other}."
        )


def _prior_precision(problem: Problem) -> Array:
    """Of the unknowns. Each cutpoint, its offset less the intercept, has the intercept's prior."""
    p, size = problem.unknowns.p, problem.unknowns.size
    precision = np.pad(problem.prior.inverse()[0], (0, size - p))
    later = np.eye(size)[p:]
    later[:, 0] = -1
    return precision + later.T @ later * precision[0, 0]


def _cut_scores(likelihood: Likelihood, linear: Array, clusters: Array) -> Array:
    """Each cluster's score for each cutpoint after the first."""
    if not isinstance(likelihood, Ordered):
        return np.empty((clusters.max() + 1, 0))
    cells, shape = (clusters, likelihood.categories), (clusters.max() + 1, len(likelihood.cuts) + 1)
    lower, upper = (
        sparse.coo_matrix((likelihood.weighted(slopes), cells), shape).toarray()
        for slopes in likelihood.bound_slopes(linear)
    )
    return (lower[:, 1:] + upper[:, :-1])[:, 1:]


def sandwich(problem: Problem, solution: Solution) -> Solution:
    """The solution, with a normal posterior that has its mean and the sandwich covariance."""
    assert problem.clusters is not None
    clusters = np.unique(problem.clusters, return_inverse=True)[1]
    (n, p), size, count = problem.design.shape, problem.unknowns.size, clusters.max() + 1
    mean, likelihood = solution.posterior.mean, problem.likelihood
    bread = solution.posterior.covariance(Combinations.selecting(np.arange(size), size))
    if isinstance(likelihood, Ordered):
        likelihood = replace(likelihood, cuts=np.append(0.0, mean[p:]))
    linear = problem.design.matvec(mean[:p]) + problem.offset
    slope, _, curvature, _ = likelihood.moments(linear)
    slope, curvature = likelihood.weighted(slope), likelihood.weighted(curvature)
    members = sparse.csc_matrix((np.ones(n), clusters, np.arange(n + 1)))
    scores, shares = np.zeros((2, count, p))
    reported = problem.labels.transform @ bread[:p, :p]
    for rows in spans(n, LARGE_BLOCK // p):
        x = problem.design.block(rows, ALL)
        scores += members[:, rows] @ (x * slope[rows, None])
        shares += members[:, rows] @ ((x @ reported.T) ** 2 * curvature[rows, None])
    scores = np.hstack([scores, _cut_scores(likelihood, linear, clusters)])
    meat = scores.T @ scores * (count / max(count - 1, 1)) + _prior_precision(problem)
    # A coefficient that only the prior informs, as that of a constant, rests on no cluster.
    informed = (
        shares.sum(axis=0) > 0.1 * (problem.labels.transform.multiply(reported)).sum(axis=1).A1
    )
    effective = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)
    audit = SandwichAudit(solution.audit, int(count), np.where(informed, effective, count))
    posterior = NormalPosterior(problem, mean, bread @ meat @ bread)
    return replace(solution, posterior=posterior, audit=audit)


def _for_too_few(problem: Problem, units: str) -> str:
    """What to do about too few "rows" or "clusters". Sampling weights rule out a group term."""
    if not problem.sampled:
        return "Model few clusters with a group term, as in (1 | g)."
    if units == "clusters":
        return (
            "If the clusters are numbered anew in each stratum, give each a label of its own, such "
            "as the stratum and the number together."
        )
    if problem.owners is None:
        return "If the weights are counts, use freq_weights=."
    return (
        "Each row of counts is taken as one sampled unit. If its trials were sampled one by one, "
        "give each a row of its own."
    )


@dataclass(frozen=True)
class SandwichAudit(Audit):
    inner: Audit | None  # of the weighted fit
    clusters: int
    effective: Array  # for each coefficient, how many equal clusters would inform it as evenly

    def __call__(self, problem: Problem) -> Findings:
        found = self.inner(problem).diagnostics.copy() if self.inner else Diagnostics()
        found.pop("bound_error", None)
        found.pop("bound_error_term", None)
        found["clusters"], worst = self.clusters, np.argsort(self.effective)[:1]
        rows = len(problem.offset) if problem.owners is None else len(np.unique(problem.owners))
        units, messages = "rows" if self.clusters == rows else "clusters", []
        if self.clusters < _FEW:
            messages.append(
                f"There are only {self.clusters} {units}, and a sandwich needs {_FEW} or more: its "
                f"intervals are too narrow. {_for_too_few(problem, units)}"
            )
        elif self.effective[worst[0]] < _FEW_FOR_ONE:
            messages.append(
                f"The coefficient {problem.labels.names_of(worst)[0]} rests on about "
                f"{self.effective[worst[0]]:.0f} of the {self.clusters:,} {units}, too few for a "
                "sandwich: its interval may be much too narrow. Merge rare levels, and give the "
                "clusters no coefficients of their own."
            )
        elif found.get("skewness", 0) > _SKEWED:
            messages.append(
                f"The data say little about {found['skewness_term']} in one direction, as when a "
                "level has very few events. Sandwich intervals are symmetric, and its own is too "
                "short on that side. Merge rare levels, or use a narrower prior."
            )
        return Findings(
            found,
            tuple(Note("few-clusters", message, ApproximationWarning) for message in messages),
        )


class NormalPosterior(Posterior):
    """Of the population coefficients and any cutpoints."""

    kind = "normal"

    def __init__(self, problem: Problem, mean: Array, covariance: Array) -> None:
        self._mean, self._covariance = mean, covariance
        self._rows, self._cuts = len(problem.likelihood), problem.unknowns.cuts

    def arrays(self) -> dict[str, Any]:
        return {"mean": self._mean, "covariance": self._covariance}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        return cls(problem, arrays["mean"], arrays["covariance"])

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def is_gaussian(self) -> bool:
        return True

    def variance(self, functionals: Design) -> Array:
        return np.maximum(functionals.row_forms(self._covariance), 0.0)

    def covariance(self, functionals: Design) -> Array:
        return functionals.matvec(functionals.matvec(self._covariance).T)

    @cached_property
    def _root(self) -> Array:
        return scaled_root(self._covariance)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        for span in spans(size, LARGE_BLOCK // self._rows):
            noise = rng.standard_normal((len(self._mean), span.stop - span.start))
            block = self._mean[:, None] + self._root @ noise
            # The cutpoints of a rare category could otherwise cross.
            block[self._cuts] = np.maximum.accumulate(block[self._cuts].clip(0), axis=0)
            yield block

    @property
    def hyper_draws(self) -> Array:
        return np.hstack(
            [block[self._cuts] for block in self.draws(HYPER_DRAWS, np.random.default_rng(0))]
        )
