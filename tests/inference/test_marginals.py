"""PFM's marginals against quadrature, and against inversion with no shortcut."""

import numpy as np
import pytest
from helpers import fit_matrix, problem
from scipy import stats
from scipy.special import erfcx, ndtr

from probitvb import DataError, Normal


class Dense:
    """lᵀβ under q, from the paper's formulas with every matrix written out."""

    def __init__(self, res, y, x, scale=5.0):
        self.v = np.linalg.inv(np.eye(x.shape[1]) / scale**2 + x.T @ x)
        self.x, self.location = x, res._fit.posterior.x
        self.scale = (2 * y - 1) / np.sqrt(1 - np.sum(x @ self.v * x, axis=1))

    def parts(self, functional, noise=0.0):
        weights = functional @ self.v @ self.x.T * self.scale
        return weights, np.sqrt(functional @ self.v @ functional + noise)

    def cdf(self, functional, at, noise=0.0):
        """Gil-Pelaez's formula on a fine grid, with every factor exact."""
        b, g = self.parts(functional, noise)
        centre = b @ np.maximum(self.location, 0)
        span = 30 * np.sqrt(g**2 + b @ b) + np.max(np.abs(at - centre))
        t = np.arange(0.5, 8 / g * span / (2 * np.pi)) * 2 * np.pi / span
        x, u = self.location[:, None], b[:, None] * t
        low = np.minimum(x, 20)
        factors = (
            erfcx(-(low + 1j * u) / 2**0.5) / erfcx(-low / 2**0.5) * np.exp(1j * u * (x - low))
        )
        values = factors.prod(axis=0) * np.exp(-((g * t) ** 2) / 2)
        return 0.5 - (np.exp(-1j * np.outer(at, t)) * values / t).imag.sum(axis=1) * 2 / span


def test_a_skewed_case_against_quadrature():
    y, x = np.array([1, 0]), np.array([[1.0, 0.3], [0.1, 1.0]])
    res = fit_matrix(y, x)
    dense, marginal = Dense(res, y, x), res.marginal("x1")
    b, g = dense.parts(np.array([1.0, 0.0]))
    nodes, weights = np.polynomial.legendre.leggauss(400)
    t = 7 * (nodes + 1)
    mass = [7 * weights * stats.norm.pdf(t - m) / ndtr(m) for m in dense.location]
    centres, mass = np.add.outer(b[0] * t, b[1] * t).ravel(), np.outer(*mass).ravel()
    at = marginal.mean() + marginal.std() * np.linspace(-3, 5, 17)
    scores = (at[:, None] - centres) / g
    assert marginal.stats("s") > 0.6
    np.testing.assert_allclose(marginal.cdf(at), ndtr(scores) @ mass, atol=1e-7)
    np.testing.assert_allclose(marginal.pdf(at), stats.norm.pdf(scores) @ mass / g, atol=1e-7)
    np.testing.assert_allclose(
        marginal.stats("s"), (centres - marginal.mean()) ** 3 @ mass / marginal.std() ** 3
    )
    q = np.array([1e-4, 0.025, 0.5, 0.975, 0.9999])
    np.testing.assert_allclose(ndtr((marginal.ppf(q)[:, None] - centres) / g) @ mass, q, atol=1e-7)
    far = marginal.mean() + marginal.std() * np.array([[-6.0], [10.0]])
    tails = [marginal.cdf(far[0, 0]), marginal.sf(far[1, 0])]
    expected = ndtr([[1], [-1]] * (far - centres) / g) @ mass
    assert expected.max() < 1e-9
    np.testing.assert_allclose(tails, expected, rtol=0.05)
    np.testing.assert_allclose(
        marginal.pdf(far[:, 0]), stats.norm.pdf((far - centres) / g) @ mass / g, rtol=0.1
    )


@pytest.mark.parametrize(
    "n, p, signal",
    [(8, 3, 1), (40, 400, 1), (60, 30, 3), (400, 4, 1), (200, 3, 30), (9000, 3, 2), (6, 750, 1)],
)
def test_quantiles_and_probabilities_meet_their_tolerance(n, p, signal):
    y, x = problem(n, p, signal=signal)
    x[4:, -1] *= n < 1000  # on tall data, one predictor rests on four rows
    scale = 10.0 if n == 6 else 5.0  # a row's own latent is then nearly all of its variance
    res = fit_matrix(y, x, prior=Normal(scale))
    dense, levels = Dense(res, y, x, scale), np.array([0.025, 0.975, 0.001, 0.999])
    bounds = np.hstack([res.conf_int(0.05), res.conf_int(0.002)])
    for j in 0, 1, p - 1:
        around = np.add.outer([-1e-4 * res.bse.iloc[j], 1e-4 * res.bse.iloc[j]], bounds[j])
        below, above = dense.cdf(np.eye(p)[j], around.ravel()).reshape(2, -1)
        assert np.all((below < levels) & (levels < above))
    new = np.vstack([x[:6], (x[2] + x[3]) / 2, x[5] * np.r_[1, [3] * (p - 1)]])
    expected = [1 - dense.cdf(row, np.zeros(1), 1.0)[0] for row in new]
    np.testing.assert_allclose(res.predict(new), expected, atol=1e-4)
    np.testing.assert_allclose(res.predict()[:6], expected[:6], atol=1e-4)
    linear = res.get_prediction(which="linear").summary_frame()
    for i in 0, 5:
        found = dense.cdf(x[i], linear.iloc[i, 2:].to_numpy())
        np.testing.assert_allclose(found, [0.025, 0.975], atol=1e-4 * 0.05)


