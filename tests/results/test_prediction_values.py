"""Predictions, residuals and the table of hits, against quadrature. Every model has an offset."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from two_coefficients import CASES, DATA, NEW, solved


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("which", ["mean", "linear"])
@pytest.mark.parametrize("alpha", [None, 0.3])
def test_predictions_and_their_bounds(name, which, alpha):
    res, truth, _ = case = solved(name)
    given, linear = [] if alpha is None else [alpha], truth.linear(NEW)
    prediction = res.get_prediction(NEW, which)
    table = prediction.summary_frame(*given)[["predicted", "se", "ci_lower", "ci_upper"]]
    for label, values in zip(NEW.index, ndtr(linear) if which == "mean" else linear, strict=True):
        case.check(table.loc[label], values, alpha or 0.05)
    np.testing.assert_allclose(res.predict(NEW, which), table.predicted)
    np.testing.assert_allclose(prediction.conf_int(*given), table[["ci_lower", "ci_upper"]])


@pytest.mark.parametrize("name", CASES)
def test_predictions_of_the_rows_used(name):
    res, truth, slack = case = solved(name)
    rows = truth.data[:2]
    table = res.get_prediction().summary_frame()
    for label, values in zip(rows.index, truth.linear(rows), strict=True):
        case.check(table.loc[label], ndtr(values), 0.05)
        mean, sd = truth.moments(values)
        assert res.fittedvalues[label] == pytest.approx(mean, abs=slack * sd)


@pytest.mark.parametrize("name", CASES)
def test_drawn_outcomes_have_the_joint_probabilities(name):
    res, truth, _ = solved(name)
    outcomes = res.posterior_predict(NEW, 20_000, seed=0)[NEW.index].to_numpy()
    p = ndtr(truth.linear(NEW))
    both = p * truth.weights @ p.T
    np.fill_diagonal(both, p @ truth.weights)
    np.testing.assert_allclose(outcomes.T @ outcomes / 20_000, both, atol=0.015)
    shares = res.posterior_predict(size=2000, seed=0).mean()
    np.testing.assert_allclose(shares, truth.probability(truth.data), atol=0.05)


@pytest.mark.parametrize("name", CASES)
def test_residuals(name):
    res, truth, _ = solved(name)
    y, p = truth.data.y, truth.probability(truth.data)
    deviance = -2 * np.log(np.where(y, p, 1 - p))
    for found, expected in [
        (res.predict(), p),
        (res.resid_response, y - p),
        (res.resid_pearson, (y - p) / np.sqrt(p * (1 - p))),
        (res.resid_dev, np.sign(y - p) * np.sqrt(deviance)),
    ]:
        assert found.index.equals(y.index)
        np.testing.assert_allclose(found, expected, rtol=0.01)


def test_the_table_of_hits_follows_its_threshold():
    res, truth, _ = solved("ep")
    p, tables = truth.probability(DATA), set()
    for threshold in 0, 0.25, 0.5, 0.7, 1:
        assert np.abs(p - threshold).min() > 1e-3  # no row is on the fence
        expected = pd.crosstab(DATA.y, p > threshold).reindex(columns=[False, True], fill_value=0)
        np.testing.assert_array_equal(res.pred_table(threshold), expected)
        tables.add(tuple(expected.to_numpy().flat))
    assert len(tables) == 5
    np.testing.assert_array_equal(res.pred_table(), res.pred_table(0.5))
