"""The report of each kind of model: its main result, its methods, and what it keeps back."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit
from scipy.special import ndtr
from shown import DOSES, NUMBER, PEOPLE, model, numbers_after, undrawn_report, words, written_report

from probitvb import DataWarning, Exact, Normal, OptionError, ProbitVBResults, load
from probitvb.effects.curves import side_by_side
from probitvb.effects.variables import Scenarios
from probitvb.utils.notes import collecting


def stated(page):
    """The numbers in the sentence that states the result, from its first probability on."""
    sentence = words(re.search('class="finding">(.*?)</p>', page)[1]).replace("−", "-")
    return [float(n) for n in re.findall(rf"(?<![=\w] =) \(?({NUMBER})", sentence.split("goes")[1])]


def test_a_trial_states_its_result_first(tmp_path):
    res = fit("outcome ~ rx", dataset("medicaldata/indo_rct"), "ep")
    page = written_report(res, tmp_path, focus="rx", alpha=0.1)
    assert re.search("<h2>(.*?)</h2>", page)[1] == "Result for rx" and "djusted for" not in page
    placebo, treated = 52 / 307, 27 / 295
    half = 1.645 * np.sqrt(placebo * (1 - placebo) / 307 + treated * (1 - treated) / 295)
    *points, ratio, low, high = stated(page)
    gap = treated - placebo
    expected = 100 * np.array([placebo, treated, gap, 0.9, gap - half, gap + half])
    np.testing.assert_allclose(points, expected, atol=0.2)
    bounds = treated / placebo * np.exp([0, -1.645 * 0.223, 1.645 * 0.223])  # Katz's, by hand
    np.testing.assert_allclose([ratio, low, high], bounds, atol=0.015)


def test_a_number_is_compared_at_its_weighted_quartiles(tmp_path):
    res = model("weighted")
    page, figures = undrawn_report(res, tmp_path, focus=["x", "h"])
    quartiles = np.quantile(PEOPLE.x.repeat(PEOPLE.w), [0.25, 0.75]).round(2)

    def average(x):
        return np.average(res.predict(PEOPLE.assign(x=x)), weights=PEOPLE.w)

    assert stated(page)[:2] == pytest.approx([100 * average(q) for q in quartiles], abs=0.1)
    assert "adjusted for h" in page and f"with x = {quartiles[1]:g}" in page
    step = numbers_after("one unit more of x", words(page))
    assert step == pytest.approx([average(PEOPLE.x + 1) - average(PEOPLE.x)], abs=1e-3)
    x, height = figures[0].axes[0].lines[0].get_xydata()[12]
    assert height == pytest.approx(average(x), abs=1e-3) and "Result for h" in page


def test_a_number_is_never_set_beyond_its_range(tmp_path):
    data = PEOPLE.assign(q=np.where(PEOPLE.z > 8, PEOPLE.z, PEOPLE.z / 10))  # quartiles in one band
    page = written_report(fit("y ~ cut(q, 2)", data, "ep"), tmp_path, focus="q")
    assert 8.97 < data.q.max() < 8.98 and "with q = 8.97," in page and "one unit more" not in page


def test_scores_count_the_weights(tmp_path):
    weighted, repeated = (
        re.search("Deviance.*commoner", words(written_report(model(kind), tmp_path)))[0]
        for kind in ("weighted", "repeated")
    )
    assert weighted == repeated


@pytest.mark.parametrize(
    "kind, phrases",
    [
        ("census", ["2,000,000,000 trials in 20 rows", "on 18 degrees of freedom", "skewness"]),
        ("survey", ["3 rows of weight 0", "sandwich covariance estimated from 40 clusters"]),
        ("groups", ["an intercept for each of the 40 levels of site", "exponential", "sd(Inter"]),
        (
            "ordered",
            [
                "3 ordered categories",
                "Cutpoints",
                "grade = 3 (the highest category)",
                "Ratio estimate",
                "pooled in 10 bins",
            ],
        ),
    ],
)
def test_each_kind_of_model_is_described_and_cited(kind, phrases, tmp_path):
    page, _ = undrawn_report(model(kind), tmp_path, focus="x")
    text, listed = words(page).split(" References ")
    assert [phrase for phrase in phrases if phrase not in text] == []
    cited = set(re.findall(r"\((?:see )?([A-Z]\w+)[^()]* (\d{4})\)", text))
    works = re.findall(r'class="reference">(\w+),.*?\((\d{4})\)\. .{40}', page)
    assert (
        cited == set(works) and "Biometrika 109, 901–919." in listed and "Lewandowski" not in listed
    )


def test_no_observation_can_be_read_from_the_plots(tmp_path):
    data = PEOPLE.assign(g=np.where(PEOPLE.index < 3, "rare", PEOPLE.h))
    figures = undrawn_report(fit("sick ~ g", data), tmp_path, focus="g")[1]
    assert figures[0].axes[0].collections[1].get_offsets()[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize("levels", [60, 61])
def test_up_to_sixty_levels_are_named(levels, tmp_path):
    res = fit("sick ~ x + (1 | who)", PEOPLE.assign(who=PEOPLE.index % levels + 700))
    ax = undrawn_report(res, tmp_path)[1][0].axes[0]
    means = res.random_effects["who"]["mean"].droplevel(1).sort_values(ascending=False)
    names = [int(tick.get_text()) for tick in ax.get_yticklabels()]
    np.testing.assert_allclose(means[names], means if levels == 60 else [])


@pytest.mark.parametrize("formula, curves", [("y ~ h * x", 2), ("y ~ h * z + x", 1)])
def test_variables_in_focus_that_interact_are_drawn_one_by_the_other(formula, curves, tmp_path):
    res = fit(formula, PEOPLE, "ep")
    page, (_, figure, *_) = undrawn_report(res, tmp_path, focus=["h", "x"])
    lines = figure.axes[0].lines
    assert len(lines) == curves and ("against x, by h" in page) == (curves == 2)
    x, height = lines[-1].get_xydata()[5]
    rows = PEOPLE.assign(x=x, h="v" if curves == 2 else PEOPLE.h)
    assert height == pytest.approx(res.predict(rows).mean(), abs=2e-3)


@pytest.mark.parametrize("n, together", [(20, 1), (5, 2)])
def test_each_dose_has_its_circle_if_it_has_ten_trials(n, together, tmp_path):
    data = DOSES.assign(dead=DOSES.dead * n // 20, n=n)
    res = fit("cbind(dead, n - dead) ~ log(dose)", data, "ep")
    effect, *_, checks = undrawn_report(res, tmp_path, focus="dose")[1]
    _band, circles = effect.axes[0].collections  # and no rug
    shares = (data.dead / n).to_numpy().reshape(-1, together).mean(axis=1)
    np.testing.assert_allclose(circles.get_offsets()[:, 1], shares)
    assert len(checks.axes[0].lines[1].get_xdata()) == (4 if n == 20 else 2)


def test_the_stated_numbers_add_up(tmp_path):
    data = PEOPLE.assign(y=PEOPLE.y * 1.0, band=PEOPLE.site % 4)
    page = written_report(fit("y ~ C(band) + x + C(k)", data, "ep"), tmp_path, focus="band")
    text = words(page).replace("−", "-")
    first, *later = map(float, re.findall(r"(?:from|to|it is) ([\d.]+)%", text))
    gaps = [float(gap) for gap in re.findall(r"a difference of (\S+)", text)]
    assert len(gaps) == 3 and gaps == pytest.approx(np.subtract(later, first), abs=1e-9)
    assert "that y = 1 goes" in text and ". With band = 3 it is" in text


def test_probabilities_and_differences_come_from_the_same_draws():
    res = fit("y ~ g + x", PEOPLE, "ep")
    found = side_by_side(res._fit, Scenarios(res._fit.training), "g", [*"abc"], [0.025, 0.975])
    p = found.probabilities[:, 0, 0]
    np.testing.assert_allclose(found.differences[:, 0, 0], p[1:] - p[0], atol=1e-12)
    for how, table in ("difference", found.differences), ("ratio", found.ratios):
        alone = res.avg_comparisons("g", [*"abc"], comparison=how).summary_frame()
        np.testing.assert_allclose(table[:, 0], alone, rtol=0.03, atol=0.005)


@pytest.mark.parametrize("events", [0, 1])
def test_a_ratio_that_the_prior_sets_is_named_and_not_stated(events, tmp_path):
    res = fit(
        "cbind(s, 50 - s) ~ arm", {"arm": ["a", "b"], "s": [events, 1 if events else 6]}, "ep"
    )
    with collecting() as heard:
        ratio = res.avg_comparisons("arm", comparison="ratio").summary_frame()
    text = words(written_report(res, tmp_path, focus="arm"))
    assert (
        len(heard) == ("prior sets the ratio" in text) == ("a ratio of" not in text) == 1 - events
    )
    assert not ratio.se.iloc[0] > 10 * ratio.ci_upper.iloc[0]


def test_warnings_about_the_data_are_repeated(tmp_path):
    with pytest.warns(DataWarning, match="onstant") as heard:
        res = fit("y ~ x + one", PEOPLE.assign(one=1.0), "ep")
    for text in str(res.summary()), words(written_report(res, tmp_path)):
        assert str(heard[0].message) in " ".join(text.split())


def test_overdispersion_is_in_the_summary_and_once_at_the_top_of_the_report(tmp_path):
    data = dataset("drc/selenium")
    res = fit("cbind(dead, total - dead) ~ log(conc + 1)", data, "ep")
    page, text = written_report(res, tmp_path), str(res.summary())
    assert page.count("overdispersed") == 1 and page.index("overdispersed") < page.index("<h2>")
    assert "Warning: The counts are overdispersed" in text
    p = ndtr(res.params @ [data.conc**0, np.log(data.conc + 1)])
    pearson = np.sum((data.dead - data.total * p) ** 2 / (data.total * p * (1 - p)))
    assert numbers_after("Dispersion", text) == pytest.approx([pearson / (len(data) - 2)], 0.01)


def test_the_report_averages_over_the_fitted_groups(tmp_path):
    data = PEOPLE.assign(sick=PEOPLE.sick * (PEOPLE.index % 3 == 0) | (PEOPLE.site == 0))
    data["block"] = np.minimum(data.site, 2)  # one block has nearly all the rows
    res = fit("sick ~ h + (1 | block)", data)
    page = written_report(res, tmp_path, focus="h")
    known, new = (
        [100 * res.predict(data.assign(h=level), groups=groups).mean() for level in "uv"]
        for groups in ("known", "new")
    )
    assert stated(page)[:2] == pytest.approx(known, abs=0.3) and abs(known[0] - new[0]) > 10
    text = words(page)
    effect = numbers_after("h[T.v]", text[text.index("dy/dx") :])
    assert effect == pytest.approx([(known[1] - known[0]) / 100], abs=0.002)


def test_strata_and_the_small_sample_rule_are_described(tmp_path):
    res = fit("y ~ x", PEOPLE.assign(area=PEOPLE.site % 4), cluster="site", strata="area")
    page, df = words(written_report(res, tmp_path)), res.diagnostics["least_df"]
    for text in " ".join(str(res.summary()).split()), page:
        assert "40 clusters of site in 4 strata of area" in text and f"t on {df:.0f} df" in text
    assert "jackknife" in page and "Survey Methodology" in page


@pytest.mark.parametrize("method", ["pfm", Exact(draws=1000)], ids=["pfm", "exact"])
def test_learnt_scales_are_described_as_the_method_treats_them(method, tmp_path):
    fit("y ~ x + z", PEOPLE, method, prior=Normal("auto")).save(tmp_path / "fit.pvb")
    page = written_report(load(tmp_path / "fit.pvb"), tmp_path)
    assert page.count("integrated over") == 2 * (method != "pfm") and "half-Cauchy" in page
    assert ("taken as known" in page) == (method == "pfm")
    assert "sampled by" not in page or "skew-normal" not in page.split("References")[0]


def test_a_fit_that_ep_handed_to_the_sampler_is_described_as_sampled(tmp_path):
    res = model("groups")
    chains = {"sampler": "HMC", "chains": 8, "draws": 800, "rhat": 1.002, "ess": 700.0}
    solution = replace(res._fit.solution, diagnostics={**res._fit.diagnostics, **chains})
    handed = replace(res._fit, finished=replace(res._fit.finished, solution=solution))
    text = words(written_report(ProbitVBResults(res.model, handed), tmp_path))
    assert "handed the fit to the sampler" in text and "800 draws from 8 chains" in text
    assert "Monte Carlo error of a 95% bound" in text and "was too rough" in text
    assert "approximated by" not in text and "corrected for" not in text


def test_a_fit_without_rows_reports_what_it_can(tmp_path):
    model("groups").save(tmp_path / "fit.pvb", data=False)
    page, figures = undrawn_report(load(tmp_path / "fit.pvb"), tmp_path)
    assert "saved without them" in page and "Leave-one-out" not in page and len(figures) == 1
    assert numbers_after("x", words(page)) == pytest.approx([model("groups").params["x"]], abs=1e-4)


def test_of_hundreds_of_variables_the_effects_are_those_of_the_shown_coefficients(tmp_path):
    x = np.random.default_rng(0).standard_normal((40, 210))
    res = fit("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=x[:, 7] > 0), "ep")
    coefficients, effects = words(written_report(res, tmp_path)).split("dy/dx")
    listed = [set(re.findall(r"(x\d+) -?\d", text)) for text in (coefficients, effects)]
    assert listed[0] == listed[1] and len(listed[0]) in (19, 20)
    expected = res.get_margeff().summary_frame().loc["x7"]
    assert numbers_after("x7", effects, 2) == pytest.approx(expected[:2], abs=0.15 * expected.se)


def test_a_report_is_not_written_under_another_formats_name(tmp_path):
    with pytest.raises(OptionError, match="'fit.html'.*browser"):
        model("plain").report(tmp_path / "fit.PDF")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "focus, message", [("xx", "Did you mean 'x'"), ("site", "only groups"), (3, "variable's name")]
)
def test_a_wrong_focus_writes_nothing(focus, message, tmp_path):
    with pytest.raises(OptionError, match=message):
        model("groups").report(tmp_path / "fit.html", focus=focus)
    assert not list(tmp_path.iterdir())


def test_an_ordered_outcome_is_stated_by_its_highest_category(tmp_path):
    res = model("ordered")
    expected = [100 * res.predict(PEOPLE.assign(h=level))[3].mean() for level in "uv"]
    found = stated(undrawn_report(res, tmp_path, focus="h")[0])
    assert found[:3] == pytest.approx([*expected, expected[1] - expected[0]], abs=0.1)
