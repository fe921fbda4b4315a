"""What the results make of a posterior with cutpoints."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, frame, reference
from scipy.special import ndtr

from probitvb import DataError, Exact, NotAvailableError, OptionError, compare, cross_validate

LEVELS = ["none", "mild", "bad", "worst"]
DATA = frame(50)
_LATENT = DATA.x + np.random.default_rng(1).normal(size=50)
DATA["grade"] = pd.cut(_LATENT, [-9, 0.2, 2, 2.4, 9], labels=LEVELS).tolist()
NEW = pd.DataFrame({"x": [-1, 1, 2.5, 5], "z": 4.0}, list("abcd"))
FORMULA = "grade ~ x + offset(z / 20)"


@pytest.fixture(scope="module")
def res():
    return fit(FORMULA, DATA, ordered=LEVELS)


@pytest.fixture(scope="module")
def by_hand():
    """(draws, rows, categories), from Φ(c − xβ) at the exact sampler's draws."""
    exact = fit(FORMULA, DATA, Exact(100_000), ordered=LEVELS)
    draws = exact.to_arviz().posterior.stack(s=["chain", "draw"])
    linear = np.outer(draws.beta.values[0], NEW.x) + 0.2
    below = ndtr(draws.cutpoints.values.T[:, None] - linear[:, :, None])
    return np.diff(below, prepend=0, append=1)


def test_the_cutpoints_are_those_of_long_chains():
    housing, levels = dataset("MASS/housing"), ["Low", "Medium", "High"]
    res = fit("Sat ~ Infl + Type + Cont", housing, ordered=levels, freq_weights="Freq")
    expected = reference("housing_nuts").loc[["Low/Medium", "Medium/High"]].iloc[:, :4]
    assert res.cutpoints.index.tolist() == expected.index.tolist()
    assert (
        np.abs((res.cutpoints.to_numpy() - expected) / expected[["sd"]].values).max().max() < 0.15
    )
    # R's polr(method = "probit") has a residual deviance of 3479.689, with 8 parameters.
    assert -2 * res.llf == pytest.approx(3479.689, abs=0.02)
    assert (res.df_model, res.df_resid, res.pred_table().sum()) == (6, 1673, 1681)
    assert res.wald_test_terms().df.to_dict() == {"Infl": 2, "Type": 3, "Cont": 1}


def test_each_category_has_its_probability_and_interval(res, by_hand):
    table = res.get_prediction(NEW).summary_frame(0.1)
    pd.testing.assert_frame_equal(table["predicted"], res.predict(NEW))
    assert list(table["se"]) == LEVELS and table.index.equals(NEW.index)
    np.testing.assert_allclose(table["predicted"].sum(axis=1), 1, rtol=1e-12)
    expected = (
        by_hand.mean(axis=0),
        by_hand.std(axis=0),
        *np.quantile(by_hand, [0.05, 0.95], axis=0),
    )
    for name, values in zip(["predicted", "se", "ci_lower", "ci_upper"], expected, strict=True):
        assert np.max(np.abs(table[name].to_numpy() - values) / (expected[1] + 1e-3)) < 0.1, name
    np.testing.assert_array_equal(res.get_prediction(NEW).conf_int(0.1)[..., 1], table["ci_upper"])


def test_the_linear_predictor_has_no_intercept(res):
    table = res.get_prediction(NEW, "linear").summary_frame()
    np.testing.assert_allclose(table.predicted, res.params["x"] * NEW.x + 0.2)
    np.testing.assert_allclose(table.se, res.bse["x"] * NEW.x.abs())
    linear = res.posterior_epred(NEW, 50, 3, "linear")
    np.testing.assert_allclose(linear, np.outer(res.sample(50, 3), NEW.x) + 0.2)


def test_draws_of_probabilities_and_of_outcomes(res, by_hand):
    new = pd.concat([NEW, NEW[:1].assign(x=np.nan).set_axis(["gap"])])
    draws, outcomes = res.posterior_epred(new, 4000, 0), res.posterior_predict(new, 4000, 0)
    assert outcomes["gap"].isna().all() and draws["bad"]["gap"].isna().all()
    for k, level in enumerate(LEVELS):
        np.testing.assert_allclose(draws[level].mean()[:4], by_hand[..., k].mean(0), atol=0.01)
        np.testing.assert_allclose(
            (outcomes == level).mean()[:4], by_hand[..., k].mean(0), atol=0.03
        )


