"""The score test of parallel slopes. Its size is measured in benchmarks/effects.py."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, frame
from scipy.optimize import minimize
from scipy.special import ndtr

from probitvb import DataWarning, Normal, NotAvailableError

HOUSING = {"ordered": ["Low", "Medium", "High"], "freq_weights": "Freq"}


def test_against_the_likelihood_ratios_of_ordinal():
    # nominal_test(clm(Sat ~ Infl + Type + Cont, data = housing, weights = Freq, link = "probit"))
    data, formula = dataset("MASS/housing"), "Sat ~ Infl + Type + Cont"
    table = fit(formula, data, **HOUSING).parallel_slopes_test()
    assert table.df.to_dict() == {"Infl": 2, "Type": 3, "Cont": 1, "all": 6}
    np.testing.assert_allclose(table.statistic, [1.779, 5.479, 2.542, 9.013], rtol=0.04)
    np.testing.assert_allclose(table.pvalue, [0.411, 0.140, 0.111, 0.173], atol=0.015)
    tight = fit(formula, data, prior=Normal(0.02), **HOUSING).parallel_slopes_test()
    np.testing.assert_allclose(tight, table, rtol=1e-3)


def test_against_numerical_derivatives():
    data = frame(200).assign(k=lambda d: np.digitize(d.x + d.z / 2, [3.5, 4.5, 6]))
    x, had = data.x.to_numpy()[:, None] - 2, np.eye(4)[data.k]

    def probabilities(v):  # a slope, three cutpoints, and two differences of slopes
        return -np.diff(ndtr(x * (v[0] + np.r_[0, v[4:]]) - v[1:4]), prepend=1, append=0)

    def loss(v):
        return -np.sum(had * np.log(np.maximum(probabilities(np.r_[v, 0, 0]), 1e-300)))

    mode = np.r_[minimize(loss, [0.5, -0.7, 0, 1]).x, 0, 0]
    p = probabilities(mode)
    slopes = np.array([(probabilities(mode + step) - p) / 1e-6 for step in 1e-6 * np.eye(6)])
    score, information = np.sum(slopes * had / p, (1, 2)), np.einsum("ank,bnk", slopes / p, slopes)
    table = fit("k ~ x", data, ordered=True).parallel_slopes_test()
    np.testing.assert_allclose(table.statistic, score @ np.linalg.solve(information, score), 2e-3)


@pytest.mark.parametrize("term, options", [("", {"cluster": "id"}), (" + (1 | id)", {})])
def test_it_finds_the_term_that_spreads_the_categories(term, options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=400), "t": np.arange(400) % 2, "id": np.arange(400) // 8}
    )
    latent = 0.5 * data.x + rng.normal(0, 0.7, 50)[data.id] + rng.normal(size=400)
    data["y"] = np.digitize(latent / (1 + 1.5 * data.t), [-0.5, 0.5])
    pvalues = fit(f"y ~ x + t{term}", data, ordered=True, **options).parallel_slopes_test().pvalue
    assert pvalues["t"] < 1e-4 and pvalues["x"] > 0.05


def test_copies_of_a_row_in_one_cluster_add_no_evidence():
    data = frame(150).assign(id=np.arange(150))
    once, often = (
        fit(
            "k ~ x + h", pd.concat([data] * copies), ordered=True, cluster="id"
        ).parallel_slopes_test()
        for copies in (1, 4)
    )
    np.testing.assert_allclose(once, often, rtol=0.01)


@pytest.mark.parametrize(
    "formula, rows, message",
    [
        ("y ~ x", 50, "three categories"),
        ("k ~ 1", 50, "no predictor"),
        ("k ~ x * g", 12, "far fewer"),
    ],
)
def test_what_cannot_be_tested_is_refused(formula, rows, message):
    with pytest.raises(NotAvailableError, match=message):
        fit(formula, frame(rows), ordered=True).parallel_slopes_test()


def test_too_few_clusters_get_no_p_value():
    res = fit("k ~ x + z", frame(300).assign(id=np.arange(300) % 8), ordered=True, cluster="id")
    with pytest.warns(DataWarning, match="With 8 clusters.*'all'"):
        assert res.parallel_slopes_test().pvalue.isna().tolist() == [False, False, True]
