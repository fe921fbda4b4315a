"""Goodness of fit, binned residuals, predictive checks, and what ArviZ makes of a fit."""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dataset, fit, fit_matrix, frame, problem
from scipy import stats
from scipy.special import log_ndtr, ndtr, xlogy

from probitvb import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    Exact,
    OptionError,
    cross_validate,
    probit_vb,
)
from probitvb.diagnostics.predictive.goodness import _test_sizes
from probitvb.diagnostics.predictive.residuals import binned_residuals, predictive_check

GIRLS, AGE = dataset("MASS/menarche"), "cbind(Menarche, Total - Menarche) ~ Age"
DATA = frame(600)


@pytest.fixture(scope="module")
def lacking():
    """It lacks g, whose level b has more events."""
    return fit("y ~ x + z", DATA, "ep")


def test_rows_of_counts_are_judged_as_glm_judges_them():
    found = fit(AGE, GIRLS, "ep").goodness_of_fit()
    counts = np.column_stack([GIRLS.Menarche, GIRLS.Total - GIRLS.Menarche])
    family = sm.families.Binomial(sm.families.links.Probit())
    glm = sm.GLM(counts, sm.add_constant(GIRLS.Age), family).fit()
    assert (round(found.deviance, 1), found.df) == (22.9, 23)
    statistic = np.array([glm.deviance, glm.pearson_chi2])
    np.testing.assert_allclose(found.totals.statistic, statistic, atol=0.06)
    np.testing.assert_allclose(found.totals.pvalue, stats.chi2.sf(statistic, 23), atol=0.005)
    table = found.summary_frame()
    expected = [
        GIRLS.Total,
        GIRLS.Menarche,
        glm.mu * GIRLS.Total,
        glm.resid_pearson,
        glm.resid_deviance,
    ]
    np.testing.assert_allclose(table, np.transpose(expected), atol=0.04)
    assert "Deviance 22.89 on 23 df, p = 0.467" in str(found)


def test_overdispersion_is_named_until_it_is_allowed_for():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 40)
    successes = rng.binomial(60, ndtr(x + rng.normal(0, 0.4, 40)))
    data = pd.DataFrame({"x": x, "s": successes, "row": range(40)})
    with pytest.warns(DataWarning, match=r"overdispersed.*\(1 \| row\).*cluster='row'"):
        res = probit_vb("cbind(s, 60 - s) ~ x", data, "ep")
    assert "Warning: The counts are overdispersed" in str(res.summary())
    with pytest.warns(DataWarning, match="overdispersed"):
        checked = res.goodness_of_fit()
    assert 4 < checked.dispersion == pytest.approx(res.diagnostics["dispersion"], rel=0.01)
    assert probit_vb("cbind(s, 60 - s) ~ x + (1 | row)", data).goodness_of_fit().dispersion < 1.5
    probit_vb("cbind(s, 60 - s) ~ x", data, cluster="row").goodness_of_fit()
    cross_validate("cbind(s, 60 - s) ~ x", data, 2, method="ep", cluster="row")
    saturated = fit("cbind(s, 60 - s) ~ C(row)", data[:8], "ep").goodness_of_fit()
    assert saturated.df == 0 and saturated.totals.pvalue.isna().all()


def test_the_dispersion_counts_each_copy_of_a_row():
    data = GIRLS.assign(w=1 + np.arange(25) % 4)
    weighted = probit_vb(AGE, data, "ep", freq_weights="w")
    repeated = probit_vb(AGE, data.loc[data.index.repeat(data.w)], "ep")
    assert weighted.diagnostics["dispersion"] == pytest.approx(repeated.diagnostics["dispersion"])


@pytest.mark.parametrize(
    "rows, trials, chances",
    [
        (300, 3, [0.3, 0.7]),
        (40, 12, [0.02, 0.98]),
        (25, 200, [0.4, 0.6]),
        (10, 14, [0.1, 0.3, 0.6]),
    ],
)
def test_the_size_of_each_test_against_simulation(rows, trials, chances):
    expected = np.tile(trials * np.array(chances), (rows, 1))
    drawn = np.random.default_rng(0).multinomial(trials, chances, (3000, rows))
    terms = 2 * xlogy(drawn, drawn / expected), (drawn - expected) ** 2 / expected
    critical = stats.chi2.isf(0.05, rows * (len(chances) - 1))
    sizes = np.mean(np.sum(terms, axis=(2, 3)) > critical, axis=1)
    np.testing.assert_allclose(_test_sizes(expected, np.ones(rows)), sizes, atol=0.012, rtol=0.1)


def test_no_p_value_is_given_that_is_not_calibrated():
    y, x = problem(200, 22, signal=0.3)
    crowded = fit_matrix(y, x, "ep").goodness_of_fit()
    assert crowded.totals.pvalue.isna().all() and "so many coefficients" in str(crowded)
    # With three trials a row, the deviance would reject most right models, and Pearson's test not.
    events = np.random.default_rng(0).binomial(3, ndtr(0.5 * x[:, 1] - 0.4))
    res = fit("cbind(s, 3 - s) ~ x", {"s": events, "x": x[:, 1]}, "ep")
    assert res.goodness_of_fit().totals.pvalue.isna().tolist() == [True, False]
    assert res.goodness_of_fit(bins=10).totals.pvalue.notna().all()


