"""What the results make of a posterior with group terms, against its own joint draws."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, reference
from scipy.special import ndtr

from probitvb import DataError, Exact, GroupPrior, cross_validate
from probitvb.results.groups import factor_table
from probitvb.utils.notes import collecting

HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"


def panel():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(30), 25), rng.normal(3, 2, 750)
    a, b = rng.normal(size=(2, 30)) * [[0.8], [0.3]]
    y = 0.2 * x - 0.5 + a[g] + b[g] * (x - 3) + rng.normal(size=750) > 0
    return pd.DataFrame({"g": [f"s{k:02}" for k in g], "x": x, "y": y.astype(int)})


DATA = panel()


@pytest.fixture(scope="module")
def res():
    return fit("y ~ x + (1 + x | g)", DATA)


@pytest.fixture(scope="module")
def herds():
    return fit(HERDS, dataset("lme4/cbpp"))


def test_the_sd_and_the_intraclass_correlation_are_those_of_long_chains(herds):
    expected = reference("cbpp_nuts").loc["sd(Intercept | herd)"]
    found = herds.group_params.loc["sd(Intercept | herd)"].to_numpy()
    assert np.abs(found - expected.to_numpy()[:4]).max() < 0.3 * expected["sd"]
    table = factor_table(herds._fit, 0.05).loc["herd"]
    assert table.levels == 15
    np.testing.assert_allclose(table.iloc[3:], found[2:] ** 2 / (1 + found[2:] ** 2), rtol=1e-3)


def test_sds_and_correlations_are_in_data_units(res):
    # For a new level, η(x) less the population's line is u₀ + u₁x, in the data's own units.
    new = pd.DataFrame({"x": np.tile([0.0, 1.0], 300), "g": np.arange(600) // 2})
    zero, drawn = (res.posterior_epred(new, 1000, 0, "linear", groups=g) for g in ("zero", "known"))
    departures = (drawn - zero).to_numpy()
    u0, u1 = departures[:, ::2], departures[:, 1::2] - departures[:, ::2]
    cor = np.mean(u0 * u1, axis=1) / (u0.std(axis=1) * u1.std(axis=1))
    table = res.group_params
    assert list(table.index) == ["sd(Intercept | g)", "sd(x | g)", "cor(Intercept, x | g)"]
    expected = [u0.std(axis=1).mean(), u1.std(axis=1).mean(), cor.mean()]
    np.testing.assert_allclose(table["mean"], expected, rtol=0.02)
    x = DATA.x.to_numpy()
    variance = np.mean(u0**2 + 2 * u0 * u1 * x.mean() + u1**2 * np.mean(x**2), axis=1)
    icc = factor_table(res._fit, 0.05).loc["g", "mean"]
    assert icc == pytest.approx(np.mean(variance / (1 + variance)), abs=0.01)


@pytest.mark.parametrize("formula", ["y ~ x + (1 + x | g)", "y ~ x + (x || g)"])
def test_the_effects_rebuild_each_prediction(formula, res):
    res = res if "||" not in formula else fit(formula, DATA)
    table = res.random_effects["g"]
    assert table.index[:3].tolist() == [("s00", "Intercept"), ("s00", "x"), ("s01", "Intercept")]
    lines = table["mean"].unstack().loc[DATA.g] + res.params
    linear = lines["Intercept"].to_numpy() + lines["x"].to_numpy() * DATA.x
    np.testing.assert_allclose(res.predict(DATA, "linear"), linear, atol=1e-9)
    population = res.params["Intercept"] + res.params["x"] * DATA.x
    for groups in "zero", "new":
        np.testing.assert_allclose(res.predict(DATA[["x"]], "linear", groups=groups), population)


def test_a_new_level_is_averaged_over_the_population(res):
    new = pd.DataFrame({"x": 6.0, "g": ["s03", "other", "other", "third", None]})
    known, fresh = res.predict(new), res.predict(new, groups="new")
    assert np.isnan(known[4]) and abs(known[0] - fresh[0]) > 0.02
    np.testing.assert_allclose([*known[1:4], *fresh], fresh[0])
    assert 0.5 < fresh[0] < res.predict(new, groups="zero")[0] - 0.03
    draws = res.posterior_epred(new, 4000, 0)
    table = res.get_prediction(new).summary_frame(0.2)[:4]
    expected = np.array([draws.mean(), draws.std(), *draws.quantile([0.1, 0.9]).to_numpy()]).T
    np.testing.assert_allclose(table, expected[:4], atol=0.025)
    assert draws[1].equals(draws[2]) and abs(draws[1].corr(draws[3])) < 0.1
    with pytest.raises(DataError, match="no column 'g'"):
        res.predict(new[["x"]])


def test_levels_treated_as_new_still_share_their_effect(res):
    new = pd.DataFrame({"x": 6.0, "g": ["s03", "s03", "s04"]})
    outcomes = res.posterior_predict(new, 4000, 0, groups="new")
    se = res.get_prediction(new, groups="new").se[0]
    np.testing.assert_allclose(outcomes.cov().iloc[0, 1:], [se**2, 0], atol=0.015)
    nameless = res.posterior_epred(new[["x"]], 2000, 0, groups="new")
    assert abs(nameless[0].corr(nameless[1])) < 0.12


def test_cross_validation_by_rows_and_by_whole_groups():
    data, formula = DATA[:300], "y ~ x + (1 | g)"
    rows, whole = (cross_validate(formula, data, 2, cluster=c) for c in (None, "g"))
    assert rows.elpd > whole.elpd + 10
    half, prior = data.g < "s06", GroupPrior(scale=0.1)
    found = cross_validate(formula, data, half, group_prior=prior).probabilities
    expected = fit(formula, data[half], group_prior=prior).predict(data[~half], groups="new")
    np.testing.assert_allclose(found[~half], expected)


def test_arviz_gets_the_groups(res):
    posterior = res.to_arviz(2000).posterior
    means = posterior.mean(["chain", "draw"])
    for found, table in [
        (means.group_params.values, res.group_params),
        (means.effects_g.values.ravel(), res.random_effects["g"]),
    ]:
        assert np.abs((found - table["mean"]) / table["sd"]).max() < 0.1
    assert posterior.effects_g.sel(g_level="s03", g_term="x").shape == (4, 500)


def test_leaving_out_rows_of_a_herd(herds):
    data = dataset("lme4/cbpp")
    found, row = herds.loo("row"), 1
    rest = fit(HERDS, data.drop(row)).posterior_epred(data[row : row + 1], 20_000, 0, "linear")
    s, f = data.incidence[row], data["size"][row] - data.incidence[row]
    expected = np.log(np.mean(ndtr(rest) ** s * ndtr(-rest) ** f))
    assert found.pointwise[row] == pytest.approx(expected, abs=0.1)


def test_leaving_out_an_outlier_that_is_its_own_level():
    # Such a row widens the group sd, which must be undone; and its score rests on that sd's tail.
    formula, successes = "cbind(s, 60 - s) ~ 1 + (1 | row)", [24, 33, 27, 38, 30, 22, 35, 29, 54]
    data = pd.DataFrame({"s": successes * 2, "row": range(18)})[:17]
    whole, rest = fit(formula, data), fit(formula, data.drop(8))
    expected = whole.log_evidence - rest.log_evidence
    assert whole.loo("row").pointwise[8] == pytest.approx(expected, abs=0.2)
    folded = cross_validate(formula, data, data.row.where(data.row == 8, data.row % 2), unit="row")
    assert folded.pointwise[8] == pytest.approx(expected, abs=0.2)


def test_an_exact_fit_gives_arviz_joint_chains_of_every_part():
    wine = dataset("ordinal/wine")
    with collecting():  # such short chains need not have mixed
        res = fit(
            "rating ~ temp + (1 | judge)", wine, Exact(200, chains=2, warmup=30), ordered=True
        )
    found = res.to_arviz(predictive=True)
    draws, row = found.posterior, wine.iloc[0]
    linear = draws.effects_judge.sel(judge_level=row.judge).values[..., 0]  # its temp is cold
    below = ndtr(draws.cutpoints.values[..., row.rating - 2 : row.rating] - linear[..., None])
    np.testing.assert_allclose(np.exp(found.log_likelihood.y[..., 0]), np.diff(below)[..., 0])
    assert draws.group_params.shape == (2, 100, 1)


def test_intraclass_correlations_count_weights_and_share_one_total():
    data = DATA[:200].assign(w=1 + 4 * (DATA.x > 5), h=DATA.index[:200] % 5)
    res = fit("y ~ x + (x || g) + (1 | h)", data, freq_weights="w", standardize=False)
    intercept, slope, other = res._fit.posterior.hyper_draws**2
    own = intercept + slope * np.average(data.x**2, weights=data.w)
    expected = np.mean([own, other] / (1 + own + other), axis=1)
    np.testing.assert_allclose(factor_table(res._fit, 0.05).loc[["g", "h"], "mean"], expected)