def test_far_tails_stay_finite(res):
    far = pd.DataFrame({"x": [-1e6, -60, 60, 1e6], "z": [0, -3000, 3000, 0]})
    table = res.get_prediction(far).summary_frame()
    assert ((table >= 0) & (table <= 1)).all().all()
    np.testing.assert_allclose(table["predicted"].sum(axis=1), 1)
    assert (table["ci_lower"] <= table["ci_upper"]).all().all()


def test_reversing_the_levels_mirrors_everything(res):
    other = fit("grade ~ x + offset(-z / 20)", DATA, ordered=LEVELS[::-1])
    np.testing.assert_allclose(other.cutpoints["mean"][::-1], -res.cutpoints["mean"], atol=0.01)
    np.testing.assert_allclose(other.predict(NEW)[LEVELS], res.predict(NEW), atol=0.003)
    np.testing.assert_allclose(other.resid_dev, -res.resid_dev, atol=0.01)
    gaps = res.loo().pointwise - other.loo().pointwise
    np.testing.assert_allclose(
        other.loo().probabilities[LEVELS], res.loo().probabilities, atol=0.02
    )
    assert compare({"up": res, "down": other}).se_diff.max() == pytest.approx(gaps.std() * 50**0.5)


def test_residuals_and_hits(res):
    p, had = res.predict(), pd.get_dummies(DATA.grade)[LEVELS].astype(float)
    np.testing.assert_allclose(res.resid_response, had - p, atol=1e-12)
    np.testing.assert_allclose(res.resid_pearson, (had - p) / np.sqrt(p * (1 - p)))
    np.testing.assert_allclose(res.resid_dev**2, -2 * np.log((had * p).sum(axis=1)))
    assert (res.resid_dev[DATA.grade == "worst"] > 0).all()
    hits = pd.crosstab(DATA.grade, p.idxmax(axis=1)).reindex(LEVELS, columns=LEVELS, fill_value=0)
    np.testing.assert_array_equal(res.pred_table(), hits)
    checked = res.goodness_of_fit(4)
    totals = checked.summary_frame().observed.groupby("grade").sum()
    # Four bins have 12 free counts, and are too coarse for the four parameters to use up four.
    assert totals.to_dict() == had.sum().to_dict() and checked.df == 12 - 3


def test_held_out_scores(res):
    loo, folds = res.loo(), np.arange(50) % 2
    expected = fit(FORMULA, DATA[folds == 0], ordered=LEVELS).predict(DATA[folds == 1])
    found = cross_validate(FORMULA, DATA, folds, ordered=LEVELS)
    np.testing.assert_allclose(found.probabilities[folds == 1], expected)
    assert found.pointwise[1] == pytest.approx(np.log(expected.loc[1, DATA.grade[1]]))
    for row in DATA.groupby("grade").head(1).index:
        rest = fit(FORMULA, DATA.drop(row), ordered=LEVELS).predict(DATA.loc[[row]])
        assert loo.pointwise[row] == pytest.approx(np.log(rest.loc[row, DATA.grade[row]]), rel=0.03)
    likelihood = np.exp(res.to_arviz(predictive=True).log_likelihood.y)
    harmonic = 1 / (1 / likelihood).mean(["chain", "draw"])
    np.testing.assert_allclose(harmonic, np.exp(loo.pointwise), atol=0.02)


def test_what_is_binary_by_nature_says_so(res):
    with pytest.raises(NotAvailableError, match="binary"):
        _ = res.loo().auc
    with pytest.raises(OptionError, match="binary"):
        res.pred_table(0.3)
    with pytest.raises(DataError, match="different responses"):
        compare({"grades": res, "cut": fit("I(grade == 'worst') ~ x", DATA)})
    assert "AUC" not in repr(res.loo())