def test_sun_parameters_give_the_marginal_density():
    y, x = problem(3, 4)
    res = fit_matrix(y, x, prior=Normal(mean=0.7))
    sun = res.sun_params(column="x2")
    at = res.marginal("x2").ppf([0.1, 0.5, 0.9])
    omega, delta = np.sqrt(sun.Omega[0, 0]), sun["Delta"][0]
    skewing = stats.multivariate_normal(cov=sun.Gamma - np.outer(delta, delta))
    tilt = [skewing.cdf(sun.gamma + delta * (value - sun.xi[0]) / omega) for value in at]
    density = stats.norm.pdf(at, sun.xi[0], omega) * tilt / ndtr(sun.gamma).prod()
    np.testing.assert_allclose(res.marginal("x2").pdf(at), density, rtol=2e-3)


def test_exact_sun_parameters_give_the_posterior_density():
    y, x = problem(3, 2)
    prior = Normal(mean=[0.5, -1], cov=[[2, 0.5], [0.5, 1]])
    sun = fit_matrix(y, x, "exact", prior=prior).sun_params()
    beta, omega = np.array([0.3, 0.8]), np.sqrt(np.diag(sun.Omega))
    slope = sun.Delta.T @ np.linalg.inv(sun.Omega / np.outer(omega, omega))
    rest = sun.Gamma - slope @ sun.Delta
    np.testing.assert_allclose(rest, np.diag(np.diag(rest)), atol=1e-12)
    scores = (sun.gamma + slope @ ((beta - sun.xi) / omega)) / np.sqrt(np.diag(rest))
    np.testing.assert_allclose(scores, (2 * y - 1) * (x @ beta))


@pytest.mark.parametrize("n, p", [(6, 15), (30, 4), (9000, 3), (20_000, 4)])
def test_joint_draws_follow_the_marginals(n, p):
    y, x = problem(n, p)
    x[2:, -1] *= n != 9000  # one predictor rests on two rows
    res = fit_matrix(y, x, prior=Normal(mean=0.5))
    draws = res.sample(20_000, seed=0)
    assert stats.kstest(draws.x1 - 2 * draws.x2, res.marginal("x1 - 2*x2").cdf).pvalue > 0.001
    gap = (draws.cov() - res.cov_params()) / np.outer(res.bse, res.bse)
    assert np.abs(gap.to_numpy()).max() < 0.04


def test_a_row_of_zeros_is_a_coin():
    y, x = problem(30, 3)
    table = fit_matrix(y, x[:, 1:]).get_prediction([[0, 0]]).summary_frame()
    np.testing.assert_allclose(table.iloc[0], [0.5, 0, 0.5, 0.5], atol=1e-12)


def test_what_double_precision_cannot_hold_is_refused():
    y, x = problem(4, 30)
    assert fit_matrix(y, x, prior=Normal(1e4)).get_prediction().summary_frame().ci_lower[0] > 0.99
    with pytest.raises(DataError, match="smaller prior"):
        fit_matrix(np.r_[y, 1 - y], np.vstack([x, x]), prior=Normal(1e4))


@pytest.mark.parametrize("method", ["pfm", "mf", "ep"])
def test_separated_data_and_huge_linear_predictors_stay_finite(method):
    x = np.column_stack([np.ones(60), np.r_[np.linspace(-2, 2, 58), -300, 300]])
    y = (x[:, 1] > 0).astype(int)
    for res in fit_matrix(y, x, method), fit_matrix(1 - y, x, method, prior=Normal(1e-4, 1)):
        assert res.converged and res.fittedvalues.abs().max() > 40
        frames = res.summary_frame(), res.get_prediction().summary_frame(), res.resid_dev
        assert all(np.isfinite(frame.to_numpy()).all() for frame in frames)
        assert np.isfinite([res.loo().elpd, *res.resid_pearson, *res.pvalues]).all()
