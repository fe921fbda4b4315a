import numpy as np
import pytest
import statsmodels.api as sm
from helpers import MROZ, Quadrature, fit, fit_matrix, problem, same_fit
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_ndtr

from probitvb import (
    EP,
    PFM,
    ApproximationWarning,
    ConvergenceWarning,
    MeanField,
    Normal,
    ProbitVB,
    probit_vb,
)
from probitvb.inference import newton as laplace
from probitvb.inference.pfm import solver as pfm

SHAPES = [(60, 4), (20, 20), (15, 70)]


@pytest.mark.parametrize("n, p", SHAPES)
def test_pfm_is_the_fixed_point_of_theorem_2_with_the_moments_of_proposition_2(n, p):
    y, x = problem(n, p)
    res = fit_matrix(y, x)
    v = np.linalg.inv(np.eye(p) / 25 + x.T @ x)
    hat, sign = x @ v @ x.T, 2 * y - 1
    sigma = 1 / np.sqrt(1 - np.diag(hat))
    gamma = res.sun_params().gamma
    z = stats.truncnorm(-gamma, np.inf, gamma)
    mean, variance = sign * sigma * z.mean(), sigma**2 * z.var()
    mu = sigma**2 * ((hat - np.diag(np.diag(hat))) @ mean)
    np.testing.assert_allclose(sign * sigma * gamma, mu, atol=1e-6)
    np.testing.assert_allclose(res.params, v @ x.T @ mean, atol=1e-8)
    np.testing.assert_allclose(res.cov_params(), v + v @ x.T * variance @ x @ v, atol=1e-8)
    joint = stats.multivariate_normal(cov=np.eye(n) + 25 * x @ x.T).logpdf(mean)
    entropy = stats.truncnorm(-gamma, 60, gamma).entropy() + np.log(sigma)
    assert res.elbo == pytest.approx(joint - np.sum(variance / sigma**2) / 2 + entropy.sum())


@pytest.mark.parametrize("n, p", SHAPES)
@pytest.mark.parametrize("solver", [PFM, MeanField])
def test_cavi_never_falls_and_ends_where_newton_does(solver, n, p):
    y, x = problem(n, p)
    prior = Normal(scale=1.5, mean=0.2)
    cavi = fit_matrix(y, x, solver(algorithm="cavi", tol=1e-13), prior=prior)
    newton = fit_matrix(y, x, solver(), prior=prior)
    assert np.diff(cavi.elbo_trace).min() > -1e-11 and np.diff(newton.elbo_trace).min() > -1e-9
    assert cavi.elbo == pytest.approx(newton.elbo, abs=1e-9)
    same_fit(cavi, newton, 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_elbos_are_ordered_below_the_evidence(seed):
    y, x = problem(15, 2, seed)
    elbos = [fit_matrix(y, x, method).elbo for method in ("mf", "pfm")]
    assert elbos[0] < elbos[1] < Quadrature(y, x).log_evidence < elbos[0] + 3


@pytest.mark.parametrize("n, p", SHAPES)
def test_the_mean_field_mean_is_the_mode(n, p):
    y, x = problem(n, p)
    res = fit_matrix(y, x, "mf")
    best = minimize(lambda b: b @ b / 50 - log_ndtr((2 * y - 1) * (x @ b)).sum(), np.zeros(p))
    np.testing.assert_allclose(res.params, best.x, atol=2e-3)
    assert res.elbo < fit_matrix(y, x).elbo


def test_the_mean_field_mean_approaches_maximum_likelihood(mroz):
    model = ProbitVB.from_formula(MROZ, mroz)
    mle = sm.Probit(model.endog, model.exog).fit(disp=0)
    fits = [fit(MROZ, mroz, "mf", prior=Normal(scale)) for scale in (1, 10, 1e4)]
    gaps = [np.max(np.abs(res.params - mle.params) / mle.bse) for res in fits]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-6
    worst = np.min((fits[2].bse / mle.bse)[1:])
    assert fits[2].diagnostics["sd_ratio"] == pytest.approx(worst, abs=1e-3)


@pytest.mark.parametrize("method", ["pfm", "mf", "ep"])
def test_the_pilot_on_tall_data_changes_nothing(method, monkeypatch):
    y, x = problem(90_000, 4)
    quick = fit_matrix(y, x, method)
    for module in pfm, laplace:
        monkeypatch.setattr(module, "pilot", lambda space: None)
    same_fit(quick, fit_matrix(y, x, method), 1e-4)


@pytest.mark.parametrize("solver", [PFM(max_iter=1), MeanField("cavi", max_iter=2), EP(max_iter=1)])
def test_no_convergence_warns_and_shows_in_the_summary(solver, mroz):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = fit(MROZ, mroz, solver)
    assert not res.converged and "did not converge" in str(res.summary())
    assert "not converged" in repr(res)


def test_the_audit_estimates_the_true_shortfall():
    y, x = problem(60, 2, seed=3, signal=2)
    res = fit_matrix(y, x)
    truth = np.min(res.bse / Quadrature(y, x).sd)
    assert truth < 0.8 and res.diagnostics["sd_ratio"] == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("method", ["pfm", "mf"])
def test_a_failed_audit_warns_once_and_keeps_the_method(alzheimer, method):
    with pytest.warns(ApproximationWarning, match='method="ep"') as caught:
        res = probit_vb("Class ~ .", alzheimer, method)
    assert len(caught) == 1 and caught[0].filename == __file__ and res.method == method
    assert f"about {res.diagnostics['bound_error']:.2f} sd" in str(res.summary())


def test_mean_field_warns_of_its_collapse_although_its_sds_pass(alzheimer):
    with pytest.warns(ApproximationWarning, match="toward one half") as caught:
        res = probit_vb("Class ~ .^2", alzheimer[:300], "mf")
    assert len(caught) == 1 and res.diagnostics["sd_ratio"] > 0.8
    assert (res.predict(alzheimer[300:]) - 0.5).abs().max() < 0.1