def test_single_outcomes_get_the_test_of_hosmer_and_lemeshow(lacking):
    p = ndtr(lacking.fittedvalues)
    bins = pd.DataFrame({"y": DATA.y, "p": p}).groupby(pd.qcut(p, 10, labels=False)).sum()
    found = lacking.goodness_of_fit()
    assert found.pearson == pytest.approx(
        np.sum((bins.y - bins.p) ** 2 / (bins.p * (1 - bins.p / 60)))
    )
    assert found.df == 8 and found.summary_frame().observed.tolist() == bins.y.tolist()
    bent = DATA.assign(y=(DATA.x > 2) ^ (DATA.index % 6 == 0))  # a step, and no probit curve
    assert fit("y ~ x + z", bent, "ep").goodness_of_fit().totals.pvalue.max() < 1e-3


def test_a_few_patterns_are_judged_as_their_counts_are():
    counts = DATA.groupby(["g", "h"]).y.agg(s="sum", n="size").reset_index()
    rows, table = (
        fit(f"{response} ~ g + h", data, "ep").goodness_of_fit().totals
        for response, data in (("y", DATA), ("cbind(s, n - s)", counts))
    )
    pd.testing.assert_frame_equal(rows, table, atol=1e-4)


def test_binned_residuals(lacking):
    p, table = ndtr(lacking.fittedvalues), binned_residuals(lacking._fit, "z", 6)
    parts = DATA.assign(r=DATA.y - p, v=p * (1 - p)).groupby(pd.qcut(DATA.z, 6, labels=False))
    expected = [parts.z.mean(), parts.r.mean(), np.sqrt(parts.v.sum()) / 100]
    np.testing.assert_allclose(table[["x", "residual", "se"]], np.transpose(expected))
    with pytest.raises(OptionError, match="no variable 'g'"):
        binned_residuals(lacking._fit, "g")


def test_a_predictive_check_finds_the_missing_term(lacking):
    table = predictive_check(lacking._fit, DATA.g[::-1], 2000)
    shares = lacking.posterior_predict(size=2000, seed=1).T.groupby(DATA.g).mean().T
    np.testing.assert_allclose(table.observed, DATA.groupby("g").y.mean())
    expected = [shares.mean(), *shares.quantile([0.025, 0.975]).to_numpy()]
    np.testing.assert_allclose(table.iloc[:, 2:5], np.transpose(expected), atol=0.011)
    assert table["tail"]["b"] < 0.01
    assert predictive_check(fit("y ~ x + z + g", DATA, "ep")._fit, "g")["tail"].min() > 0.5
    with pytest.raises(DataError, match="600 rows"):
        predictive_check(lacking._fit, ["a", "b"])


def test_arviz_scores_and_checks_a_fit(lacking):
    fits = {"lacking": lacking, "full": fit("y ~ x + z + g", DATA, "ep")}
    exported = {name: res.to_arviz(1000, predictive=True) for name, res in fits.items()}
    table = arviz.compare(exported)
    assert list(table.index) == ["full", "lacking"]
    for name, res in fits.items():
        assert table.elpd_loo[name] == pytest.approx(res.loo().elpd, abs=0.4)
    shares = exported["full"].posterior_predictive.y.mean(["chain", "draw"])
    np.testing.assert_allclose(shares, fits["full"].predict(), atol=0.06)
    arviz.plot_ppc(exported["full"], num_pp_samples=3)
    plt.close("all")


def test_arviz_gets_a_row_of_counts_as_one_binomial():
    res = fit(AGE + " + offset(Age / 9)", GIRLS, "ep")
    data = res.to_arviz(400, predictive=True)
    beta = data.posterior.beta.values
    p = ndtr(beta[..., :1] + (beta[..., 1:] + 1 / 9) * GIRLS.Age.values)
    expected = stats.binom.logpmf(GIRLS.Menarche, GIRLS.Total, p)
    np.testing.assert_allclose(data.log_likelihood.y, expected, atol=1e-6)
    simulated = data.posterior_predictive.y.mean(["chain", "draw"])
    np.testing.assert_allclose(simulated, GIRLS.Total * res.predict(GIRLS), atol=1)


def test_an_exact_fit_hands_over_its_own_chains():
    res = fit("y ~ x + z", DATA[:80], Exact(draws=1200, chains=6))
    beta = res.to_arviz().posterior.beta
    assert beta.shape == (6, 200, 3) and res.to_arviz(300).posterior.beta.shape == (6, 50, 3)
    assert np.abs((beta.mean(["chain", "draw"]) - res.params) / res.bse).max() < 0.1


def test_chains_that_have_not_mixed_show_it():
    with pytest.warns(ConvergenceWarning):
        res = fit("y ~ x + z", DATA[:80].assign(y=DATA.x > 2), Exact(draws=64, chains=8, warmup=0))
    rhat = arviz.rhat(res.standardized.to_arviz(), method="rank").beta.max()
    assert rhat > 1.04 and rhat == pytest.approx(res.diagnostics["rhat"], abs=0.03)


def test_a_wide_exact_fit_keeps_its_draws_joint():
    data = DATA[:12].assign(y=[0, 1] * 6, id=range(12))
    res = fit("y ~ x * C(id)", data, Exact(draws=2000, chains=4))
    found = res.to_arviz(column=["Intercept", "x"], predictive=True)
    first = found.posterior.beta.values @ [1, data.x[0]]
    np.testing.assert_allclose(found.log_likelihood.y[..., 0], log_ndtr(-first), atol=1e-4)


def test_leave_one_out_bins_do_not_sort_rows_by_their_own_outcome():
    res = fit("resp ~ age + smoke + (1 | id)", dataset("geepack/ohio"))
    table = binned_residuals(res._fit)
    assert (table.residual.abs() < 3 * table.se).all()
    checked = res.goodness_of_fit()
    assert checked.dispersion < 2.5 and checked.totals.pvalue.isna().all()
