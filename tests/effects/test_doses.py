"""Effective doses, against MASS and against the coefficients' own draws."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, frame
from scipy.special import ndtri

from probitvb import DataWarning, OptionError

DATA = frame(300, seed=1)
# Collett's tobacco budworms: 20 moths of each sex at each dose.
BUDWORMS = pd.DataFrame(
    {
        "dose": np.tile(2.0 ** np.arange(6), 2),
        "dead": [1, 4, 9, 13, 18, 20, 0, 2, 6, 10, 12, 16],
        "sex": np.repeat(["M", "F"], 6),
    }
)


def test_menarche_against_mass():
    # dose.p(glm(cbind(Menarche, Total - Menarche) ~ Age, binomial("probit"), menarche), p = ...)
    res = fit("cbind(Menarche, Total - Menarche) ~ Age", dataset("MASS/menarche"), "ep")
    table = res.effective_dose("Age", [0.1, 0.5, 0.9], size=2000).summary_frame()
    expected = np.array([[11.6073, 0.06055], [13.0190, 0.03855], [14.4307, 0.05941]])
    assert np.abs((table.to_numpy()[:, :2] - expected) / expected[:, 1:]).max() < 0.05


def test_relative_potency_through_a_logarithm():
    # dose.p(glm(cbind(dead, 20 - dead) ~ sex + log(dose) - 1, binomial("probit")), c(2, 3))
    res = fit("cbind(dead, 20 - dead) ~ sex + log(dose)", BUDWORMS, "ep")
    doses = res.effective_dose("dose", at={"sex": ["M", "F"]}, size=2000)
    np.testing.assert_allclose(np.log(doses.summary_frame().estimate), [1.5417, 2.2581], atol=0.008)
    draws = res.sample(20_000, seed=0)
    expected = np.quantile(draws["sex[T.M]"] / draws["log(dose)"], [0.5, 0.025, 0.975])
    potency = doses.contrast("reference", "ratio").summary_frame().loc["F / M"]
    np.testing.assert_allclose(np.log(potency.drop("se")), expected, atol=0.02)


@pytest.mark.parametrize(
    "term, inverse",
    [
        ("sqrt(z)", np.square),
        ("I(1 / z)", np.reciprocal),
        ("I(z^3)", np.cbrt),
        ("log(z + 5)", lambda t: np.exp(t) - 5),
    ],
)
def test_any_transform_is_inverted(term, inverse):
    data = DATA.assign(y=DATA.z + 2 * np.random.default_rng(0).normal(size=300) > 5)
    res = fit(f"y ~ {term}", data, "ep")
    intercept, slope = res.sample(20_000, seed=0).to_numpy().T
    expected = inverse((ndtri(0.6) - intercept) / slope)
    table = res.effective_dose("z", 0.6, size=2000).summary_frame().drop(columns="se")
    bounds = np.quantile(expected, [0.5, 0.025, 0.975])
    np.testing.assert_allclose(table.iloc[0], bounds, atol=0.1 * expected.std())


def test_the_average_probability_at_the_dose_is_p():
    data = DATA.assign(k=np.digitize(DATA.x + np.random.default_rng(0).normal(size=300), [1.5, 3]))
    res = fit("k ~ bs(x, df=4) + z + h", data, ordered=True)
    doses = res.effective_dose("x", 0.4, size=1000).summary_frame().estimate[0.4]
    for level, dose in doses.items():
        average = res.avg_predictions(at={"x": dose}, outcome="cumulative", size=1000).draws
        assert average[dose, level].median() == pytest.approx(0.4, abs=0.005)


def test_a_dose_that_the_data_cannot_give_says_so():
    data = DATA.assign(
        hump=2 - 2 * (DATA.x - 2) ** 2 + np.random.default_rng(0).normal(size=300) > 1
    )
    with pytest.warns(DataWarning, match="sign of the slope in k"):
        fit("y ~ k", DATA, "ep").effective_dose("k", size=500)
    hump = fit("hump ~ x + I(x^2)", data, "ep")
    with pytest.warns(DataWarning, match="more than once"):
        lowest = hump.effective_dose("x", size=500).summary_frame().iloc[0]
    assert lowest.ci_lower < 2 - 0.5**0.5 < lowest.ci_upper < 2
    with pytest.warns(DataWarning, match="no bound on that side"):
        never = hump.effective_dose("x", 0.9999, size=500).summary_frame()
    np.testing.assert_equal(never.to_numpy(), [[np.nan, np.nan, -np.inf, np.inf]])


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"variable": "h"}, "acts smoothly"),
        ({"variable": "z"}, "not in steps"),
        ({"variable": "x", "p": 50}, "between 0 and 1"),
        ({"variable": "x", "p": []}, "between 0 and 1"),
        ({"variable": "x", "at": {"x": 1}}, "cannot hold it"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(OptionError, match=message):
        fit("y ~ x + h + I(z > 4)", DATA).effective_dose(**arguments)
