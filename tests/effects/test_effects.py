import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import METHODS, MROZ, fit, frame

from probitvb import DataWarning, ProbitVBError, SpikeSlab

DATA = frame(300)


def slope(res, data, name, h=1e-4):
    up, down = (res.predict(data.assign(**{name: data[name] + s})) for s in (h, -h))
    return (up - down).mean() / (2 * h)


def jump(res, data, name, high, low):
    return (
        res.predict(data.assign(**{name: high})) - res.predict(data.assign(**{name: low}))
    ).mean()


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_against_statsmodels(mroz, at):
    res = fit(MROZ, mroz, "ep")
    theirs = (
        sm.Probit(res.model.endog, res.model.exog).fit(disp=0).get_margeff(at, dummy=at != "median")
    )
    ours = res.get_margeff(at).summary_frame()
    assert list(ours.index) == list(res.params.index[1:])
    assert list(ours) == ["dy/dx", "se", "ci_lower", "ci_upper"]
    same = ~ours.index.str.contains("T.") | (at != "median")  # it has no discrete change there
    assert np.max((np.abs(ours["dy/dx"] - theirs.margeff) / theirs.margeff_se)[same]) < 0.2
    np.testing.assert_allclose(ours.se[same], theirs.margeff_se[same], rtol=0.05)
    assert ours.equals(res.get_margeff(at).summary_frame())


@pytest.mark.filterwarnings("ignore::probitvb.DataWarning")
@pytest.mark.parametrize("method", METHODS)
def test_effects_are_finite_differences_of_predict(method):
    formula = "y ~ x + I(x**2) + x:h + bs(z, df=4) * b + relevel(g, 'b') + C(k) + offset(x / 9)"
    res = fit(formula, DATA, METHODS[method])
    expected = {
        "x": slope(res, DATA, "x"),
        "h[T.v]": jump(res, DATA, "h", "v", "u"),
        "z": slope(res, DATA, "z"),
        "b": jump(res, DATA, "b", True, False),
        **{f"g[T.{level}]": jump(res, DATA, "g", level, "b") for level in "ac"},
        **{f"k[T.{level}]": jump(res, DATA, "k", level, 1) for level in (2, 3)},
    }
    found = res.get_margeff(size=4000).summary_frame()
    assert list(found.index) == list(expected)
    np.testing.assert_allclose((found["dy/dx"] - pd.Series(expected)) / found.se, 0, atol=0.01)


def test_effects_of_a_wide_model(pairs_fit, alzheimer):
    found = pairs_fit.get_margeff().summary_frame()
    assert len(found) == 134
    expected = jump(pairs_fit, alzheimer[:300], "Genotype", "E4E4", "E2E2")
    row = found.loc["Genotype[T.E4E4]"]
    assert row["dy/dx"] == pytest.approx(expected, abs=0.1 * row.se)


def test_values_held_fixed():
    res = fit("y ~ x * g + log(z)", DATA, "ep")
    held = res.get_margeff(atexog={"g": "c", "z": 2}).summary_frame()["dy/dx"]
    assert held["x"] == pytest.approx(slope(res, DATA.assign(g="c", z=2), "x"), abs=3e-4)
    one = pd.DataFrame({"x": [DATA.x.mean()], "g": "c", "z": DATA.z.mean()})
    at_mean = res.get_margeff("mean", {"g": "c"}).summary_frame()["dy/dx"]
    assert at_mean["z"] == pytest.approx(slope(res, one, "z"), abs=3e-4)


def test_a_threshold_has_a_jump_and_no_slope():
    data = DATA.assign(z=DATA.z.round())
    found = fit("y ~ z + I(z > 5) + I(x * (z >= 3))", data, "ep").get_margeff().summary_frame()
    spelt = fit("y ~ z + s + x:t", data.assign(s=data.z > 5, t=data.z >= 3), "ep")
    expected = spelt.get_margeff().summary_frame().loc[["z", "s", "x"]]
    assert list(found.index) == ["z", "I(z > 5)", "x"]
    np.testing.assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], atol=1e-3)


def test_a_threshold_spelt_as_a_number():
    found, expected = (
        fit(f"y ~ {t}", DATA).get_margeff() for t in ("ifelse(z > 5, 1, 0)", "I(z > 5)")
    )
    np.testing.assert_allclose(found.summary_frame(), expected.summary_frame())


@pytest.mark.parametrize(
    "term, reason", [("I(z // 2)", "only in jumps"), ("sqrt(z)", "infinite at z = 0")]
)
def test_a_slope_that_does_not_exist_is_not_given(term, reason):
    res = fit(f"y ~ x + {term}", DATA.assign(z=DATA.z.round() - 1))
    with pytest.warns(DataWarning, match=reason):
        effects = res.get_margeff()
    assert np.isnan(effects.margeff).tolist() == [False, True]
    assert reason in " ".join(str(effects.summary()).split())


@pytest.mark.parametrize(
    "term", ["I(z**2)", "I(z**1.5)", "log(z + 1e-3)", "abs(z - 3)", "pmax(z, 4)"]
)
def test_edges_and_kinks_have_slopes(term):
    assert np.isfinite(
        fit(f"y ~ {term}", DATA.assign(z=DATA.z.round() - 1)).get_margeff().margeff
    ).all()


def test_an_inline_statistic_has_no_effects(tmp_path):
    with pytest.warns(DataWarning):
        res = fit("y ~ I(x - x.mean())", DATA)
    with pytest.raises(ProbitVBError, match="center"):
        res.get_margeff()
    assert "cannot be computed" in res.report(tmp_path / "fit.html").read_text("utf-8")


def test_effects_keep_the_point_mass():
    res = fit("y ~ x + z + h + k", DATA, "ep", prior=SpikeSlab(inclusion=0.05))
    bounds = res.get_margeff().conf_int()
    np.testing.assert_array_equal(np.sign(bounds), np.sign(res.conf_int()[1:]))
    assert np.any(bounds == 0)


def test_effects_follow_the_units():
    base = fit("y ~ poly(x, 2) + b", DATA).get_margeff().margeff
    moved = DATA.assign(x=1e7 + DATA.x / 100, b=10 + 5 * DATA.b)
    found = fit("y ~ poly(x, 2) + b", moved).get_margeff().margeff
    np.testing.assert_allclose(found, base * [100, 0.2], rtol=1e-4)
