"""Average predictions and comparisons, against the delta method and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import METHODS, dataset, fit, frame
from scipy.special import logit, ndtr

from probitvb import DataWarning, ProbitVBError, SpikeSlab

DATA, LARGE, FORMULA = frame(200), frame(6000, seed=1), "y ~ x * g + z + h"
COMPARED = {
    "difference": lambda high, low: high - low,
    "ratio": lambda high, low: high / low,
    "odds_ratio": lambda high, low: np.exp(logit(high) - logit(low)),
}


@pytest.fixture(scope="module")
def large():
    return fit(FORMULA, LARGE, "ep"), smf.probit(FORMULA, LARGE).fit(disp=0)


@pytest.fixture(scope="module")
def small():
    return fit(FORMULA, DATA, "ep")


def by_delta_method(peer, function, *frames):
    """A function of the average probabilities of some frames: its estimate, sd and bounds."""
    names, beta = peer.params.index, peer.params.to_numpy()
    designs = [smf.probit(FORMULA, pd.concat([rows, LARGE])).exog[: len(rows)] for rows in frames]

    def value(b):
        return function(*(ndtr(x @ b).mean() for x in designs))

    gradient = (
        np.array([value(beta + h) - value(beta - h) for h in 1e-6 * np.eye(len(names))]) / 2e-6
    )
    se = np.sqrt(gradient @ peer.cov_params() @ gradient)
    return np.array([value(beta), se, value(beta) - 1.96 * se, value(beta) + 1.96 * se])


def assert_within(found, expected, sds):
    found, expected = np.atleast_2d(found), np.atleast_2d(expected)
    np.testing.assert_allclose((found - expected) / expected[:, 1:2], 0, atol=sds)


@pytest.mark.parametrize("comparison", COMPARED)
def test_comparisons_against_statsmodels(large, comparison):
    res, peer = large
    found = res.avg_comparisons("g", comparison=comparison, by="h", size=2000).summary_frame()
    sign = "-" if comparison == "difference" else "/"
    assert list(found) == ["estimate", "se", "ci_lower", "ci_upper"]
    assert list(found.index) == [(h, f"{g} {sign} a") for h in "uv" for g in "bc"]
    rows = LARGE[LARGE.h == "v"]
    expected = by_delta_method(peer, COMPARED[comparison], rows.assign(g="b"), rows.assign(g="a"))
    assert_within(found.loc["v", f"b {sign} a"], expected, 0.15)


@pytest.mark.parametrize(
    "values, at, label, high, low",
    [
        (None, None, "(x + 1) - x", {"x": LARGE.x + 1}, {}),
        (-0.5, None, "(x - 0.5) - x", {"x": LARGE.x - 0.5}, {}),
        ([1, 2.5], {"g": "c"}, ("c", "2.5 - 1"), {"x": 2.5, "g": "c"}, {"x": 1.0, "g": "c"}),
    ],
)
def test_a_number_is_moved_or_set(large, values, at, label, high, low):
    res, peer = large
    found = res.avg_comparisons("x", values, at=at, size=2000).summary_frame()
    expected = by_delta_method(peer, np.subtract, LARGE.assign(**high), LARGE.assign(**low))
    assert_within(found.loc[label], expected, 0.15)


def test_predictions_against_statsmodels(large):
    res, peer = large
    overall = res.avg_predictions(size=2000).summary_frame()
    assert_within(overall.loc["overall"], by_delta_method(peer, float, LARGE), 0.1)
    grid = {"x": [1, 3], "g": ["c", "a"]}
    found = res.avg_predictions(["h", LARGE.k], grid, size=1000).summary_frame()
    assert found.index.names == ["h", "k", "x", "g"] and len(found) == 24
    rows = LARGE[(LARGE.h == "v") & (LARGE.k == 2)].assign(x=3.0, g="c")
    assert_within(found.loc["v", 2, 3, "c"], by_delta_method(peer, float, rows), 0.15)


@pytest.mark.parametrize("method", METHODS)
def test_averages_are_those_of_predict(method):
    res = fit("y ~ x * g + log(z) + offset(x / 9)", DATA, METHODS[method])
    found = res.avg_predictions("g", size=1000).summary_frame()
    expected = res.predict().groupby(DATA.g).mean()
    np.testing.assert_allclose((found.estimate - expected) / found.se, 0, atol=0.01)
    points = pd.DataFrame({"x": [0.5, 3.0], "z": [2.0, 8.0]})
    found = res.avg_predictions(at=points, size=1000).summary_frame()
    expected = [res.predict(DATA.assign(**row)).mean() for row in points.to_dict("records")]
    np.testing.assert_allclose((found.estimate - expected) / found.se, 0, atol=0.02)


@pytest.mark.parametrize("index", [DATA.index, DATA.k])
def test_subgroups_of_another_column_follow_the_rows_used(index):
    data = DATA.assign(x=DATA.x.where(DATA.z > 2), no=2 - 2 * DATA.y * DATA.b).set_axis(index)
    res, used = fit("cbind(y, no) ~ x", data), data.dropna()
    by = data.h[::-1] if index is DATA.index else data.h
    trials, p = (used.y + used.no).to_numpy(), res.predict(used).to_numpy()
    expected = [np.average(p[used.h == h], weights=trials[used.h == h]) for h in "uv"]
    found = res.avg_predictions(by, size=500).summary_frame()
    np.testing.assert_allclose(found.estimate, expected, atol=5e-4)


def test_values_that_a_term_does_not_cover_are_refused():
    with pytest.raises(ProbitVBError, match=r"values asked for: log\(z\) is not finite"):
        fit("y ~ log(z)", DATA).avg_comparisons("z", -3)


def test_a_trial():
    res = fit("outcome ~ rx", dataset("medicaldata/indo_rct"), "ep")
    difference, ratio = (
        res.avg_comparisons("rx", comparison=kind).summary_frame().estimate.item()
        for kind in ("difference", "ratio")
    )
    assert difference == pytest.approx(27 / 295 - 52 / 307, abs=0.001)
    assert ratio == pytest.approx((27 / 295) / (52 / 307), abs=0.005)


def test_against_emmeans():
    """R: m <- glm(volunteer ~ sex * neuroticism + extraversion, binomial("probit"), Cowles)
    e <- emmeans(ref_grid(m, counterfactuals = "sex"), "sex"), and then for k in none, log, logit
    confint(contrast(regrid(e, k), "revpairwise", type = "response"))
    """
    res = fit("volunteer ~ sex * neuroticism + extraversion", dataset("carData/Cowles"), "ep")
    found = [res.avg_predictions(at={"sex": ["female", "male"]}, size=1000)]
    found += [res.avg_comparisons("sex", comparison=kind, size=1000) for kind in COMPARED]
    expected = [
        [0.444958, 0.0179007, 0.409873, 0.480042],
        [0.388683, 0.0195152, 0.350434, 0.426932],
        [-0.0562741, 0.0264884, -0.10819, -0.00435777],
        [0.873529, 0.056215, 0.770015, 0.990959],
        [0.793117, 0.0869006, 0.639842, 0.98311],
    ]
    assert_within(np.vstack([table.summary_frame() for table in found]), expected, 0.1)


def test_a_value_between_whole_numbers_keeps_its_label():
    res = fit("y ~ k", DATA, "ep")
    found = res.avg_predictions(at={"k": [1, 1.5]}, size=200).summary_frame().estimate
    assert found[1.5] == pytest.approx(res.predict({"k": [1.5]}).item(), abs=1e-3)
    assert res.avg_comparisons("k", [1, 1.5], size=200).summary_frame().index[0] == "1.5 - 1"


def test_a_ratio_turned_over_is_its_reciprocal(small):
    one, other = (
        small.avg_comparisons("g", pair, comparison="ratio", size=1000).summary_frame().to_numpy()
        for pair in (["b", "c"], ["c", "b"])
    )
    np.testing.assert_allclose(one[0, [0, 2, 3]] * other[0, [0, 3, 2]], 1, rtol=0.005)
    alone = small.avg_comparisons("g", "c", size=1000).summary_frame()
    assert_within(alone, small.get_margeff(size=1000).summary_frame().loc["g[T.c]"], 0.02)


def test_odds_keep_their_digits_where_the_event_is_all_but_sure():
    far = {"comparison": "odds_ratio", "at": {"x": 25}, "size": 1000}
    up, down = (fit("y ~ x + h", DATA, "ep", event=event) for event in (1, 0))
    with pytest.warns(DataWarning, match="hardly bound"):
        up, down = (res.avg_comparisons("h", **far).summary_frame().iloc[0] for res in (up, down))
    assert up.ci_upper > 10
    assert np.log(up.ci_upper) == pytest.approx(-np.log(down.ci_lower), rel=0.1)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_counts_and_weights_are_repeated_rows(at):
    rows = DATA[:60].assign(w=lambda d: np.where(d.x > 2, 5, 1) + 3 * (d.g == "c"))
    repeated = fit("y ~ x + g", rows.loc[rows.index.repeat(rows.w)], "ep")
    weighted = fit("y ~ x + g", rows, "ep", freq_weights="w")
    counted = fit("cbind(y * w, (1 - y) * w) ~ x + g", rows, "ep")
    for ask in lambda r: r.get_margeff(at, size=1000), lambda r: r.avg_predictions("g", size=1000):
        for res in weighted, counted:
            assert_within(ask(res).summary_frame(), ask(repeated).summary_frame(), 0.1)


def test_sampling_weights_weight_the_average():
    weights = np.where(DATA.x > 2, 6.0, 1.0)
    res = fit("y ~ x + g", DATA, sampling_weights=weights)
    found = res.avg_predictions(size=1000)
    expected = np.average(res.predict(), weights=weights)
    assert found.summary_frame().estimate.item() == pytest.approx(expected, abs=5e-4)
    assert "sampling weights" in str(found.summary())


def test_a_level_that_is_out_of_the_model_changes_nothing():
    res = fit("y ~ x + h", LARGE[:1000], "ep", prior=SpikeSlab(inclusion=0.8))
    assert 0.05 < res.inclusion_probs["h[T.v]"] < 0.35
    for comparison, nothing in ("difference", 0), ("ratio", 1):
        found = res.avg_comparisons("h", comparison=comparison, size=1000).summary_frame(0.8)
        assert found.ci_lower.item() == found.ci_upper.item() == nothing


def test_tables_export_and_keep_text_as_text():
    data = DATA.assign(h=DATA.h.map({"u": "<b>", "v": "=1+1"}))
    found = fit("y ~ x + g + h", data).avg_comparisons("h", by="g", size=200)
    summary = found.summary(0.1)
    assert "g = b, =1+1 - <b>" in summary.as_text() and "[0.05" in summary.as_text()
    assert "<b>" not in summary.as_html() and "estimate" in summary.as_latex()
    assert repr(float(found.summary_frame(0.1).ci_upper.iloc[2])) in summary.as_csv()


def test_leaving_a_splines_range_is_said_once():
    res = fit("y ~ bs(z, df=4)", LARGE[:1000])
    with pytest.warns(DataWarning) as heard:
        found = res.avg_comparisons("z", size=200)
    assert len(heard) == 1 and "bs(z" in str(found.summary())


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: r.avg_comparisons("xx"), "Did you mean 'x'"),
        (lambda r: r.avg_comparisons("g", ["a", "q"]), "level 'q'"),
        (lambda r: r.avg_comparisons("g", "a"), "different values"),
        (lambda r: r.avg_comparisons("g", {"a", "b"}), "order"),
        (lambda r: r.avg_comparisons("x", "sd"), "amount to add"),
        (lambda r: r.avg_comparisons("x", 0), "amount to add"),
        (lambda r: r.avg_comparisons("x", [1, np.nan]), "missing"),
        (lambda r: r.avg_comparisons("x", comparison="lift"), "'odds_ratio'"),
        (lambda r: r.avg_comparisons("x", at={"x": 1}), "second argument"),
        (lambda r: r.avg_predictions("k"), r"by=data\['site'\]"),
        (lambda r: r.avg_predictions(["g", "g"]), "twice"),
        (lambda r: r.avg_predictions(DATA.k[5:]), "no value for row 0"),
        (lambda r: r.avg_predictions("g", {"g": "a"}), "Choose one"),
        (lambda r: r.avg_predictions(at="mean"), "get_margeff"),
        (lambda r: r.avg_predictions(at={"x": []}), "list of values"),
        (lambda r: r.avg_predictions("x", {"z": range(99)}), "qcut"),
        (lambda r: r.get_margeff(method="eyex"), "comparison='ratio'"),
        (lambda r: r.get_margeff("overall", "dydx"), "second argument"),
        (lambda r: r.get_margeff(count=True), "avg_comparisons"),
        (lambda r: r.get_margeff("zero"), "atexog"),
        (lambda r: r.get_margeff(alpha=0.1), "summary"),
    ],
)
def test_refusals_name_the_way(small, ask, message):
    with pytest.raises(ProbitVBError, match=message):
        ask(small)


def test_statsmodels_arguments_change_nothing(small):
    expected = small.get_margeff(size=200).margeff
    found = small.get_margeff(size=200, method="dydx", dummy=True, count=False)
    np.testing.assert_array_equal(found.margeff, expected)
    with pytest.warns(DataWarning, match="'g'.* discrete"):
        np.testing.assert_array_equal(small.get_margeff(size=200, dummy=False).margeff, expected)
