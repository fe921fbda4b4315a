"""EP's correction for skew, and the audit that measures PFM against it."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import Quadrature, dataset, fit, fit_matrix, problem, reference
from scipy import stats
from scipy.special import ndtr

from probitvb import ApproximationWarning, Exact, Normal, load, probit_vb
from probitvb.inference.ep.skew import coreset, draws, posterior
from probitvb.inference.ep.skew import marginals as skew

SURVEY = reference("ordinary_exact").groupby(["dataset", "formula"], sort=False)
TAILS = [0.025, 0.975]
SNAILS = "cbind(Deaths, N - Deaths) ~ Species + C(Exposure) + Rel.Hum + Temp"
BIRTHS = "low ~ age + lwt + C(race)*smoke + C(ptl) + C(ftv)"


def worst(bounds, truth):
    gaps = np.asarray(bounds) - truth[["ci_lower", "ci_upper"]].to_numpy()
    return np.max(np.abs(gaps).T / truth.sd.to_numpy())


@pytest.mark.parametrize("key", SURVEY.groups, ids=lambda key: key[0])
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_on_everyday_models_ep_is_right_and_pfm_knows_its_error(key):
    truth, formula, data = SURVEY.get_group(key), key[1], dataset(key[0])
    ep = probit_vb(formula, data, "ep")
    assert worst(ep.conf_int(), truth) < 0.06
    assert ((ep.params - truth["mean"]) / truth.sd).abs().max() < 0.03
    assert (ep.bse / truth.sd - 1).abs().max() < 0.03
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApproximationWarning)
        pfm = probit_vb(formula, data)
    error = worst(pfm.conf_int(), truth)
    assert pfm.diagnostics["bound_error"] == pytest.approx(error, abs=0.06)
    assert [w.category for w in caught] == [ApproximationWarning] * int(error > 0.27)


def test_pfm_shows_its_interval_beside_the_right_one():
    with pytest.warns(ApproximationWarning, match='Use method="ep"') as caught:
        res = probit_vb(SNAILS, dataset("MASS/snails"))
    term, message = res.diagnostics["bound_error_term"], str(caught[0].message)
    truth = SURVEY.get_group(("MASS/snails", SNAILS)).loc[term]
    own, exact = np.array(re.findall(r"\[(\S+), (\S+)\]", message), dtype=float)
    assert f"For {term} it gives" in message
    np.testing.assert_allclose(own, res.conf_int().loc[term], atol=0.05)
    np.testing.assert_allclose(exact, [truth.ci_lower, truth.ci_upper], atol=0.1 * truth.sd)


def test_pfm_warns_where_only_the_standardized_scale_is_off(lesion):
    res = probit_vb("y ~ .", lesion)
    with pytest.warns(ApproximationWarning, match="standardized scale.*For Intercept"):
        assert res.standardized.diagnostics["bound_error"] > 0.25 > res.diagnostics["bound_error"]


def test_on_very_tall_data_the_audit_needs_no_sweep(monkeypatch):
    y, x = problem(30_000, 3)
    exact = fit_matrix(y, x, "ep")
    monkeypatch.setattr("probitvb.diagnostics.audits.iterate", None)
    res = fit_matrix(y, x)
    error = (res.conf_int() - exact.conf_int()).abs().div(exact.bse, axis=0).max().max()
    assert res.diagnostics["bound_error"] == pytest.approx(error, abs=0.02)


def two_columns(name):
    """A response, the second column, and a box that holds the posterior."""
    line, cell = np.linspace(-1, 1, 40), np.arange(600) % 3 == 0
    return {
        "separated": (line > 0.3, line, [(-14, 2), (-2, 34)]),
        "empty cell": (~cell & (np.arange(600) < 60), cell, [(-1.8, -0.8), (-24, 1)]),
        "one event": (np.arange(600) == 1, np.tile([-0.5, 0, 0.5], 200), [(-9, -1.5), (-12, 12)]),
        "three rows": (np.array([0, 1, 1]), np.array([-1, 0.2, 1]), [(-16, 22), (-8, 26)]),
    }[name]


@pytest.mark.parametrize("name", ["separated", "empty cell", "one event", "three rows"])
def test_against_quadrature(name):
    y, column, box = two_columns(name)
    y, x = y.astype(int), np.column_stack([np.ones(len(y)), column])
    res, truth = fit_matrix(y, x, "ep"), Quadrature(y, x, box=box)
    draws = res.sample(20_000, seed=0).to_numpy()
    np.testing.assert_allclose((res.params - truth.mean) / truth.sd, 0, atol=0.03)
    np.testing.assert_allclose(res.bse, truth.sd, rtol=0.03)
    # Given the intercept, one event leaves the slope between two walls, which EP fits roughly.
    slack = 0.22 if name == "one event" else 0.08
    for axis in 0, 1:
        expected, sd = truth.quantiles(axis, TAILS), truth.sd[axis]
        np.testing.assert_allclose(res.conf_int().iloc[axis], expected, atol=slack * sd)
        np.testing.assert_allclose(np.quantile(draws[:, axis], TAILS), expected, atol=0.08 * sd)
    expected = truth.weights @ ndtr(truth.points @ x[[0, -1]].T)
    np.testing.assert_allclose(res.predict(x[[0, -1]]), expected, rtol=0.15, atol=1e-4)


@pytest.fixture(scope="module")
def snails():
    return probit_vb(SNAILS, dataset("MASS/snails"), "ep")


def test_there_is_one_mean_and_one_covariance(snails):
    weights = np.array([0, 0, 1, -1, 0, 0, 0])
    contrast, covariance = snails.marginal(weights), snails.cov_params().to_numpy()
    assert contrast.mean() == pytest.approx(weights @ snails.params)
    assert contrast.var() == pytest.approx(weights @ covariance @ weights)
    np.testing.assert_allclose(snails.fittedvalues, snails.model.exog @ snails.params, atol=1e-9)
    # Both coefficients have a long tail from the reference level, which their difference lacks.
    draws = snails.sample(20_000, seed=1)
    assert contrast.std() == pytest.approx((draws @ weights).std(), rel=0.03)
    assert contrast.std() < 0.15 * snails.bse.iloc[2] and abs(contrast.stats("s")) < 0.2
    np.testing.assert_allclose((draws.mean() - snails.params) / snails.bse, 0, atol=0.02)
    np.testing.assert_allclose(draws.std(), snails.bse, rtol=0.02)


def test_a_marginal_is_the_same_alone_as_in_the_table(snails):
    alone = probit_vb(SNAILS, dataset("MASS/snails"), "ep").marginal("Intercept")
    np.testing.assert_allclose(alone.interval(), snails.conf_int().loc["Intercept"], rtol=1e-7)


def test_counts_are_corrected_as_their_rows_are():
    table = pd.DataFrame({"g": list("abc"), "k": [0, 4, 9], "n": [12, 10, 11]})
    rows = table.loc[table.index.repeat(table.n)]
    rows = rows.assign(y=rows.groupby("g").cumcount() < rows.k).sample(frac=1, random_state=0)
    counted, listed = probit_vb("cbind(k, n - k) ~ g", table, "ep"), probit_vb("y ~ g", rows, "ep")
    np.testing.assert_allclose(counted.summary_frame(), listed.summary_frame(), atol=1e-3)


@pytest.mark.filterwarnings("ignore:freq_weights are not whole")
def test_profiles_take_the_exact_term_of_a_fraction_of_a_row():
    model = "r ~ aged + stage + grade + xray + acid", dataset("boot/nodal").assign(w=0.5)
    ep, exact = (probit_vb(*model, method, freq_weights="w") for method in ("ep", Exact(40_000)))
    assert worst(ep.conf_int(), exact.summary_frame()) < 0.15
    np.testing.assert_allclose((ep.params - exact.params) / exact.bse, 0, atol=0.05)


@pytest.mark.filterwarnings("ignore:freq_weights are not whole")
def test_fractions_in_a_wide_model_are_warned_of():
    y, x = problem(30, 60)
    data = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y)
    with pytest.warns(ApproximationWarning, match='weight is below 1.*method="exact"'):
        probit_vb("y ~ .", data, freq_weights=np.full(30, 0.3))
    probit_vb("y ~ .", data, freq_weights=np.full(30, 1.3))


def test_a_saved_or_pickled_fit_is_identical(snails, tmp_path):
    snails.save(tmp_path / "fit.pvb")
    for copy in load(tmp_path / "fit.pvb"), pickle.loads(pickle.dumps(snails)):
        pd.testing.assert_frame_equal(copy.summary_frame(), snails.summary_frame(), rtol=0, atol=0)
        pd.testing.assert_frame_equal(copy.sample(5, seed=0), snails.sample(5, seed=0), atol=1e-12)


def test_the_effect_of_a_level_with_one_row():
    # From 150,000 effective draws of an importance sampler. EP's Gaussian gives 0.66 at the top.
    mean, sd, lower, upper = -0.196, 0.154, -0.321, 0.315
    found = probit_vb(BIRTHS, dataset("MASS/birthwt"), "ep").get_margeff().summary_frame()
    np.testing.assert_allclose(found.loc["ptl[T.3]"][:4], [mean, sd, lower, upper], atol=0.15 * sd)


def test_draws_of_a_mildly_skewed_posterior_have_its_skewness():
    res = fit("cbind(incidence, size - incidence) ~ C(period)", dataset("lme4/cbpp"), "ep")
    expected = [res.marginal(name).stats("s") for name in res.params.index]
    assert min(expected) < -0.1 and not res._fit.posterior.is_gaussian
    np.testing.assert_allclose(stats.skew(res.sample(100_000, seed=0)), expected, atol=0.03)
    assert fit_matrix(*problem(2000, 3), "ep")._fit.posterior.is_gaussian


def test_a_chain_stands_in_where_the_weights_are_uneven(monkeypatch):
    monkeypatch.setattr("probitvb.inference.ep.skew.importance._HEAVIEST", 0.0)
    chains = []
    sampled = posterior._sampled
    monkeypatch.setattr(posterior, "_sampled", lambda space: chains.append(1) or sampled(space))
    formula = "I(wage > 250) ~ year + age + education"  # too many rows for the coreset to keep
    draws = probit_vb(formula, dataset("ISLR/Wage"), "ep").sample(10_000, seed=0)
    assert chains == [1]
    assert worst(draws.quantile(TAILS).T, SURVEY.get_group(("ISLR/Wage", formula))) < 0.15


@pytest.fixture(scope="module")
def tall():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000), "g": rng.choice(list("abc"), 3000)})
    return data.assign(y=(0.5 * data.x + rng.normal(size=3000) > 2.5) & (data.g != "c"))


def test_a_sample_of_the_rows_serves_as_all_do(tall, monkeypatch):
    monkeypatch.setattr(skew, "_MOST_RERUN_WORK", 1e10)
    monkeypatch.setattr(coreset, "_MERGED", 1500)
    sampled = probit_vb("y ~ x + g", tall, "ep").summary_frame()
    monkeypatch.setattr(coreset, "_MERGED", 3000)
    monkeypatch.setattr(coreset, "_LEAST_ROWS", 3000)
    whole = probit_vb("y ~ x + g", tall, "ep").summary_frame()
    assert 0 < worst(sampled[["ci_lower", "ci_upper"]], whole) < 0.01


def test_past_the_budget_like_rows_share_a_shape(tall, monkeypatch):
    new = tall[tall.g == "c"][:40]
    each = probit_vb("y ~ x + g", tall, "ep").get_prediction(new, "linear").summary_frame()
    res = probit_vb("y ~ x + g", tall, "ep")
    assert res.params["g[T.c]"] < -3
    monkeypatch.setattr(skew, "_MOST_RERUN_WORK", 6e6)
    shared = res.get_prediction(new, "linear").conf_int()
    assert 0 < worst(shared, each.rename(columns={"se": "sd"})) < 0.02


def test_frozen_sites_serve_a_cell_without_events(tall, monkeypatch):
    swept = probit_vb("y ~ x + g", tall, "ep").summary_frame()
    monkeypatch.setattr(skew, "_CORESET_SIZE", 0)
    assert 0 < worst(probit_vb("y ~ x + g", tall, "ep").conf_int(), swept) < 0.1


def test_what_frozen_sites_cannot_mend_is_warned_of(monkeypatch):
    monkeypatch.setattr(skew, "_CORESET_SIZE", 0)
    y, column, _ = two_columns("one event")
    with pytest.warns(ApproximationWarning, match='strongly skewed.*method="exact"'):
        res = probit_vb("y ~ x", {"y": y, "x": column}, "ep")
    assert not res.diagnostics["skew_corrected"]
    with pytest.warns(ApproximationWarning, match="of these quantities"):
        res.conf_int()
    monkeypatch.setattr(draws, "MOST_WORK", 0)
    with pytest.warns(ApproximationWarning, match="joint draws"):
        res.sample(10)


def sparse_levels(threes):
    events = np.r_[2, np.tile([0, 0, 1], threes)]
    table = pd.DataFrame({"g": [f"g{j:03}" for j in range(len(events))], "k": events})
    return probit_vb("cbind(k, 8 - k) ~ g", table, "ep", standardize=False)


def test_hundreds_of_empty_levels_are_warned_of():
    with pytest.warns(ApproximationWarning, match="bound of Intercept may be off"):
        sparse_levels(130)  # by 0.27 sd


def test_many_empty_levels_leave_the_intercept_right():
    # Given the intercept a, the levels are independent: each is a one-dimensional integral.
    res = sparse_levels(40)  # EP's Gaussian is 0.3 sd off
    a, f = np.linspace(-7, 0, 201)[:, None], np.linspace(-35, 4, 800)
    density = stats.norm.logpdf(a[:, 0], 0, 5) + stats.binom.logpmf(2, 8, ndtr(a[:, 0]))
    for k, levels in (0, 80), (1, 40):
        density += levels * np.log(stats.norm.pdf(f, a, 5) @ stats.binom.pmf(k, 8, ndtr(f)))
    weights = np.exp(density - density.max()) / np.exp(density - density.max()).sum()
    mean = weights @ a[:, 0]
    sd = np.sqrt(weights @ (a[:, 0] - mean) ** 2)
    assert res.params.iloc[0] == pytest.approx(mean, abs=0.1 * sd)
    assert res.bse.iloc[0] == pytest.approx(sd, rel=0.03)


def test_the_rows_of_a_wide_model_are_skewed_by_their_own_outcomes():
    # With orthogonal rows, each linear predictor is a skew-normal: N(0, 25) times Φ.
    x, y, truth = np.tile(np.eye(6), 50) / np.sqrt(50), np.arange(6) % 2, stats.skewnorm(5, scale=5)
    res = fit_matrix(y, x, "ep", prior=Normal(5))
    bounds = res.get_prediction(which="linear").conf_int()
    np.testing.assert_allclose(bounds[1], truth.ppf(TAILS), atol=0.03)
    assert res.predict().iloc[1] == pytest.approx(truth.expect(ndtr), abs=1e-3)
    draws = res.sample(4000, seed=0) @ x[1]
    assert draws.quantile(0.025) == pytest.approx(truth.ppf(0.025), abs=0.2)


def test_mean_field_is_audited_as_pfm_is():
    key = "boot/nodal", "r ~ aged + stage + grade + xray + acid"
    res = fit(key[1], dataset(key[0]), "mf")
    error = worst(res.conf_int(), SURVEY.get_group(key))
    assert res.diagnostics["bound_error"] == pytest.approx(error, abs=0.06)


def test_the_slope_beside_many_sparse_levels_is_the_samplers():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=270), "g": [f"g{k % 90}" for k in range(270)]})
    data["y"] = data.x + rng.normal(size=270) > 1
    ours, exact = (fit("y ~ x + g", data, m).summary_frame().loc["x"] for m in ("ep", Exact(8000)))
    assert np.abs(ours - exact).iloc[:4].max() < 0.12 * exact.sd


@pytest.mark.parametrize("unit", [1, 1000, -0.01])
def test_pfms_warning_quotes_the_interval_that_its_table_shows(unit):
    data = dataset("carData/Mroz")
    with pytest.warns(ApproximationWarning, match="For k5 it gives") as caught:
        res = probit_vb(
            "lfp ~ k5 + k618 + age + wc + hc + lwg + inc", data.assign(k5=unit * data.k5)
        )
    quoted = np.array(re.findall(r"\[(\S+), (\S+)\]", str(caught[0].message)), dtype=float)
    shown = [fit.conf_int().loc["k5"] for fit in (res, res.model.fit("ep"))]
    np.testing.assert_allclose(quoted, shown, atol=0.1 * res.bse["k5"])
