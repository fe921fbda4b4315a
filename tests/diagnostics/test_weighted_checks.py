"""Scores and checks under offsets, weights and clusters, against refits and sums by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import Quadrature, fit, frame
from scipy import stats
from scipy.special import log_ndtr, ndtr

from probitvb import Normal, compare, cross_validate
from probitvb.diagnostics.predictive.residuals import binned_residuals, predictive_check
from probitvb.utils.notes import collecting

DOSES = pd.DataFrame({"x": np.arange(8.0) - 4, "n": 30, "s": [3, 7, 6, 15, 14, 23, 22, 28]})
DOSES = DOSES.assign(w=[1, 2, 5, 1] * 2, shift=[-0.2, 0.3] * 4)
DOSE, SHIFTED = "cbind(s, n - s) ~ x", "cbind(s, n - s) ~ x + offset(shift)"
PLAIN = {"prior": Normal(3), "standardize": False}
PEOPLE = frame(120).assign(w=np.tile([1, 1, 2, 8], 30), grade=lambda d: d.y + (d.z < 4))
COPIES = PEOPLE.loc[PEOPLE.index.repeat(4)].reset_index(names="id")


def refit(formula, data, weights, **options):
    with collecting():  # sampling weights are not whole numbers
        return fit(formula, data, "ep", freq_weights=weights, **PLAIN, **options)


def test_the_likelihood_and_the_fit_of_counts_keep_an_offset_and_frequencies():
    res = fit(SHIFTED, DOSES, "ep", freq_weights="w")
    family = sm.families.Binomial(sm.families.links.Probit())
    rows = DOSES.loc[DOSES.index.repeat(DOSES.w)]
    counts = np.column_stack([rows.s, rows.n - rows.s])
    glm = sm.GLM(counts, sm.add_constant(rows.x), family, offset=rows["shift"]).fit()
    found = res.goodness_of_fit()
    assert found.df == glm.df_resid == 16
    np.testing.assert_allclose(found.totals.statistic, [glm.deviance, glm.pearson_chi2], atol=0.03)
    expected = np.sum(counts * np.log(np.column_stack([glm.mu, 1 - glm.mu])))
    assert res.llf == pytest.approx(expected, abs=0.01)


def test_whole_rows_are_cross_validated_with_their_offset():
    found = cross_validate(SHIFTED, DOSES, DOSES.x < -2, method="ep", unit="row", **PLAIN)
    trials = DOSES[2:].loc[DOSES.index[2:].repeat(30)]
    y = np.tile(np.arange(30), 6) < trials.s.to_numpy()
    x = np.column_stack([np.ones(180), trials.x])
    exact = Quadrature(y, x, cov=9 * np.eye(2), offset=trials["shift"], box=[(-1, 1)] * 2)
    for row in DOSES[:2].itertuples():
        linear = exact.points @ [1, row.x] + row.shift
        logs = row.s * log_ndtr(linear) + (row.n - row.s) * log_ndtr(-linear)
        expected = np.log(exact.weights @ np.exp(logs))
        assert found.pointwise[row.Index] == pytest.approx(expected, abs=0.03)


def test_a_row_whose_copies_are_in_several_folds_gets_their_mean_score():
    # The mean of the logs is the log of the mean, but for the square of the folds' differences.
    table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "w": [700, 300, 400, 600]})
    found = cross_validate("y ~ x", table, 5, method="ep", freq_weights="w")
    gaps = np.log(np.abs(1 - table.y - found.probabilities)) - found.pointwise
    assert gaps.between(0, 1e-3).all()


def test_sampled_counts_go_out_by_the_weighted_trial_or_by_the_whole_row():
    res, weights = fit(DOSE, DOSES, sampling_weights="w", **PLAIN), DOSES.w / DOSES.w.mean()
    fewer = DOSES.assign(s=DOSES.s - (DOSES.index == 6), n=DOSES.n - (DOSES.index == 6))
    expected = refit(DOSE, fewer, weights).predict(DOSES)[6]
    assert res.loo().probabilities[6].min() == pytest.approx(expected, abs=3e-4)
    expected = refit(DOSE, DOSES.drop(6), weights.drop(6)).predict(DOSES)[6]
    # This row holds over a quarter of the weight, and a cavity only approximates its absence.
    assert res.loo("row").probabilities[6] == pytest.approx(expected, abs=0.007)


def test_a_sampled_row_of_an_ordered_outcome_goes_out_with_all_its_weight():
    data, formula = COPIES.assign(w=1 + COPIES.index % 4), "grade ~ x + rare"
    data["rare"] = data.index.isin([3, 50, 101, 150, 201, 250, 301])
    found = fit(formula, data, sampling_weights="w", ordered=True, **PLAIN).loo().probabilities
    rest = refit(formula, data.drop(3), data.w.drop(3) / data.w.mean(), ordered=True)
    np.testing.assert_allclose(found.loc[3], rest.predict(data).loc[3], atol=0.01)


def test_the_clusters_of_a_fit_in_another_order_follow_their_rows():
    fits = {
        "none": fit("y ~ 1", COPIES, "ep"),
        "x": fit("y ~ x", COPIES.sample(frac=1, random_state=0), cluster="id"),
    }
    gaps = fits["none"].loo().pointwise - fits["x"].loo().pointwise
    expected = 120 * stats.sem(gaps.groupby(COPIES.id).sum())
    assert compare(fits).se_diff["none"] == pytest.approx(expected)


def test_a_binned_residual_is_as_uncertain_as_its_weights_make_it():
    res = fit("y ~ x + h", PEOPLE, sampling_weights="w")
    p = ndtr(res.fittedvalues)
    sums = PEOPLE.assign(v=PEOPLE.w**2 * p * (1 - p)).groupby("h")[["v", "w"]].sum()
    np.testing.assert_allclose(binned_residuals(res._fit, "h").se, np.sqrt(sums.v) / sums.w)


def test_a_binned_residual_is_as_uncertain_as_its_clusters_make_it():
    res = fit("y ~ x + h", COPIES, cluster="id")
    people = (COPIES.y - ndtr(res.fittedvalues))[::4].groupby(COPIES.h)
    expected = people.apply(np.linalg.norm) / people.size()
    np.testing.assert_allclose(binned_residuals(res._fit, "h").se, expected)


@pytest.mark.parametrize("kind", ["freq_weights", "sampling_weights"])
def test_a_frequency_is_replicated_as_many_outcomes_and_a_sampling_weight_as_one(kind):
    res = fit("y ~ 1", PEOPLE, "ep", **{kind: "w"})
    w, p = PEOPLE.w, res.get_prediction(PEOPLE[:1]).summary_frame().iloc[0]
    size = w.sum() if kind == "freq_weights" else w.sum() ** 2 / (w @ w)
    sd = np.sqrt(p.se**2 + (p.predicted * (1 - p.predicted) - p.se**2) / size)
    found = predictive_check(res._fit, size=4000).iloc[0]
    assert found.ci_upper - found.ci_lower == pytest.approx(2 * 1.96 * sd, rel=0.06)


def test_an_average_over_like_rows_keeps_their_weights():
    data = PEOPLE.assign(w=np.where(PEOPLE.g == "b", 9, 1))
    res = fit("y ~ g", data, "ep", freq_weights="w")
    expected = np.average(res.predict(), weights=data.w)
    assert res.avg_predictions().summary_frame().estimate.item() == pytest.approx(
        expected, abs=1e-3
    )
