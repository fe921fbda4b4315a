"""What a fit says of its coefficients, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from helpers import Quadrature, fit, fit_matrix, problem
from scipy import stats
from scipy.special import log_ndtr
from two_coefficients import CASES, DATA, solved

from probitvb import Normal, SpikeSlab


def views(name):
    """The fit on each scale, with its two coefficients on the grid."""
    res, truth, _ = solved(name)
    return (res, np.array([truth.intercept, truth.slope])), (res.standardized, truth.standardized)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("alpha", [None, 0.3])
def test_means_sds_and_bounds(name, alpha):
    given = [] if alpha is None else [alpha]
    for res, coefficients in views(name):
        apart = np.column_stack([res.params, res.bse, res.conf_int(*given)])
        together = res.summary_frame(*given)[["mean", "sd", "ci_lower", "ci_upper"]].to_numpy()
        for k, values in enumerate(coefficients):
            solved(name).check(apart[k], values, alpha or 0.05)
            solved(name).check(together[k], values, alpha or 0.05)


@pytest.mark.parametrize("name", CASES)
def test_the_probabilities_of_a_sign(name):
    _, truth, slack = solved(name)
    for res, coefficients in views(name):
        above = np.array([1 - truth.cdf(values, 0) for values in coefficients])
        assert np.abs(above - 0.5).max() > 0.1  # or either side would pass
        np.testing.assert_allclose(res.prob_positive, above, atol=slack / 4)
        np.testing.assert_allclose(res.summary_frame().prob_positive, above, atol=slack / 4)
        np.testing.assert_allclose(res.pvalues, 2 * np.minimum(above, 1 - above), atol=slack / 2)
        ratios = [np.divide(*truth.moments(values)) for values in coefficients]
        np.testing.assert_allclose(res.tvalues, ratios, atol=slack)


@pytest.mark.parametrize("name", CASES)
def test_the_covariance_and_joint_draws(name):
    _, truth, slack = solved(name)
    for res, coefficients in views(name):
        expected = np.cov(coefficients, aweights=truth.weights, ddof=0)
        unit = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        np.testing.assert_allclose((res.cov_params() - expected) / unit, 0, atol=slack)
        assert res.cov_params("x").loc["x", "x"] == pytest.approx(expected[1, 1], rel=slack)
        draws = res.sample(10_000, seed=0)
        np.testing.assert_allclose((draws.cov() - expected) / unit, 0, atol=0.06)
        for column, values in zip(draws, coefficients, strict=True):
            deciles = draws[column].quantile([0.1, 0.5, 0.9])
            np.testing.assert_allclose(truth.cdf(values, deciles), [0.1, 0.5, 0.9], atol=0.02)


@pytest.mark.parametrize("name", CASES)
def test_every_method_of_a_marginal(name):
    res, truth, slack = case = solved(name)
    marginal = res.marginal("Intercept + 4.7*x - 1")
    values = truth.intercept + 4.7 * truth.slope - 1
    case.check([marginal.mean(), marginal.std(), *marginal.interval()], values, 0.05)
    case.check([marginal.mean(), marginal.var() ** 0.5, *marginal.interval(0.6)], values, 0.4)
    mean, sd = truth.moments(values)
    q = np.array([0.05, 0.3, 0.5, 0.9])
    at = truth.ppf(values, q)
    np.testing.assert_allclose(marginal.ppf(q), at, atol=slack * sd)
    assert marginal.median() == pytest.approx(at[2], abs=slack * sd)
    np.testing.assert_allclose(marginal.cdf(at), q, atol=slack / 4)
    np.testing.assert_allclose(marginal.sf(at), 1 - q, atol=slack / 4)
    density = stats.norm.pdf(at[:, None], values, sd / 12) @ truth.weights
    np.testing.assert_allclose(marginal.pdf(at), density, rtol=slack)
    np.testing.assert_allclose(marginal.logpdf(at), np.log(density), atol=slack)
    np.testing.assert_allclose((marginal.rvs(5000, 0)[:, None] < at).mean(axis=0), q, atol=0.025)
    third, fourth = (truth.weights @ ((values - mean) / sd) ** k for k in (3, 4))
    np.testing.assert_allclose(marginal.stats(), [mean, sd**2], rtol=slack)
    np.testing.assert_allclose(marginal.stats("sk"), [third, fourth - 3], atol=2 * slack)


@pytest.mark.parametrize("sds_away", [5, 25, 40, 200])
def test_a_prior_far_on_the_wrong_side_leaves_an_exponential_tail(sds_away):
    """Each coefficient has one row to itself, so PFM is exact: the prior times Φ(±β)."""
    scale = 3.0 * sds_away
    mean = -sds_away * scale
    res = fit_matrix([1, 0], np.eye(2), prior=Normal(scale, [mean, -mean]))
    beta = np.linspace(-10, 110, 24_001)
    log = stats.norm.logpdf(beta, mean, scale) + log_ndtr(beta)
    weights = np.exp(log - log.max())
    weights /= weights.sum()
    centre = weights @ beta
    second, third, fourth = (weights @ (beta - centre) ** k for k in (2, 3, 4))
    expected = np.array([centre, second, third / second**1.5, fourth / second**2 - 3])
    assert expected[2] > 1.4
    for column, sign in zip(res.params.index, (1, -1), strict=True):
        found = res.marginal(column).stats("mvsk")
        np.testing.assert_allclose(found, expected * [sign, 1, sign, 1], rtol=0.02)
    bounds = np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, beta)
    np.testing.assert_allclose(res.conf_int(), [bounds, -bounds[::-1]], atol=1e-3)


def test_signs_and_bounds_beside_a_point_mass():
    y, x = problem(600, 2, seed=4)
    x[:, 1] = np.random.default_rng(1).normal(0.12 * y, 0.5).round()
    slab, spike = (
        Quadrature(y, x, cov=np.diag([25, s**2]), box=[(-2, 2), (-5 * s, 5 * s)]) for s in (1, 1e-6)
    )
    included = 1 / (1 + np.exp(spike.log_evidence - slab.log_evidence))
    slope = slab.points[:, 1]
    above = included * slab.weights @ np.heaviside(slope.round(9), 0.5)
    res = fit_matrix(y, x, "ep", prior=SpikeSlab(inclusion=0.5))
    assert 0.55 < above < 0.95
    assert res.prob_positive["x1"] == pytest.approx(above, abs=0.02)
    assert res.pvalues["x1"] == pytest.approx(2 * (1 - above), abs=0.04)
    upper = slab.quantiles(1, 1 - 0.025 / included)
    np.testing.assert_allclose(res.conf_int().loc["x1"], [0, upper], atol=0.1 * slab.sd[1])


@pytest.mark.parametrize("name", CASES)
def test_the_evidence(name):
    res, truth, _ = solved(name)
    assert res.log_evidence == pytest.approx(truth.log_evidence, abs=0.005)


def test_the_elbo_of_an_exact_pfm_fit_is_the_evidence():
    res, truth, _ = solved("pfm")
    assert res.elbo == pytest.approx(truth.log_evidence, abs=1e-6)


def test_the_mean_field_elbo_written_out():
    """At the optimum: the log joint at the mode, less half of log det(I + S XᵀX)."""
    y, x = problem(40, 3)
    res = fit_matrix(y, x, "mf")
    mode = res.params.to_numpy()
    joint = log_ndtr((2 * y - 1) * (x @ mode)).sum() - mode @ mode / 50
    assert res.elbo == pytest.approx(joint - np.linalg.slogdet(np.eye(3) + 25 * x.T @ x)[1] / 2)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_audits_name_the_worst_coefficient(order):
    """One group is balanced. The other has one event, which skews its coefficient."""
    y = np.r_[np.arange(40) % 2, np.arange(40) == 0]
    x = pd.DataFrame(np.repeat(np.eye(2), 40, axis=0), columns=["even", "rare"]).iloc[:, order]
    truth = Quadrature(y, x.to_numpy(), box=[(-6, 2)] * 2)
    skewness = truth.weights @ ((truth.points - truth.mean) / truth.sd) ** 3
    found = fit_matrix(y, x, "ep").diagnostics
    assert found["skewness_term"] == x.columns[np.abs(skewness).argmax()]
    for method in "pfm", "mf":
        res = fit_matrix(y, x, method)
        assert res.diagnostics["sd_ratio_term"] == (res.bse / truth.sd).idxmin()


def test_the_model_holds_the_rows_used():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 107), y=DATA.y.map({0: "no", 1: "yes"}))
    res, used = fit("y ~ x", data, "ep", event="no"), data[7:]
    assert res.nobs == 193 and res.model.event == "no"
    np.testing.assert_array_equal(res.model.endog, used.y == "no")
    np.testing.assert_allclose(res.model.exog, np.column_stack([np.ones(193), used.x]))
    counts = pd.DataFrame({"s": [1, 4, 6], "f": [5, 3, 2], "x": [0, 1, 3]})
    assert fit("cbind(s, f) ~ x", counts, "ep").nobs == 21
