"""Linear hypotheses Rβ = q about coefficients and cutpoints, under statsmodels' names.

`t_test` takes each row of R alone, and uses its whole marginal posterior. The joint tests use only
the posterior's mean m and covariance V, in Wald's statistic

    W = (Rm − q)ᵀ (R V Rᵀ)⁻¹ (Rm − q),

which they refer to a χ² distribution with as many degrees of freedom as R has independent rows. For
a sandwich the p-value comes instead from its small-sample rule.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from ..design.base import Combinations
from ..errors import OptionError
from ..utils.memory import require_memory, spans
from ..utils.types import Array, Hypotheses
from .coefficients import bse, params, tail_points, term_names, two_sided
from .fit import Fit
from .groups import cutpoint_functionals
from .selection import hypotheses

_REDUNDANT = 1e-10  # a singular value this far below the largest marks a repeated constraint
_AT_ONCE = 1000  # coefficients, of several terms, whose covariance is found together


class _Values(np.ndarray):
    """A number for each hypothesis. A single one also acts as a float, as statsmodels' does."""

    def __float__(self) -> float:
        if self.size != 1:
            raise TypeError(f"There are {self.size} hypotheses, so choose one, as in pvalue[0].")
        return float(self.item())

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(_Values) if array.ndim else array[()]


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
        moments = fit.posterior.evaluate(rows, lambda m: np.hstack([m.mean, m.sd]))
        self.effect, self.sd = moments.T.view(_Values)
        self.tvalue = (self.effect - values) / self.sd
        tails = np.empty((len(values), 2))
        for where, batch in fit.posterior.marginals(rows, moments[:, 0], 0.0):
            beyond = np.hstack(batch.log_tails(values[where, None]))
            tails[where] = np.exp(np.where(values[where, None] == 0, batch.log_signs(), beyond))
        self.pvalue = two_sided(fit, tails).view(_Values)

    def __repr__(self) -> str:
        return self.summary_frame().to_string(float_format="{:.4g}".format)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the combinations' equal-tailed credible bounds, as an array of two columns."""
        q = tail_points(alpha)
        return self._fit.posterior.evaluate(self._rows, lambda m: m.ppf(q))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each one's `mean`, `sd`, `ci_lower`, `ci_upper`, `value` tested and `pvalue`."""
        values = [self.effect, self.sd, *self.conf_int(alpha).T, self._values, self.pvalue]
        columns = ["mean", "sd", "ci_lower", "ci_upper", "value", "pvalue"]
        return pd.DataFrame(np.column_stack(values), self._labels, columns)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the same as `summary_frame`."""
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


@dataclass(frozen=True)
class FTest:
    """A joint test in the form of an F statistic, from `f_test`.

    Attributes
    ----------
    fvalue, statistic : float
        The χ² statistic of `wald_test`, divided by its degrees of freedom.
    df_num : int
        The number of independent constraints.
    df_denom : float
        Infinity, since a probit model has no residual variance to estimate. For a sandwich it
        follows from the clusters, and `fvalue` is adjusted as in Hotelling's T².
    pvalue : float
        That of `wald_test`.
    """

    fvalue: float
    df_num: int
    df_denom: float
    pvalue: float

    @property
    def statistic(self) -> float:
        return self.fvalue


class TermTests(pd.DataFrame):
    """The frame from `wald_test_terms`, which also answers to statsmodels' names for its table."""

    @property
    def table(self) -> pd.DataFrame:
        """The tests, with the columns `statistic`, `pvalue` and `df_constraint`."""
        return self[["statistic", "pvalue", "df"]].rename(columns={"df": "df_constraint"})

    def summary_frame(self) -> pd.DataFrame:
        """The tests, with the columns `chi2`, `P>chi2` and `df constraint`."""
        return self.table.set_axis(["chi2", "P>chi2", "df constraint"], axis=1)


def _read(fit: Fit, r_matrix: Hypotheses) -> tuple[list[str], Array, Array]:
    return hypotheses(fit.training.coefficients, r_matrix, fit.outcome.cutpoint_names)


def _testable(fit: Fit) -> Combinations:
    """Return the coefficients and then any cutpoints, as functionals of the unknowns."""
    if not fit.outcome.cutpoint_names:
        return fit.functionals
    parts = fit.functionals.matrix, cutpoint_functionals(fit)[0].matrix
    return Combinations(sparse.vstack(parts, format="csr"))


def _combined(weights: Array, functionals: Combinations) -> Combinations:
    return Combinations(sparse.csr_matrix(weights) @ functionals.matrix)


