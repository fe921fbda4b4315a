"""Contrasts between averages, ordered outcomes' measures, and their plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, frame
from scipy.special import logit

from probitvb import DataWarning, OptionError
from probitvb.effects import subsampling


def assert_near(averages, expected):
    """Estimates and standard errors, to within 0.1 of the latter."""
    expected = np.reshape(expected, (-1, 2))
    errors = averages.summary_frame().to_numpy()[:, :2] - expected
    assert np.abs(errors / expected[:, 1:]).max() < 0.1


@pytest.fixture(scope="module")
def res(mroz):
    return fit("lfp ~ wc * hc + k5 + age", mroz, "ep")


@pytest.fixture(scope="module")
def cells(res):
    return res.avg_predictions(at={"wc": ["no", "yes"], "hc": ["no", "yes"], "k5": 0, "age": 40})


@pytest.fixture(scope="module")
def housing():
    order = ["Low", "Medium", "High"]
    formula, data = "Sat ~ Infl + Type + Cont", dataset("MASS/housing")
    return fit(formula, data, ordered=order, freq_weights="Freq")


def test_against_emmeans(cells):
    # e = emmeans(glm(lfp ~ wc*hc + k5 + age, binomial("probit"), Mroz), ~hc*wc,
    #             at = list(k5 = 0, age = 40), regrid = "response"); contrast(e, "revpairwise")
    pairs = [[0.0005, 0.0502], [0.2425, 0.0535], [0.1474, 0.0390]]
    pairs += [[0.2420, 0.0647], [0.1469, 0.0533], [-0.0951, 0.0568]]
    assert_near(cells.contrast("pairwise"), pairs)
    assert_near(cells.contrast("reference"), pairs[:3])
    assert_near(cells.contrast("sequential"), [pairs[0], pairs[3], pairs[5]])
    assert_near(cells.contrast([1, -1, -1, 1]), [-0.0956, 0.0757])
    assert cells.contrast("reference").summary_frame().index[0] == "(no, yes) - (no, no)"


def test_each_comparison_is_that_of_the_draws(cells):
    a, b, c, d = cells.draws.to_numpy().T
    twice = cells.contrast([[-1, 1, 0, 0], [0, 0, -1, 1]], "ratio").contrast("pairwise", "ratio")
    named = cells.contrast({"mine": pd.Series([-1, 1], cells.draws.columns[[3, 1]])})
    for table, expected in [
        (cells.contrast([-1, 0, 1, 0], "odds_ratio"), np.exp(logit(c) - logit(a))),
        (cells.contrast([1, -1, -1, 1], "ratio"), d / c / (b / a)),
        (twice, d / c / (b / a)),
        (named, b - d),
    ]:
        np.testing.assert_allclose(table.draws.iloc[:, 0], expected, atol=1e-12)
        bounds = table.summary_frame().to_numpy()[0, 2:]
        np.testing.assert_allclose(
            bounds, np.quantile(expected, [0.025, 0.975]), atol=0.1 * expected.std()
        )
    assert named.summary_frame().index.tolist() == ["mine"]


def test_a_ratio_of_differences_keeps_its_sign_and_doubts_its_divisor(res):
    effects = res.avg_comparisons("hc", at={"wc": ["no", "yes"]})
    with pytest.warns(DataWarning, match="interval of its divisor"):
        ratio = effects.contrast("reference", "ratio")
    first, second = effects.draws.to_numpy().T
    np.testing.assert_allclose(ratio.draws.iloc[:, 0], second / first)


def test_a_small_contrast_takes_the_rows_that_it_needs(monkeypatch):
    """The subgroups are alike, so they differ by far less than either is uncertain."""
    data = frame(3000, seed=1)
    res = fit("y ~ x + z + h", data, "ep")

    def contrasts():
        return res.avg_comparisons("h", by=data.k, size=300).contrast("pairwise").summary_frame()

    subsampled = contrasts()
    monkeypatch.setattr(subsampling, "FEW_ROWS", len(data))
    assert (subsampled - contrasts()).abs().div(subsampled.se, axis=0).max(axis=None) < 0.04


def test_a_sandwich_widens_a_contrast_as_it_does_the_coefficient():
    res = fit("y ~ x + h", frame(240).assign(id=np.arange(240) % 8), "ep", cluster="id")
    table = res.avg_predictions(at={"h": ["u", "v"]}).contrast("reference").summary_frame()
    expected = np.ptp(res.conf_int().loc["h[T.v]"]) / res.bse["h[T.v]"]
    assert expected > 4.5
    assert ((table.ci_upper - table.ci_lower) / table.se).item() == pytest.approx(
        expected, rel=0.03
    )


def test_ordered_measures_against_emmeans(housing):
    # emmeans(polr(Sat ~ Infl + Type + Cont, housing, Freq, method = "probit"), ~Infl | cut,
    #         at = list(Type = "Tower", Cont = "Low"), mode = "exc.prob"), and "mean.class"
    at = {"Infl": ["Low", "High"], "Type": "Tower", "Cont": "Low"}
    cumulative = housing.avg_predictions(at=at, outcome="cumulative")
    assert_near(
        cumulative, [[0.6178, 0.0290], [0.3348, 0.0278], [0.8605, 0.0189], [0.6392, 0.0311]]
    )
    assert_near(
        housing.avg_predictions(at=at, outcome="score"), [[1.9526, 0.0557], [2.4997, 0.0492]]
    )
    within = cumulative.contrast("pairwise").summary_frame()
    assert within.index.tolist() == [("High - Low", "Medium"), ("High - Low", "High")]


@pytest.mark.parametrize("outcome", ["cumulative", "score"])
@pytest.mark.parametrize("comparison", ["difference", "ratio"])
def test_an_ordered_comparison_is_a_contrast_of_predictions(housing, outcome, comparison):
    options = {"outcome": outcome, "size": 500}
    levels = housing.avg_predictions(at={"Cont": ["High", "Low"]}, **options)
    direct = housing.avg_comparisons("Cont", ("High", "Low"), comparison=comparison, **options)
    np.testing.assert_allclose(direct.draws, levels.contrast("pairwise", comparison).draws)


def test_a_score_uses_levels_that_are_numbers():
    data = frame().assign(k=lambda d: d.k.map({1: -1, 2: 0, 3: 10}))
    res = fit("k ~ x", data, ordered=[-1, 0, 10])
    score = res.avg_predictions(outcome="score", size=500).draws.iloc[:, 0]
    np.testing.assert_allclose(score, res.avg_predictions(size=500).draws @ [-1, 0, 10])
    for comparison, message in ("ratio", "can be negative"), ("odds_ratio", "no odds"):
        with pytest.raises(OptionError, match=message):
            res.avg_comparisons("x", comparison=comparison, outcome="score")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda t: t.contrast("revpairwise"), "'pairwise', 'reference', 'sequential'"),
        (lambda t: t.contrast([1, -1]), "4 rows, but hypothesis has 2"),
        (lambda t: t.contrast(np.eye(4)[:, :2]), "Transpose"),
        (lambda t: t.contrast([0, 0, 0, 0]), "all 0"),
        (lambda t: t.contrast([1, np.nan, 0, 0]), "finite weights"),
        (lambda t: t.contrast(None), "finite weights"),
        (lambda t: t.contrast(pd.Series({"a": 1})), "The weights name 'a'"),
        (lambda t: t.contrast("pairwise", "lift"), "comparison must be"),
        (lambda t: t.contrast([1, -1, 0, 0]).contrast("pairwise"), "two averages or more"),
        (lambda t: t.contrast("reference").contrast("pairwise", "odds_ratio"), "for probabilities"),
    ],
)
def test_bad_arguments(cells, call, message):
    with pytest.raises(OptionError, match=message):
        call(cells)


def test_plots_show_the_table(res, cells):
    table, ax = cells.summary_frame(), cells.plot()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table.estimate)
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], table.iloc[:, 2:]
    )
    assert ax.get_yticklabels()[1].get_text() == "no, yes"
    ratios = res.avg_comparisons(
        "wc", comparison="ratio", by="hc", at={"age": [50, 30, 40]}, size=200
    )
    ax = ratios.plot()
    assert ax.lines[1].get_xdata().tolist() == [30, 40, 50] and ax.get_yscale() == "log"
    expected = ratios.summary_frame().estimate["yes"].sort_index()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected)
    assert ax.get_title().startswith("wc: yes / no")
    plt.close("all")
