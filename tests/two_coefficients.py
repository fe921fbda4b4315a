"""Fits of `y ~ x + offset(w)`, each beside what it should be, as weights on a grid.

With two coefficients, any number that a fit reports is a weighted sum over the grid. The
standardization and the prior are written out here, so nothing of probitvb's enters the answer.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import Quadrature, fit
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr

from probitvb import Exact, Normal

FORMULA = "y ~ x + offset(w)"
SCALES = np.array([1.5, 3.0])
PRIOR = Normal(SCALES.tolist())
NEW = pd.DataFrame({"x": [0.0, 2.5, 6.0], "w": [1.0, -0.8, 0.3]}, index=["low", "middle", "high"])


def _many_rows():
    """Few distinct rows keep the grid quick; a weak slope keeps its sign in doubt."""
    rng = np.random.default_rng(3)
    x = rng.choice([1.0, 2.0, 4.0, 7.0], 200, p=[0.3, 0.3, 0.2, 0.2])
    w = rng.choice([-0.6, 0.2, 1.0], 200)
    y = -0.3 + 0.06 * x + w + rng.standard_normal(200) > 0
    return pd.DataFrame({"x": x, "w": w, "y": y.astype(int)}, index=np.arange(200) + 100)


DATA = _many_rows()
# Under PRIOR the latents of these two rows are independent, so PFM is exact, skew and all.
PAIR = pd.DataFrame({"x": [1.0, 3.0], "w": [0.7, -0.4], "y": [0, 1]})


class Truth:
    """The exact posterior given `data`: `intercept`, `slope` and `weights` at each grid point."""

    def __init__(self, data):
        self.data, self.centre = data, data.x.mean()
        self.unit = np.ptp(data.x) if data.x.nunique() == 2 else 2 * data.x.std()
        self.design = np.column_stack([np.ones(len(data)), (data.x - self.centre) / self.unit])
        half = 6 * SCALES if len(data) == 2 else np.array([1.5, 2.5])
        grid = Quadrature(
            data.y.to_numpy(),
            self.design,
            cov=np.diag(SCALES**2),
            offset=data.w.to_numpy(),
            box=[(-end, end) for end in half],
        )
        self.log_evidence, weights = grid.log_evidence, self._weights(grid)
        kept = weights > 1e-9 * weights.max()
        self.standardized, self.weights = grid.points[kept].T, weights[kept] / weights[kept].sum()
        self.slope = self.standardized[1] / self.unit
        self.intercept = self.standardized[0] - self.centre * self.slope

    def _weights(self, grid):
        return grid.weights

    def linear(self, rows):
        """The linear predictor, of shape (rows, grid points)."""
        return self.intercept + np.outer(rows.x, self.slope) + rows.w.to_numpy()[:, None]

    def probability(self, rows):
        distinct, back = np.unique(rows[["x", "w"]], axis=0, return_inverse=True)
        linear = self.linear(pd.DataFrame(distinct, columns=["x", "w"]))
        return (ndtr(linear) @ self.weights)[back.ravel()]

    def moments(self, values):
        """The mean and sd of a quantity, from its value at each grid point."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights @ (values - mean) ** 2)

    def _steps(self, values):
        distinct, back = np.unique(values.round(11), return_inverse=True)  # ties on a lattice
        mass = np.bincount(back, self.weights)
        return distinct, np.cumsum(mass) - mass / 2

    def cdf(self, values, at):
        return np.interp(at, *self._steps(values))

    def ppf(self, values, q):
        return np.interp(q, *self._steps(values)[::-1])


class MeanFieldTruth(Truth):
    """What mean-field VB aims at: a normal at the mode, with covariance (XᵀX + S⁻¹)⁻¹."""

    def _weights(self, grid):
        x, sign, offset = self.design, 2 * self.data.y.to_numpy() - 1, self.data.w.to_numpy()
        mode = minimize(
            lambda b: np.sum((b / SCALES) ** 2) / 2 - log_ndtr(sign * (x @ b + offset)).sum(),
            np.zeros(2),
        ).x
        covariance = np.linalg.inv(x.T @ x + np.diag(SCALES**-2))
        return stats.multivariate_normal(mode, covariance).pdf(grid.points)


class Case(NamedTuple):
    res: object
    truth: Truth
    slack: float  # the error allowed in a mean, an sd or a bound, in posterior sds

    def check(self, found, values, alpha, slack=None):
        """`found` is the mean, sd and two bounds of the quantity with these values on the grid."""
        mean, sd = self.truth.moments(values)
        expected = [mean, sd, *self.truth.ppf(values, [alpha / 2, 1 - alpha / 2])]
        np.testing.assert_allclose(found, expected, rtol=0, atol=(slack or self.slack) * sd)


# The slack covers the grid's steps, a sampler's noise, and the slight skew that EP may leave out.
_CASES = {
    "pfm": ("pfm", Truth, PAIR, 0.02),
    "mf": ("mf", MeanFieldTruth, DATA, 0.02),
    "ep": ("ep", Truth, DATA, 0.03),
    "ep, two groups": ("ep", Truth, DATA.assign(x=np.where(DATA.x > 3, 5.0, 1.0)), 0.03),
    "exact": (Exact(draws=8000), Truth, DATA, 0.06),
}
CASES = list(_CASES)


@cache
def solved(name):
    method, kind, data, slack = _CASES[name]
    return Case(fit(FORMULA, data, method, prior=PRIOR), kind(data), slack)
