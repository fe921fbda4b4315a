"""The results' methods for coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from ..arguments import generator, require_count, require_number
from ..design.combinations import Combinations
from ..errors import NotAvailableError
from ..limits import require_memory
from ..posterior.base import SUNParameters
from .fit import FitFacts, tracked
from .marginal import Marginal
from .selection import combination, positions


def tail_points(alpha: float) -> Array:
    require_number("alpha", alpha, 0, 1)
    return np.array([[alpha / 2, 1 - alpha / 2]])


class CoefficientMethods(FitFacts):
    @property
    def _functionals(self) -> Combinations:
        """Each reported coefficient, as a functional of the standardized ones."""
        if self._standardized:
            p = len(self._posterior.mean)
            return self._own("functionals", lambda: Combinations.selecting(np.arange(p), p))
        return Combinations(self._training.spec.standardization.transform)

    @property
    def _index(self) -> pd.Index:
        return self._fit.remembered("index", lambda: pd.Index(self._training.spec.encoder.names))

    def _own(self, key: str, compute: Callable[[], Any]) -> Any:
        return self._fit.remembered(f"{key}, standardized: {self._standardized}", compute)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._index.copy(), copy=True)

    def _chosen(self, column: Any) -> tuple[Combinations, pd.Index]:
        if column is None:
            return self._functionals, self._index.copy()
        where = positions(self._training.spec.encoder, column)
        return self._functionals.take(where), self._index[where]

    @property
    def _means(self) -> Array:
        return self._own("means", lambda: self._functionals.matvec(self._posterior.mean))

    @property
    @tracked
    def _sds(self) -> Array:
        return self._own("sds", lambda: np.sqrt(self._posterior.variance(self._functionals)))

    @property
    @tracked
    def _signs(self) -> Array:
        """P(β < 0) and P(β > 0), as (p, 2)."""
        evaluate = self._posterior.evaluate
        return self._own(
            "signs", lambda: np.exp(evaluate(self._functionals, lambda m: m.log_signs()))
        )

    @property
    def params(self) -> pd.Series:
        """Posterior means, under formulaic's column names and in its order."""
        return self._series(self._means)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return self._series(self._sds)

    @property
    def tvalues(self) -> pd.Series:
        """Posterior mean / posterior standard deviation."""
        return self._series(self._means / np.maximum(self._sds, 1e-300))

    @property
    def prob_positive(self) -> pd.Series:
        """The posterior probability that each coefficient is above zero."""
        return self._series(self._signs[:, 1])

    @property
    def pvalues(self) -> pd.Series:
        """Twice the smaller of P(β ≤ 0) and P(β ≥ 0). This is no frequentist p-value.

        It is below alpha exactly when `conf_int(alpha)` excludes zero.
        """
        smaller = self._signs.min(axis=1)
        if self._posterior.inclusion is not None:
            smaller = smaller + np.maximum(1 - self._signs.sum(axis=1), 0.0)
        return self._series(np.minimum(2 * smaller, 1.0))

    @property
    def inclusion_probs(self) -> pd.Series:
        """Under `SpikeSlab`, the probability that each standardized coefficient is not zero."""
        if self._posterior.inclusion is None:
            raise NotAvailableError(
                "inclusion_probs belongs to prior=SpikeSlab() with method='ep'. Under a Normal "
                "prior no coefficient is exactly zero; see prob_positive."
            )
        return self._series(self._posterior.inclusion)

    @tracked
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals of the true marginals, in columns 0 and 1."""
        q = tail_points(alpha)
        bounds = self._posterior.evaluate(self._functionals, lambda m: m.ppf(q))
        return pd.DataFrame(bounds, index=self._index.copy())

    def _table(self, alpha: float, rows: Array | None = None) -> Array:
        """Mean, sd, bounds, P(β < 0) and P(β > 0) of some coefficients, as (k, 6)."""
        q = tail_points(alpha)
        chosen = self._functionals if rows is None else self._functionals.take(rows)
        return self._posterior.evaluate(
            chosen, lambda m: np.hstack([m.mean, m.sd, m.ppf(q), np.exp(m.log_signs())])
        )

    def _clearest(self, alpha: float, top: int) -> tuple[Array, Array]:
        """The coefficients whose sign is most certain, clearest first, and their `_table`."""
        if self._posterior.inclusion is not None:
            # In data units a sure main effect can hide behind its unlikely interactions.
            standard = type(self)(self._fit, True)
            certainty = standard._signs.max(axis=1).round(9)
            rows = np.lexsort((-np.abs(standard._means), -certainty))[:top]
            return rows, self._table(alpha, rows)
        score = np.abs(self._means) / np.maximum(self._sds, 1e-300)
        # Skewness reorders near ties only, so the exact tails are needed of a few alone.
        count = min(len(score), 2 * top + 20)
        rows = np.argpartition(-score, count - 1)[:count]
        table = self._table(alpha, rows)
        order = np.lexsort((rows, -score[rows], table[:, 4:].min(axis=1)))[:top]
        return rows[order], table[order]

    @tracked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `sd`, `ci_lower`, `ci_upper` and `prob_positive` of every coefficient."""
        table = self._table(alpha)
        values = np.column_stack([self._means, self._sds, table[:, [2, 3, 5]]])
        columns = ["mean", "sd", "ci_lower", "ci_upper", "prob_positive"]
        return pd.DataFrame(values, index=self._index.copy(), columns=columns)

    @tracked
    def cov_params(self, column: Any = None) -> pd.DataFrame:
        """The posterior covariance, of the coefficients in `column` alone if it is given."""
        chosen, index = self._chosen(column)
        k = len(index)
        require_memory(
            3.0 * k * k, f"The {k:,} × {k:,} covariance", "Name the coefficients with column=[...]."
        )
        covariance = self._posterior.covariance(chosen)
        covariance += covariance.T
        covariance /= 2
        return pd.DataFrame(covariance, index=index, columns=index, copy=False)

    @tracked
    def marginal(self, what: Any) -> Marginal:
        """The posterior of a coefficient or a linear combination, as a frozen distribution.

        Parameters
        ----------
        what : str, mapping or sequence
            A name ("age"), a combination ("k5 - 2*k618"), weights by name, or p weights.
        """
        weights, constant = combination(self._training.spec.encoder, what)
        row = Combinations(sparse.csr_matrix(weights) @ self._functionals.matrix)
        mean = row.matvec(self._posterior.mean)
        batch = next(self._posterior.groups(row, mean, 0.0))[1]
        return Marginal(what if isinstance(what, str) else "combination", batch, constant)

    @tracked
    def sun_params(self, column: Any = None) -> SUNParameters:
        """The unified skew-normal's `xi`, `Omega`, `Delta`, `gamma` and `Gamma`, as arrays.

        For PFM they are those of the paper's Corollary 1, and for "exact" those of the exact
        posterior. With `column`, they describe the marginal of those coefficients.
        """
        return self._posterior.sun(self._chosen(column)[0])

    @tracked
    def sample(self, size: int = 1000, seed: Any = None, column: Any = None) -> pd.DataFrame:
        """Joint posterior draws, one to a row; of the coefficients in `column` alone if given."""
        require_count("size", size)
        chosen, index = self._chosen(column)
        require_memory(
            float(size) * len(index),
            f"A table of {size:,} draws of {len(index):,} coefficients",
            "Name the coefficients with column=[...].",
        )
        draws, done = np.empty((len(index), size)), 0
        for block in self._posterior.draws(size, generator(seed)):
            draws[:, done : done + block.shape[1]] = chosen.matvec(
                self._posterior.with_point_masses(block)
            )
            done += block.shape[1]
        return pd.DataFrame(draws.T, columns=index, copy=False)
