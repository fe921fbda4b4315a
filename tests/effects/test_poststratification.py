"""Averages over new weighted rows and with fitted group effects, against `posterior_epred`."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, fit_matrix, frame, problem

import probitvb
from probitvb import DataWarning, ProbitVBError
from probitvb.effects import estimation

SIZE = 4000
ALLOWED = [0.08, 0.06, 0.2, 0.2]  # in sds: three times the error of two such sets of draws


@pytest.fixture(scope="module")
def survey():
    """Twelve states with their own slopes, and four races of which the commonest is unusual."""
    rng, data = np.random.default_rng(0), frame(500, seed=5)
    data["state"] = rng.choice(list("ABCDEFGHIJKL"), 500)
    data["race"] = rng.choice(4, 500, p=[0.7, 0.1, 0.1, 0.1])
    intercept, slope = rng.normal(0, 0.5, (2, 12))[:, pd.factorize(data.state)[0]]
    latent = intercept + (0.5 + slope) * (data.x - 2) + np.where(data.race, -1, 0.6)
    data["y"] = latent + 0.4 * (data.h == "v") + rng.standard_normal(500) > 0
    return fit("y ~ x + h + (1 + x | state) + (1 | race)", data, "ep"), data


@pytest.fixture(scope="module")
def census(survey):
    return survey[1][:60].assign(n=np.arange(60.0), region=np.arange(60) % 3)


def assert_agrees(averages, draws):
    draws = np.reshape(draws, (len(draws), -1))
    expected = np.c_[draws.mean(0), draws.std(0), np.quantile(draws, [0.025, 0.975], 0).T]
    assert np.all(
        np.abs(averages.summary_frame().to_numpy() - expected) < ALLOWED * expected[:, [1]]
    )


def epred(res, rows, groups="known"):
    return res.posterior_epred(rows, SIZE, seed=1, groups=groups).to_numpy()


@pytest.mark.parametrize("groups", ["known", "zero"])
def test_poststratified_by_any_column(survey, census, groups):
    res, shares = survey[0], pd.get_dummies(census.region).mul(census.n, axis=0)
    table = res.avg_predictions("region", newdata=census, weights="n", groups=groups, size=SIZE)
    assert_agrees(table, epred(res, census, groups) @ (shares / shares.sum()).to_numpy())


def test_a_list_keeps_some_factors_and_averages_over_the_rest(survey, census):
    res, rows = survey[0], census[:4].drop(columns="race")
    many = pd.concat([rows] * 100).assign(race=100 + np.arange(400))  # each a new race
    table = res.avg_predictions(newdata=rows, groups=["state"], size=SIZE)
    assert_agrees(table, epred(res, many).mean(axis=1))
    expected = res.predict(rows.assign(race=99))
    np.testing.assert_allclose(res.predict(rows, groups=["state"]), expected)
    with pytest.raises(ProbitVBError, match="no column 'race'"):
        res.predict(rows, groups=["race"])


def test_an_unseen_level_is_as_uncertain_as_its_own_effect(survey, census):
    res, rows = survey[0], census[:6].assign(state=["A"] * 3 + ["Z"] * 3)
    table = res.avg_predictions("state", newdata=rows, groups="known", size=SIZE)
    assert_agrees(table, epred(res, rows).reshape(SIZE, 2, 3).mean(axis=2))
    assert "did not see 1 of the levels of state" in str(table)
    with pytest.warns(DataWarning, match="check that the labels agree"):
        res.avg_predictions(newdata=rows.assign(state="Z"), groups="known", size=100)


def test_effects_move_through_the_fitted_slopes(survey):
    res, data = survey
    here, beyond, further = (epred(res, data.assign(x=data.x + k)).mean(1) for k in (0, 1e-5, 1))
    low, high = (epred(res, data.assign(h=level)).mean(axis=1) for level in "uv")
    slopes = np.c_[(beyond - here) / 1e-5, high - low]
    assert_agrees(res.get_margeff(groups="known", size=SIZE), slopes)
    assert_agrees(res.avg_comparisons("x", groups="known", size=SIZE), further - here)


def test_a_known_grouping_can_be_set(survey, census):
    res, rows = survey[0], census.drop(columns="race")
    low, high = (epred(res, rows.assign(race=k)).mean(axis=1) for k in (1, 0))
    table = res.avg_comparisons("race", (1, 0), newdata=rows, groups="known", size=SIZE)
    assert_agrees(table, high - low)


def test_a_typical_row_is_averaged_over_the_fitted_groups(survey):
    res, data = survey
    rows = data.assign(x=data.x.median())
    low, high = (epred(res, rows.assign(h=level)).mean(axis=1) for level in "uv")
    effect = res.get_margeff("median", groups="known", size=SIZE).summary_frame().loc["h[T.v]"]
    assert effect["dy/dx"] == pytest.approx(np.mean(high - low), abs=0.08 * effect.se)
    points = res.plot_effect("h", by="race", groups="known", observed=False).lines[0]
    expected = res.predict(data.assign(x=data.x.mean(), h="u", race=0)).mean()
    assert points.get_ydata()[0] == pytest.approx(expected, abs=0.002)


def test_the_default_says_when_the_fitted_groups_differ(survey):
    res, data = survey
    known = res.avg_predictions(groups="known", size=500).summary_frame().estimate.item()
    assert known == pytest.approx(data.y.mean(), abs=0.005)
    table = res.avg_predictions(size=500)
    for text in str(table), str(table.summary()):
        assert (
            "fitted groups" in text
            and f"{known:.4f}" in text
            and "state and race" in " ".join(text.split())
        )
    balanced = fit("y ~ x + (1 | id)", data.assign(id=np.arange(500) % 50), "ep")
    assert "fitted groups" not in str(balanced.avg_predictions(size=500))


def test_weights_of_the_rows_used_replace_their_counts():
    data = dataset("lme4/cbpp").assign(w=np.arange(56) % 4)
    res = fit("cbind(incidence, size - incidence) ~ period + size", data, "ep", cluster="herd")
    for table in (
        res.avg_predictions(weights=data.w),
        res.avg_predictions(newdata=data, weights="w"),
    ):
        expected = np.average(res.predict(data), weights=data.w)
        assert table.summary_frame().estimate.item() == pytest.approx(expected, abs=2e-4)


def test_new_rows_of_a_wide_model(monkeypatch):
    monkeypatch.setattr(estimation, "DRAWS_FOR_EACH", 10**6)  # as if it had too many to match
    res, rows = fit("y ~ (x + z + g + b)^2", frame(12, seed=4)), frame(5, seed=9)
    table = res.avg_predictions(newdata=rows, at={"z": [2, 6]}, size=3 * SIZE)
    low, high = (epred(res, rows.assign(z=z)).mean(axis=1) for z in (2, 6))
    np.testing.assert_allclose(table.draws.mean(), [low.mean(), high.mean()], atol=0.08 * low.std())
    assert table.contrast([-1, 1]).draws.std().item() == pytest.approx(np.std(high - low), rel=0.05)


def test_new_rows_of_a_ready_matrix():
    y, x = problem(80, 3)
    res, weights = fit_matrix(y, x, "ep"), np.arange(5)
    table = res.avg_predictions(newdata=x[:5], weights=weights).summary_frame()
    expected = np.average(res.predict(x[:5]), weights=weights)
    assert table.estimate.item() == pytest.approx(expected, abs=0.02 * table.se.item())


def test_new_rows_need_no_training_row(survey, census, tmp_path):
    options = {"newdata": census, "weights": "n", "by": "region", "groups": "known", "size": SIZE}
    survey[0].save(tmp_path / "fit.pvb", data=False)
    loaded = probitvb.load(tmp_path / "fit.pvb").avg_comparisons("h", **options)
    assert_agrees(loaded, survey[0].avg_comparisons("h", **options).draws.to_numpy())
    assert "v - u" in str(loaded.summary())


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda c: {"weights": -c.n}, "not negative, but row 1 has -1"),
        (lambda c: {"weights": c.n.where(c.n != 3)}, "row 3 has nan"),
        (lambda c: {"weights": 0 * c.n}, "all 0"),
        (lambda c: {"weights": "state"}, "must be numbers"),
        (lambda c: {"weights": [1, 2]}, "each of the 60 rows"),
        (lambda c: {"weights": "n", "newdata": None}, r"weights=data\['n'\]"),
        (lambda c: {"newdata": c[:0]}, "no rows"),
        (lambda c: {"newdata": c.assign(x=c.x.where(c.n != 7))}, "missing value of 'x' in row 7"),
        (lambda c: {"newdata": c.drop(columns="race"), "groups": "known"}, "no column 'race'"),
        (lambda c: {"newdata": c.assign(h="w")}, "level 'w'"),
        (lambda c: {"by": "regoin"}, "Did you mean 'region'"),
        (lambda c: {"by": c.region.where(c.n > 0)}, "no value of 'region' for row 0"),
        (lambda c: {"groups": "state"}, r"groups=\['state'\]"),
        (lambda c: {"groups": ["sate"]}, "Did you mean 'state'"),
        (lambda c: {"at": {"state": "A"}}, "groups='known'"),
        (lambda c: {"at": {"state": "Z"}, "groups": "known"}, "saw no state 'Z'"),
        (lambda c: {"outcome": "score"}, "for an ordered outcome"),
    ],
)
def test_bad_arguments(survey, census, change, message):
    with pytest.raises(ProbitVBError, match=message):
        survey[0].avg_predictions(**{"newdata": census, **change(census)})


def test_group_coefs_add_the_population_with_its_correlation(survey):
    res = survey[0]
    table, row = res.group_coefs["state"].loc["C"], {"state": "C", "race": 0, "h": "u"}
    rows = pd.DataFrame([row | {"x": 0.0}, row | {"x": 1.0}])
    slope = np.diff(res.posterior_epred(rows, SIZE, 1, "linear").to_numpy())
    np.testing.assert_allclose(
        table.loc["x"][:2], [slope.mean(), slope.std()], atol=0.06 * slope.std()
    )
    effects = res.random_effects["state"].loc["C", "mean"]
    np.testing.assert_allclose(table["mean"], effects + res.params[["Intercept", "x"]])