def t_test(fit: Fit, r_matrix: Hypotheses) -> Contrasts:
    """The posterior of each of some linear combinations, and its tail beyond a stated value.

    Parameters
    ----------
    r_matrix : str, list of str, array, or a tuple of two arrays
        Hypotheses such as "k5 = 2*age, inc = 0"; a matrix R, with a column for each coefficient,
        for Rβ = 0; or (R, q) for Rβ = q. Text may name cutpoints too, as in "`2/3` - `1/2` = 1".

    Returns
    -------
    Contrasts
        With `effect`, `sd`, `tvalue`, `pvalue`, `conf_int(alpha)` and `summary_frame(alpha)`.

    Examples
    --------
    >>> res.t_test("k5 = -1, age = inc").summary_frame()
    """
    labels, weights, values = _read(fit, r_matrix)
    return Contrasts(fit, labels, _combined(weights, _testable(fit)), values)


def _wald_statistic(difference: Array, covariance: Array) -> float:
    """Return dᵀ V⁻¹ d. It is found from the correlations, so that no entry's units matter."""
    sd = np.sqrt(np.diag(covariance))
    spreads, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    return float(np.sum((difference / sd @ axes) ** 2 / np.maximum(spreads, np.finfo(float).eps)))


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
    return _joint_tests(fit, *_constraints(fit, r_matrix))[0]


def _constraints(fit: Fit, r_matrix: Hypotheses) -> tuple[Combinations, Array]:
    """Return independent constraints that say what the hypotheses do, and Rm − q for them."""
    _, weights, values = _read(fit, r_matrix)
    _require_room(len(values))
    # Redundancy is judged with each coefficient in its own sds, so that no unit can mimic it.
    used = np.flatnonzero(weights.any(axis=0))
    weights, functionals = weights[:, used], _testable(fit).take(used)
    scaled = weights * np.sqrt(fit.posterior.variance(functionals))
    sizes = np.linalg.norm(scaled, axis=1)
    axes, singular, _ = np.linalg.svd(scaled / sizes[:, None], full_matrices=False)
    axes = axes[:, singular > _REDUNDANT * singular[0]]
    weights, values = weights / sizes[:, None], values / sizes
    if not np.allclose(axes @ (axes.T @ values), values, atol=1e-8 * np.abs(values).max()):
        raise OptionError("These hypotheses contradict one another, so they cannot all hold.")
    rows = _combined(axes.T @ weights, functionals)
    return rows, rows.matvec(fit.posterior.mean) - axes.T @ values


def _joint_tests(fit: Fit, rows: Combinations, differences: Array) -> tuple[WaldTest, FTest]:
    """Return both forms of the test. A sandwich's p-value follows its small-sample rule."""
    df, statistic = len(differences), _wald_statistic(differences, fit.posterior.covariance(rows))
    fvalue, df_denom, pvalue = statistic / df, np.inf, float(chdtrc(df, statistic))
    if fit.posterior.rule is not None:
        fvalue, df_denom = fit.posterior.rule.f_test(rows, differences, statistic)
        pvalue = float(fdtrc(df, df_denom, fvalue))
    return WaldTest(statistic, df, pvalue), FTest(fvalue, df, df_denom, pvalue)


def f_test(fit: Fit, r_matrix: Hypotheses) -> FTest:
    """The test of `wald_test`, in the form of an F statistic.

    Parameters
    ----------
    r_matrix
        As in `t_test`.

    Returns
    -------
    FTest
        With `fvalue`, `df_num`, `df_denom` and `pvalue`.

    Examples
    --------
    >>> res.f_test("age = 0, inc = 0").fvalue
    """
    return _joint_tests(fit, *_constraints(fit, r_matrix))[1]


def wald_test_terms(fit: Fit, *, scalar: bool = True) -> pd.DataFrame:
    """For each term, the `wald_test` that all of its coefficients are zero.

    In data units, a term that is part of an interaction is tested where the other predictors are
    0, as in statsmodels. `res.standardized.wald_test_terms()` tests it at their means.

    Returns
    -------
    DataFrame
        `statistic`, `df` and `pvalue`, with a row for each term. Its `table` and
        `summary_frame()` have the same under statsmodels' column names.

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
        for term, positions in zip(several[span], members, strict=True):
            block = slice(start, start + len(positions))
            statistic[term] = _wald_statistic(means[positions], covariance[block, block])
            start = block.stop
    names, pvalues = term_names(fit, terms), chdtrc(df, statistic)
    if fit.posterior.rule is not None:
        for term, columns in enumerate(np.split(order, ends)[:-1]):
            test, _ = _joint_tests(fit, fit.functionals.take(columns), means[columns])
            pvalues[term] = test.pvalue
    return TermTests({"statistic": statistic, "df": df, "pvalue": pvalues}, names)
