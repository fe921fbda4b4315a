"""The population coefficients: their moments, intervals, marginals and draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.base import Combinations
from ..errors import FormulaError, NotAvailableError, OptionError
from ..inference.distributions import Distributions
from ..inference.posterior import SUNParameters
from ..utils.arguments import generator, require_count, require_number
from ..utils.memory import require_memory, spans
from ..utils.types import Array, Columns, Combination, Numbers, Seed
from .fit import Fit
from .selection import combination, positions


def tail_points(alpha: float) -> Array:
    """Return the probabilities below the two bounds of an interval that holds 1 − alpha."""
    require_number("alpha", alpha, 0, 1)
    return np.array([[alpha / 2, 1 - alpha / 2]])


def _index(fit: Fit) -> pd.Index:
    return fit.remembered("index", lambda: pd.Index(fit.training.coefficients.names))


def _cached(fit: Fit, key: str, compute: Callable[[], Any]) -> Any:
    """Compute a value once for each scale, standardized or not."""
    return fit.remembered((key, fit.standardized), compute)


def _series(fit: Fit, values: Array) -> pd.Series:
    return pd.Series(values, index=_index(fit).copy(), copy=True)


def chosen_functionals(fit: Fit, column: Columns | None) -> tuple[Combinations, pd.Index]:
    """Return the coefficients that a `column=` argument names, as functionals, and their names."""
    if column is None:
        return fit.functionals, _index(fit).copy()
    where = positions(fit.training.coefficients, column)
    return fit.functionals.take(where), _index(fit)[where]


def weighted_functionals(fit: Fit, weights: Array) -> Combinations:
    """Return linear combinations of the coefficients, from a row of weights for each."""
    return Combinations(sparse.csr_matrix(weights) @ fit.functionals.matrix)


def term_names(fit: Fit, terms: Array) -> list[str]:
    """Return the formula's names of the terms at these positions, such as "age:C(site)"."""
    encoder = fit.training.spec.encoder
    labels = [encoder.input_names[0], *(factor.label for factor in encoder.factors)]
    return [":".join(labels[k] for k in term if k) or labels[0] for term in encoder.terms[terms]]


def _means(fit: Fit) -> Array:
    return _cached(fit, "means", lambda: fit.functionals.matvec(fit.posterior.mean))


def _sds(fit: Fit) -> Array:
    return _cached(fit, "sds", lambda: np.sqrt(fit.posterior.variance(fit.functionals)))


def _signs(fit: Fit) -> Array:
    """Return P(β < 0) and P(β > 0), as (p, 2)."""
    evaluate = fit.posterior.evaluate
    return _cached(fit, "signs", lambda: np.exp(evaluate(fit.functionals, lambda m: m.log_signs())))


def params(fit: Fit) -> pd.Series:
    """Posterior means, under formulaic's column names and in its order."""
    return _series(fit, _means(fit))


def bse(fit: Fit) -> pd.Series:
    """Posterior standard deviations."""
    return _series(fit, _sds(fit))


def tvalues(fit: Fit) -> pd.Series:
    """Posterior mean / posterior standard deviation."""
    return _series(fit, _means(fit) / np.maximum(_sds(fit), 1e-300))


def prob_positive(fit: Fit) -> pd.Series:
    """The posterior probability that each coefficient is above zero."""
    return _series(fit, _signs(fit)[:, 1])


def pvalues(fit: Fit) -> pd.Series:
    """Twice the smaller of P(β ≤ 0) and P(β ≥ 0). This is no frequentist p-value.

    It is below alpha exactly when `conf_int(alpha)` excludes zero.
    """
    return _series(fit, two_sided(fit, _signs(fit)))


def two_sided(fit: Fit, tails: Array) -> Array:
    """Return twice the smaller of (k, 2) open tails, with any point mass that lies between them."""
    smaller = tails.min(axis=1)
    if fit.posterior.inclusion is not None:
        smaller = smaller + np.maximum(1 - tails.sum(axis=1), 0.0)
    return np.minimum(2 * smaller, 1.0)


def inclusion_probs(fit: Fit) -> pd.Series:
    """Under `SpikeSlab`, the probability that each standardized coefficient is not zero."""
    if fit.posterior.inclusion is None:
        raise NotAvailableError(
            "inclusion_probs belongs to prior=SpikeSlab(). Under a Normal "
            "prior no coefficient is exactly zero; see prob_positive."
        )
    return _series(fit, fit.posterior.inclusion)


