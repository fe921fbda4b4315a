"""Linear hypotheses about the coefficients, under statsmodels' names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..design.base import Combinations
from ..errors import OptionError
from ..utils.memory import require_memory, spans
from ..utils.types import Array, Hypotheses
from .coefficients import bse, params, tail_points, term_names, two_sided, weighted_functionals
from .fit import Fit
from .selection import hypotheses

_REDUNDANT = 1e-10  # a singular value this far below the largest marks a repeated constraint
_AT_ONCE = 1000  # coefficients, of several terms, whose covariance is found together


class Contrasts:
    """The posteriors of linear combinations, from `t_test`.

    Attributes
    ----------
    effect, sd : ndarray
        The posterior means and standard deviations of the combinations.
    tvalue : ndarray
        How many sds each mean lies from the value that the hypothesis states.
    pvalue : ndarray
        Twice the smaller posterior tail beyond that value, as the results' `pvalues`.
    """

    def __init__(self, fit: Fit, labels: list[str], rows: Combinations, values: Array) -> None:
        self._fit, self._labels, self._rows, self._values = fit, labels, rows, values
        found = fit.posterior.evaluate(rows, lambda m: np.hstack([m.mean, m.sd]))
        self.effect, self.sd = found.T
        self.tvalue = (self.effect - values) / self.sd
        tails = np.empty((len(values), 2))
        for where, batch in fit.posterior.marginals(rows, self.effect, 0.0):
            beyond = np.hstack(batch.log_tails(values[where, None]))
            tails[where] = np.exp(np.where(values[where, None] == 0, batch.log_signs(), beyond))
        self.pvalue = two_sided(fit, tails)

    def __repr__(self) -> str:
        return self.summary_frame().to_string(float_format="{:.4g}".format)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Equal-tailed credible bounds of the combinations, as an array of two columns."""
        q = tail_points(alpha)
        return self._fit.posterior.evaluate(self._rows, lambda m: m.ppf(q))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `sd`, `ci_lower`, `ci_upper`, the `value` tested and `pvalue` of each."""
        values = [self.effect, self.sd, *self.conf_int(alpha).T, self._values, self.pvalue]
        columns = ["mean", "sd", "ci_lower", "ci_upper", "value", "pvalue"]
        return pd.DataFrame(np.column_stack(values), self._labels, columns)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same as `summary_frame`."""
        return self.summary_frame(alpha)


@dataclass(frozen=True)
class WaldTest:
    """A joint test, from `wald_test`.

    Attributes
    ----------
    statistic : float
        The squared distance from the posterior mean to the hypothesis, in posterior sds.
    df : int
        The number of independent constraints.
    pvalue : float
        The share of the posterior's Gaussian approximation that lies farther from its mean.
    """

    statistic: float
    df: int
    pvalue: float


def t_test(fit: Fit, r_matrix: Hypotheses) -> Contrasts:
    """The posterior of each of some linear combinations, and its tail beyond a stated value.

    Parameters
    ----------
    r_matrix : str, list of str, array, or a tuple of two arrays
        Hypotheses such as "k5 = 2*age, inc = 0"; a matrix R, with a column for each coefficient,
        for Rβ = 0; or (R, q) for Rβ = q.

    Returns
    -------
    Contrasts
        With `effect`, `sd`, `tvalue`, `pvalue`, `conf_int(alpha)` and `summary_frame(alpha)`.

    Examples
    --------
    >>> res.t_test("k5 = -1, age = inc").summary_frame()
    """
    labels, weights, values = hypotheses(fit.training.coefficients, r_matrix)
    return Contrasts(fit, labels, weighted_functionals(fit, weights), values)


def _distance(gap: Array, covariance: Array) -> float:
    """gapᵀ covariance⁻¹ gap, whatever the units of each."""
    sd = np.sqrt(np.diag(covariance))
    spreads, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    return float(np.sum((gap / sd @ axes) ** 2 / np.maximum(spreads, np.finfo(float).eps)))


def _require_room(k: int) -> None:
    require_memory(4.0 * k * k, f"A joint test of {k:,} coefficients", "Test fewer at once.")


def wald_test(fit: Fit, r_matrix: Hypotheses, *, scalar: bool = True) -> WaldTest:
    """Whether several linear hypotheses hold at once, by the posterior's mean and covariance.

    Parameters
    ----------
    r_matrix
        As in `t_test`.
    scalar : bool
        Accepted as in statsmodels. The numbers are always scalars.

    Returns
    -------
    WaldTest
        With a χ² `statistic`, its `df`, and `pvalue`, a tail area of the Gaussian approximation.

    Examples
    --------
    >>> res.wald_test("age = 0, inc = 0").pvalue
    """
    _, weights, values = hypotheses(fit.training.coefficients, r_matrix)
    _require_room(len(values))
    # Redundancy is judged with each coefficient in its own sds, so that no unit can mimic it.
    used = weights.any(axis=0)
    scaled = weights[:, used] * bse(fit).to_numpy()[used]
    sizes = np.linalg.norm(scaled, axis=1)
    axes, singular, _ = np.linalg.svd(scaled / sizes[:, None], full_matrices=False)
    axes = axes[:, singular > _REDUNDANT * singular[0]]
    weights, values = weights / sizes[:, None], values / sizes
    if not np.allclose(axes @ (axes.T @ values), values, atol=1e-8 * np.abs(values).max()):
        raise OptionError("These hypotheses contradict one another, so they cannot all hold.")
    rows = weighted_functionals(fit, axes.T @ weights)
    gap = rows.matvec(fit.posterior.mean) - axes.T @ values
    statistic = _distance(gap, fit.posterior.covariance(rows))
    return WaldTest(statistic, len(gap), float(chdtrc(len(gap), statistic)))


def wald_test_terms(fit: Fit, *, scalar: bool = True) -> pd.DataFrame:
    """For each term, the `wald_test` that all of its coefficients are zero.

    In data units, a term that is part of an interaction is tested where the other predictors are
    0, as in statsmodels. `res.standardized.wald_test_terms()` tests it at their means.

    Returns
    -------
    DataFrame
        `statistic`, `df` and `pvalue`, with a row for each term.

    Examples
    --------
    >>> probit_vb("lfp ~ C(k5) + poly(age, 2) + inc", mroz, "ep").wald_test_terms()
    """
    encoder, means = fit.training.spec.encoder, params(fit).to_numpy()
    owners = encoder.column_terms[fit.training.coefficients.first :]
    which, terms = pd.factorize(owners)
    df = np.bincount(which)
    statistic = np.bincount(which, (means / np.maximum(bse(fit).to_numpy(), 1e-150)) ** 2)
    order, ends, several = np.argsort(which, kind="stable"), np.cumsum(df), np.flatnonzero(df > 1)
    for span in spans(len(several), _AT_ONCE // df.max(initial=1)):
        members = [order[ends[term] - df[term] : ends[term]] for term in several[span]]
        columns, start = np.concatenate(members), 0
        _require_room(len(columns))
        covariance = fit.posterior.covariance(fit.functionals.take(columns))
        for term, own in zip(several[span], members, strict=True):
            block = slice(start, start + len(own))
            statistic[term] = _distance(means[own], covariance[block, block])
            start = block.stop
    names = term_names(fit, terms)
    return pd.DataFrame({"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic)}, names)
