"""Credible sets: groups of correlated terms, of which at least one is not zero.

Correlated columns share a signal's inclusion probability, so that none looks likely. The idea of
reporting them together is that of Wang, Sarkar, Carbonetto and Stephens (2020). Here a set is
found in the sampled models, and must satisfy

    P(all of its coefficients are zero | data) ≤ (1 − level) P(all of them are zero).

Without the last factor, any large enough cluster of columns would be a set on the prior's word.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.base import ALL
from ..errors import ConvergenceWarning, NotAvailableError
from ..inference.mcmc.solver import Exact
from ..inference.mcmc.sparse_posterior import SampledModels
from ..inference.problem import Problem
from ..utils.arguments import require_number
from ..utils.notes import warn
from ..utils.types import Array
from .fit import Fit

_LEAST_CORRELATION = 0.5  # in size, between any two members; susieR's default too
_FAVOURED = 1.5  # times its prior odds, that a member has in the models which lack all the others
_CANDIDATES, _STARTS = 2000, 200  # the likeliest columns: those that may join, and may begin, a set


class _Search:
    """The search among the candidate columns, which it knows by their position in `columns`."""

    def __init__(self, problem: Problem, posterior: SampledModels) -> None:
        assert problem.slab is not None
        rates = problem.slab.rates
        ranked = np.argsort(rates - posterior.inclusion, kind="stable")
        self.columns = ranked[rates[ranked] < 1][:_CANDIDATES]
        self._rates = rates[self.columns]
        self._included: sparse.csr_matrix = (posterior.matrix[self.columns] != 0).astype(float)
        shares = problem.likelihood.each_count() / problem.likelihood.size
        x = problem.design.block(ALL, self.columns)
        x = (x - shares @ x) * np.sqrt(shares)[:, None]
        self._unit = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)

    def _lacking(self, members: list[int]) -> Array:
        """A mask of the draws that have none of these columns."""
        return np.asarray(self._included[members].sum(axis=0)).ravel() == 0

    def probability(self, members: list[int]) -> float:
        return 1 - float(self._lacking(members).mean())

    def least_correlation(self, members: list[int]) -> float:
        x = self._unit[:, members]
        return float(np.abs(x.T @ x).min()) if len(members) > 1 else 1.0

    def _is_credible(self, members: list[int], level: float) -> bool:
        return 1 - self.probability(members) <= (1 - level) * np.prod(1 - self._rates[members])

    def _grown(self, start: int, free: Array, level: float) -> list[int]:
        """A set from `start`, by adding the column that best stands in for the rest; or none."""
        members, allowed = [start], np.flatnonzero(free)
        while not self._is_credible(members, level):
            correlations = np.abs(self._unit[:, members[-1]] @ self._unit)[allowed]
            allowed = allowed[(correlations >= _LEAST_CORRELATION) & (allowed != members[-1])]
            lacking, rates = self._lacking(members), self._rates[allowed]
            shares = self._included[allowed] @ (lacking / lacking.sum())
            favoured = shares * (1 - rates) > _FAVOURED * rates * (1 - shares)
            if not favoured.any():
                return []
            members.append(allowed[np.argmin(np.where(favoured, (1 - shares) / (1 - rates), 1))])
        for member in members[::-1]:
            if (rest := [k for k in members if k != member]) and self._is_credible(rest, level):
                members = rest
        return sorted(members)

    def sets(self, level: float) -> list[list[int]]:
        """Credible sets that share no column."""
        free, sets = np.ones(len(self.columns), dtype=bool), []
        for start in range(min(len(free), _STARTS)):
            if free[start] and (members := self._grown(start, free, level)):
                free[members] = False
                sets.append(members)
        return sets


def _sampled_models(fit: Fit) -> SampledModels:
    """The fit's own draws, or those of a sampler that is run once for it."""
    if isinstance(fit.posterior, SampledModels):
        solution = fit.solution
    else:
        solution = fit.remembered("sampled models", lambda: Exact().run(fit.finished.problem))
    if not solution.converged:
        warn(
            "not-converged", f"credible_sets rests on MCMC. {solution.trouble}", ConvergenceWarning
        )
    assert isinstance(solution.posterior, SampledModels)
    return solution.posterior


def credible_sets(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """Under `SpikeSlab`, the sets of correlated terms of which at least one matters.

    A term that is sure by itself is a set of one. Terms that the prior always keeps in, such as
    the intercept, are in no set. The sets come from MCMC, so a fit by EP runs `method="exact"`
    at the first call, which takes from seconds to a few minutes.

    Parameters
    ----------
    level : float
        The least probability that a set holds a coefficient that is not zero. The data must earn
        it: they must cut the prior's probability that all are zero by the factor 1 − level.

    Returns
    -------
    DataFrame
        A row for each set, the surest first, and none if nothing stands out. `terms` is a tuple
        of names as in `params`, the likeliest first; `probability` is that of at least one; and
        `min_correlation` is the least size of a correlation between two of them, 0.5 or more.

    Examples
    --------
    >>> twins = mroz.assign(months=12 * mroz.age + mroz.index % 12)
    >>> prior, method = probitvb.SpikeSlab(), probitvb.Exact(draws=2000)
    >>> probit_vb("lfp ~ k5 + age + months", twins, method, prior=prior).credible_sets()
    """
    require_number("level", level, 0, 1)
    if fit.posterior.inclusion is None:
        raise NotAvailableError(
            "credible_sets belongs to prior=SpikeSlab(). Under a Normal prior no coefficient is "
            "exactly zero; see conf_int."
        )
    search, names = _Search(fit.finished.problem, _sampled_models(fit)), fit.training.coefficients
    sets = sorted(search.sets(level), key=search.probability, reverse=True)
    return pd.DataFrame(
        {
            "terms": pd.Series(
                [tuple(names.names_of(search.columns[s])) for s in sets], dtype=object
            ),
            "probability": np.array([search.probability(s) for s in sets]),
            "min_correlation": np.array([search.least_correlation(s) for s in sets]),
        }
    )