def conf_int(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Equal-tailed credible intervals of the true marginals, which hold 1 − alpha.

    Returns
    -------
    DataFrame
        A row for each coefficient, with the bounds in columns 0 and 1.

    Examples
    --------
    >>> res.conf_int(alpha=0.1)
    """
    q = tail_points(alpha)
    bounds = fit.posterior.evaluate(fit.functionals, lambda m: m.ppf(q))
    return pd.DataFrame(bounds, index=_index(fit).copy())


def interval_table(fit: Fit, alpha: float, rows: Array | None = None) -> Array:
    """Return the mean, sd, bounds, P(β < 0) and P(β > 0) of some coefficients, as (k, 6)."""
    q = tail_points(alpha)
    chosen = fit.functionals if rows is None else fit.functionals.take(rows)
    return fit.posterior.evaluate(
        chosen, lambda m: np.hstack([m.mean, m.sd, m.ppf(q), np.exp(m.log_signs())])
    )


def clearest(fit: Fit, alpha: float, top: int) -> tuple[Array, Array]:
    """Return the coefficients whose sign is most certain, in order, and their `interval_table`."""
    if fit.posterior.inclusion is not None:
        # In data units a sure main effect can hide behind its unlikely interactions.
        standard = fit.viewed(standardized=True)
        certainty = _signs(standard).max(axis=1).round(9)
        rows = np.lexsort((-np.abs(_means(standard)), -certainty))[:top]
        return rows, interval_table(fit, alpha, rows)
    score = np.abs(_means(fit)) / np.maximum(_sds(fit), 1e-300)
    # Skewness reorders near ties only, so the exact tails are needed of a few alone.
    count = min(len(score), 2 * top + 20)
    rows = np.argpartition(-score, count - 1)[:count]
    table = interval_table(fit, alpha, rows)
    order = np.lexsort((rows, -score[rows], table[:, 4:].min(axis=1)))[:top]
    return rows[order], table[order]


def summary_frame(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Every population coefficient, with intervals that hold 1 − alpha.

    Returns
    -------
    DataFrame
        `mean`, `sd`, `ci_lower`, `ci_upper` and `prob_positive`.

    Examples
    --------
    >>> res.summary_frame().sort_values("prob_positive")
    """
    table = interval_table(fit, alpha)
    values = np.column_stack([_means(fit), _sds(fit), table[:, [2, 3, 5]]])
    columns = ["mean", "sd", "ci_lower", "ci_upper", "prob_positive"]
    return pd.DataFrame(values, index=_index(fit).copy(), columns=columns)


def cov_params(fit: Fit, column: Columns | None = None) -> pd.DataFrame:
    """The posterior covariance of the coefficients.

    Parameters
    ----------
    column : str, int or sequence, optional
        Names, positions or a mask; by default all. `[0, 1, 1]` is three positions, where
        statsmodels reads a contrast: for that, use `t_test` or `marginal`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> res.cov_params(["k5", "age"])
    """
    chosen, index = chosen_functionals(fit, column)
    k = len(index)
    require_memory(
        3.0 * k * k, f"The {k:,} × {k:,} covariance", "Name the coefficients with column=[...]."
    )
    covariance = fit.posterior.covariance(chosen)
    covariance += covariance.T
    covariance /= 2
    return pd.DataFrame(covariance, index=index, columns=index, copy=False)


def marginal(fit: Fit, what: Combination) -> Marginal:
    """The posterior of a coefficient or a linear combination, as a frozen distribution.

    Parameters
    ----------
    what : str, mapping or sequence
        A name ("age"), a combination ("k5 - 2*k618"), weights by name, or p weights.

    Returns
    -------
    Marginal
        With `pdf`, `cdf`, `sf`, `ppf`, `interval`, `rvs` and its moments.

    Examples
    --------
    >>> res.marginal("k5 - 10*age").interval(0.95)
    """
    if isinstance(what, str) and what in fit.outcome.cutpoint_names:
        raise FormulaError(f"{what!r} is no coefficient. See cutpoints, or to_arviz() for draws.")
    weights, constant = combination(fit.training.coefficients, what)
    row = weighted_functionals(fit, weights)
    mean = row.matvec(fit.posterior.mean)
    batch = next(fit.posterior.marginals(row, mean, 0.0))[1]
    return Marginal(what if isinstance(what, str) else "combination", batch, constant)


def sun_params(fit: Fit, column: Columns | None = None) -> SUNParameters:
    """The unified skew-normal's `xi`, `Omega`, `Delta`, `gamma` and `Gamma`, as arrays.

    For PFM they are those of the paper's Corollary 1, and for "exact" those of the exact
    posterior. With `column`, they describe the marginal of those coefficients.

    Returns
    -------
    SUNParameters

    Examples
    --------
    >>> probit_vb("lfp ~ age + inc", mroz[::20], "exact").sun_params("age").Delta
    """
    return fit.posterior.sun(chosen_functionals(fit, column)[0])


def sample(
    fit: Fit, size: int = 1000, seed: Seed = None, column: Columns | None = None
) -> pd.DataFrame:
    """Joint posterior draws, of the coefficients in `column` alone if it is given.

    Returns
    -------
    DataFrame
        A row for each of `size` draws, and a column for each coefficient.

    Examples
    --------
    >>> draws = res.sample(4000, seed=0)
    >>> (draws["k5"] / draws["age"]).quantile([0.025, 0.975])
    """
    require_count("size", size)
    chosen, index = chosen_functionals(fit, column)
    require_memory(
        float(size) * len(index),
        f"A table of {size:,} draws of {len(index):,} coefficients",
        "Name the coefficients with column=[...].",
    )
    draws, done = np.empty((len(index), size)), 0
    for block in fit.posterior.draws(size, generator(seed)):
        draws[:, done : done + block.shape[1]] = chosen.matvec(
            fit.posterior.with_point_masses(block)
        )
        done += block.shape[1]
    return pd.DataFrame(draws.T, columns=index, copy=False)


_AT_ONCE = 4096  # points or draws, each of which may take a term for every row of the data


class Marginal:
    """The posterior of one coefficient or linear combination. Methods take numbers or arrays.

    Under `SpikeSlab` it has a point mass at zero, which `cdf`, `ppf` and `rvs` include; `pdf` is
    then the density of the rest.
    """

    def __init__(self, name: str, batch: Distributions, shift: float = 0.0) -> None:
        self.name, self._batch, self._shift = name, batch, shift

    def __repr__(self) -> str:
        return f"<Marginal {self.name}: mean {self.mean():.4g}, sd {self.std():.4g}>"

    def _each(
        self, function: Callable[[Array], Array], x: Numbers, ends: tuple[float, float]
    ) -> Numbers:
        """Apply `function` to the finite values of x. `ends` are its limits at −∞ and +∞."""
        x = np.asarray(x, dtype=float)
        result = np.where(np.isnan(x), np.nan, np.where(x < 0, *ends))
        values = x[np.isfinite(x)]
        parts = [function(values[None, span])[0] for span in spans(len(values), _AT_ONCE)]
        result[np.isfinite(x)] = np.concatenate([[], *parts])
        return result[()]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._batch.log_tails(x - self._shift)

    def logpdf(self, x: Numbers) -> Numbers:
        """The log density."""
        return self._each(lambda at: self._batch.logpdf(at - self._shift), x, (-np.inf, -np.inf))

    def pdf(self, x: Numbers) -> Numbers:
        """The density."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: Numbers) -> Numbers:
        """P(X ≤ x)."""
        return np.exp(self._each(lambda at: self._log_tails(at)[0], x, (-np.inf, 0.0)))

    def sf(self, x: Numbers) -> Numbers:
        """P(X > x)."""
        return np.exp(self._each(lambda at: self._log_tails(at)[1], x, (0.0, -np.inf)))

    def ppf(self, q: Numbers) -> Numbers:
        """The quantile function; NaN outside [0, 1]."""
        q = np.asarray(q, dtype=float)
        coded = np.select([q == 0, q == 1, (q > 0) & (q < 1)], [-np.inf, np.inf, q], np.nan)
        return self._each(self._batch.ppf, coded, (-np.inf, np.inf)) + self._shift

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The equal-tailed interval that holds this much probability."""
        require_number("confidence", confidence, 0, 1)
        low, high = self.ppf([(1 - confidence) / 2, (1 + confidence) / 2])
        return float(low), float(high)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Seed = None,
        *,
        seed: Seed = None,
    ) -> Numbers:
        """Independent draws. `seed` is another name for `random_state`."""
        rng = generator(seed if random_state is None else random_state)
        draws = np.empty(() if size is None else size)
        for span in spans(draws.size, _AT_ONCE):
            draws.reshape(-1)[span] = self._batch.rvs(span.stop - span.start, rng)
        return draws[()] + self._shift

    def mean(self) -> float:
        """The mean."""
        return float(self._batch.mean[0, 0]) + self._shift

    def median(self) -> float:
        """The median."""
        return float(self.ppf(0.5))

    def std(self) -> float:
        """The standard deviation."""
        return float(self._batch.sd[0, 0])

    def var(self) -> float:
        """The variance."""
        return self.std() ** 2

    def stats(self, moments: str = "mv") -> Numbers:
        """Any of the mean, variance, skewness and excess kurtosis ("mvsk"), in that order."""
        if not moments or set(moments) - set("mvsk"):
            raise OptionError(f"moments must be letters from 'mvsk', not {moments!r}.")
        values = self.mean(), self.var(), *(float(part[0]) for part in self._batch.shape())
        chosen = tuple(value for key, value in zip("mvsk", values, strict=True) if key in moments)
        return chosen[0] if len(chosen) == 1 else chosen
