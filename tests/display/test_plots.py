"""The plots of each kind of model, against numbers worked out from the data."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from matplotlib.figure import Figure
from scipy.special import ndtr
from shown import CENSUS, DOSES, PEOPLE, axes, model
from statsmodels.stats.proportion import proportion_confint

from probitvb import DataError, NotAvailableError, OptionError


def points(ax):
    """The scattered points."""
    kinds = [item for item in ax.collections if type(item).__name__ == "PathCollection"]
    return np.vstack([item.get_offsets() for item in kinds])


def bars(collection, axis):
    return np.array(collection.get_segments())[:, :, axis]


def test_a_logged_dose():
    ax = model("doses").plot_effect("dose", ax=axes())
    np.testing.assert_allclose(points(ax), np.c_[DOSES.dose, DOSES.dead / 20])
    np.testing.assert_allclose(bars(ax.collections[-1], 0)[:, 0], DOSES.dose)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.geomspace(1, 32, 60))
    assert ax.get_xscale() == "log" and ax.get_ylabel() == "P(dead)"
    assert "Others" not in ax.get_title()
    assert len(model("doses").plot_effect("dose", ax=axes(), observed=False).collections) == 1


def test_a_control_at_dose_zero_and_a_dose_that_is_not_logged():
    data = DOSES.assign(dose=DOSES.dose - 1, day=[3, 1, 2, 6, 4, 5])
    res = fit("cbind(dead, n - dead) ~ log(dose + 1) + day", data, "ep")
    ax = res.plot_effect("dose", ax=axes())
    assert ax.get_xscale() == "symlog" and ax.lines[0].get_xdata()[0] == 0
    ax = res.plot_effect("day", ax=axes())
    assert ax.get_xscale() == "linear" and "Others at their means" in ax.get_title()


def test_observed_shares_are_weighted():
    ax = model("survey").plot_effect("h", ax=axes())
    totals = PEOPLE[3:].assign(events=lambda d: d.y * d.w).groupby("h")[["events", "w"]].sum()
    np.testing.assert_allclose(points(ax)[:, 1], totals.events / totals.w)


def test_frequencies_draw_what_repeated_rows_do():
    def drawn(res):
        effect, checks = res.plot_effect("x", by="h", ax=axes()), res.plot_calibration(ax=axes())
        curves = res.plot_effect("h", by="x", ax=axes()).lines
        parts = [points(effect), bars(checks.collections[0], 1), *(c.get_xydata() for c in curves)]
        return np.vstack(parts)

    np.testing.assert_allclose(drawn(model("weighted")), drawn(model("repeated")), atol=1e-4)


def test_counts_are_never_expanded():
    res = model("census")
    assert "2,000,000,000" in str(res.summary())
    np.testing.assert_allclose(points(res.plot_effect("x", ax=axes()))[:, 1], CENSUS.k / 1e8)
    np.testing.assert_allclose(*res.plot_calibration(ax=axes()).lines[1].get_data(), atol=1e-6)
    assert np.abs(points(res.plot_residuals(ax=axes()))[:, 1]).max() < 1e-6
    assert points(res.plot_ppc(size=50, ax=axes()))[0, 0] == pytest.approx(0.5)


def test_the_curve_of_a_group_model_is_the_populations():
    res = model("groups")
    ax = res.plot_effect("x", ax=axes())
    x, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, res.predict({"x": x}, groups="new"), atol=0.003)
    assert np.abs(curve - ndtr(res.params @ [x**0, x])).max() > 0.05
    # The band is that of the population's share, and not of one new group's.
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(corners[corners[:, 0] == x[30], 1]) < 0.3
    with pytest.raises(OptionError, match="only groups the rows"):
        res.plot_effect("site")


def test_each_ordered_category_has_its_curve_and_its_calibration():
    res = fit("grade ~ x + h", PEOPLE, ordered=True)
    lines = res.plot_effect("x", by="h", ax=axes()).lines
    expected = [res.predict({"x": lines[0].get_xdata(), "h": level}).T for level in "uv"]
    np.testing.assert_allclose([line.get_ydata() for line in lines], np.vstack(expected))
    found = [line.get_xydata()[0] for line in res.plot_calibration(1, axes()).lines[1:]]
    shares = PEOPLE.grade.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(found, np.c_[res.loo().probabilities.mean(), shares])


@pytest.mark.parametrize("rows", [24, 240])
def test_calibration_keeps_identical_rows_together(rows):
    data = PEOPLE[:rows]
    shares = fit("y ~ g", data, "ep").plot_calibration(6, axes()).lines[1].get_ydata()
    np.testing.assert_allclose(shares, np.sort(data.groupby("g").y.mean()))


def test_calibration_is_not_flattered_by_many_small_levels():
    noise = pd.DataFrame(
        {"g": np.arange(400) // 4, "y": np.random.default_rng(0).random(400) < 0.5}
    )
    res = fit("y ~ C(g)", noise, "ep")
    expected, shares = res.plot_calibration(ax=axes()).lines[1].get_data()
    # The few rows whose three others were all events, and which all are not, join the next bin.
    others = (noise.groupby("g").y.transform("sum") - noise.y).clip(upper=2)
    np.testing.assert_allclose(shares, noise.groupby(others).y.mean(), atol=0.02)
    np.testing.assert_allclose(expected, res.loo().probabilities.groupby(others).mean(), atol=0.01)
    assert np.ptp(expected) > 0.5


@pytest.mark.parametrize(
    "formula, levels, rows",
    [("y ~ C(g)", 21, 4), ("y ~ C(g)", 30, 6), ("y ~ C(a) * C(b)", 64, 4), ("y ~ (1 | g)", 10, 5)],
)
def test_small_cells_of_coin_flips_give_no_bin_of_one_outcome(formula, levels, rows):
    g = np.arange(levels * rows) // rows
    y = np.random.default_rng(levels).standard_normal(levels + len(g))[levels:] > 0
    res = fit(formula, pd.DataFrame({"g": g, "a": g % 8, "b": g // 8, "y": y}), "ep")
    assert np.all(np.abs(res.plot_calibration(10, axes()).lines[1].get_ydata() - 0.5) < 0.3)


def test_children_who_are_alike_are_not_sorted_by_their_own_outcome():
    for ax in model("ohio").plot_calibration(ax=axes()), model("ohio").plot_calibration(40, axes()):
        expected, shares = ax.lines[1].get_data()
        assert np.all(np.abs(shares - expected)[expected < 0.1] < 0.06)


def test_calibration_allows_for_clusters():
    """Rows copied within a cluster are worth one."""
    res = fit("y ~ 1", PEOPLE.loc[PEOPLE.index.repeat(3)].reset_index(), cluster="index")
    found = bars(res.plot_calibration(ax=axes()).collections[0], 1)[0]
    np.testing.assert_allclose(found, proportion_confint(PEOPLE.y.sum(), 240, method="wilson"))


def test_a_caterpillar():
    res = model("groups")
    ax, table = res.plot_random_effects(ax=axes()), res.random_effects["site"].droplevel(1)
    table = table.loc[[int(tick.get_text()) for tick in ax.get_yticklabels()]]
    assert len(table) == 40 and table["mean"].is_monotonic_decreasing
    np.testing.assert_allclose(ax.lines[1].get_xdata(), table["mean"])
    np.testing.assert_allclose(bars(ax.collections[0], 0), table[["ci_lower", "ci_upper"]])
    with pytest.raises(OptionError, match="'Intercept'"):
        res.plot_random_effects(term="x")
    with pytest.raises(NotAvailableError, match="group term"):
        model("plain").plot_random_effects()


def test_binned_residuals():
    res = fit("y ~ x + I(g == 'a')", PEOPLE, "ep")
    ax, p = res.plot_residuals("g", ax=axes()), ndtr(res.fittedvalues)
    np.testing.assert_allclose(points(ax)[:, 1], (PEOPLE.y - p).groupby(PEOPLE.g).mean())
    se = (p * (1 - p)).groupby(PEOPLE.g).sum() ** 0.5 / PEOPLE.groupby("g").size()
    np.testing.assert_allclose(bars(ax.collections[0], 1)[:, 1], 2 * se)


def test_a_predictive_check_finds_the_groups_that_a_model_lacks():
    def outside(res):
        ax = res.plot_ppc(by=PEOPLE.site.astype("category"), size=300, ax=axes())
        shares, (low, high) = points(ax)[:, 0], bars(ax.collections[0], 0).T
        np.testing.assert_allclose(shares, PEOPLE.groupby("site").sick.mean())
        count = np.sum((shares < low - 1e-9) | (shares > high + 1e-9))
        assert f"{count} of 40" in ax.get_title()
        return count

    assert outside(model("groups")) == 0 and outside(fit("sick ~ x", PEOPLE, "ep")) >= 5
    assert len(points(model("ordered").plot_ppc("h", size=50, ax=axes()))) == 6


def test_a_predictive_check_keeps_codes_apart_and_matches_a_series_by_its_index():
    res, codes = model("plain"), PEOPLE.site % 15
    shares = points(res.plot_ppc(by=codes[::-1], size=20, ax=axes()))[:, 0]
    np.testing.assert_allclose(shares, PEOPLE.y.groupby(codes).mean())
    with pytest.raises(DataError, match="no value for row 0"):
        res.plot_ppc(by=codes.set_axis(codes.index + 1))


def test_a_pair_with_no_clear_sign_is_pale():
    image = fit("y ~ x * h", PEOPLE, "ep").plot_interactions(ax=axes()).images[0]
    assert min(image.to_rgba(1.0)[:3]) > 0.5 > max(image.to_rgba(4.0)[:3])


def test_long_labels_stay_inside_the_figure():
    outcome, variable = "whether_the_patient_had_recovered_" * 3, "dose in mg for each kg " * 5
    data = PEOPLE.rename(columns={"y": outcome, "x": variable.strip()})
    res = fit(f"{outcome} ~ `{variable.strip()}`", data, "ep")
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    res.plot_effect(variable.strip(), ax=left), res.plot_calibration(ax=right)
    figure.draw_without_rendering()
    for text in left.xaxis.label, left.yaxis.label, right.xaxis.label:
        assert figure.bbox.padded(1).count_contains(text.get_window_extent().corners()) == 4
    assert left.get_ylabel().endswith("1)")
