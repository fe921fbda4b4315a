"""The numbers that a reader sees in summaries, plots and the report."""

import re

import numpy as np
import pytest
from helpers import fit, frame
from scipy import stats
from scipy.special import ndtr
from shown import axes, numbers_after, words, written_report
from statsmodels.stats.proportion import proportion_confint
from two_coefficients import DATA, solved


@pytest.mark.parametrize("name", ["pfm", "ep"])
def test_the_printed_coefficients(name):
    res, truth, _ = case = solved(name)
    text = str(res.summary(alpha=0.2))
    assert re.search(r"mean\s+sd\s+P\(>0\)\s+\[0\.1\s+0\.9\]", text)
    for label, values in ("Intercept", truth.intercept), ("x", truth.slope):
        mean, sd, positive, *bounds = numbers_after(label, text, 5)
        case.check([mean, sd, *bounds], values, 0.2)
        assert positive == pytest.approx(1 - truth.cdf(values, 0), abs=0.005)


def test_the_printed_facts():
    res, truth, _ = solved("ep")
    text = str(res.summary())
    assert f"({DATA.y.sum()} of 200)" in text
    assert numbers_after("Log evidence", text) == pytest.approx([truth.log_evidence], abs=0.005)
    res = solved("exact").res
    text, found = str(res.summary()), res.diagnostics
    assert numbers_after("Draws", text) == [8000]
    assert numbers_after("R-hat (worst)", text) == [round(found["rhat"], 3)]
    assert numbers_after("ESS (least)", text) == [round(found["ess"])]


def test_the_printed_effects():
    effects = solved("ep").res.get_margeff()
    text = str(effects.summary(alpha=0.2))
    assert re.search(r"dy/dx\s+se\s+\[0\.1\s+0\.9\]", text)
    expected = effects.summary_frame(0.2).loc["x"]
    np.testing.assert_allclose(numbers_after("x", text, 4), expected, rtol=0.005)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """A fit, its outcomes, and the text of its report at 80%."""
    data = frame()
    res = fit("y ~ x + z", data, "ep")
    page = written_report(res, tmp_path_factory.mktemp("report"), alpha=0.2)
    return res, data.y, words(page)


def test_the_reports_scores(reported):
    res, y, text = reported
    p = res.loo().probabilities
    losses = -2 * stats.bernoulli.logpmf(y, p)
    null = -2 * stats.bernoulli.logpmf(y, (y.sum() - y + 0.5) / len(y)).sum()
    pairs = np.greater.outer(p[y == 1].to_numpy(), p[y == 0].to_numpy())
    hits = [np.mean((p > 0.5) == y), y.value_counts(normalize=True).max()]
    for label, expected, digits in [
        ("Deviance", [losses.sum(), len(y) * stats.sem(losses), null], 1),
        ("Area under the ROC curve", [pairs.mean()], 3),
        ("Brier score", [np.mean((y - p) ** 2)], 3),
        ("Right at a threshold of 0.5", 100 * np.array(hits), 1),
    ]:
        found = numbers_after(label, text, len(expected))
        assert found == pytest.approx(expected, abs=0.51 * 10**-digits), label


def test_the_reports_tables_are_at_its_alpha(reported):
    res, _, text = reported
    mean, sd, positive, *bounds = numbers_after("Intercept", text, 5)
    expected = res.summary_frame(0.2).loc["Intercept"]
    np.testing.assert_allclose([mean, sd, *bounds, positive], expected, atol=6e-4)
    found = numbers_after("x", text[text.index("dy/dx") :], 4)
    np.testing.assert_allclose(found, res.get_margeff().summary_frame(0.2).loc["x"], rtol=0.005)


def band(ax, x):
    """The lower and upper edge of a shaded band at one of its x."""
    corners = ax.collections[0].get_paths()[0].vertices
    edges = corners[corners[:, 0] == x, 1]
    return edges.min(), edges.max()


def test_the_band_of_an_effect():
    res, truth, slack = solved("ep")
    ax = res.plot_effect("x", alpha=0.2, ax=axes())
    for x, height in ax.lines[0].get_xydata()[[0, -1]]:
        values = ndtr(truth.intercept + x * truth.slope + DATA.w.mean())
        mean, sd = truth.moments(values)
        expected = [mean, *truth.ppf(values, [0.1, 0.9])]
        np.testing.assert_allclose([height, *band(ax, x)], expected, atol=slack * sd)


def test_the_intervals_of_a_density_and_a_forest():
    res, truth, slack = solved("pfm")
    shaded = res.plot_marginal("x", alpha=0.2, ax=axes()).collections[0].get_paths()[0].vertices
    bar = res.plot_coefs(alpha=0.2, ax=axes()).collections[0].get_segments()[0]
    expected, sd = truth.ppf(truth.slope, [0.1, 0.9]), truth.moments(truth.slope)[1]
    for x in shaded[:, 0], bar[:, 0]:
        np.testing.assert_allclose([x.min(), x.max()], expected, atol=slack * sd)


def test_calibration_has_wilsons_intervals(reported):
    res, y, _ = reported
    p = res.loo().probabilities.to_numpy()
    groups = np.argsort(p).reshape(4, 30)
    events = y.to_numpy()[groups].sum(axis=1)
    ax = res.plot_calibration(bins=4, ax=axes())
    np.testing.assert_allclose(ax.lines[1].get_data(), [p[groups].mean(axis=1), events / 30])
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, proportion_confint(events, 30, method="wilson"), atol=1e-3)
