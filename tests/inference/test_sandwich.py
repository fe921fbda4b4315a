"""Sandwich intervals against statsmodels and R's survey package."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import dataset

from probitvb import PFM, ApproximationWarning, OptionError, probit_vb
from probitvb.utils.notes import collecting

# From svyglm(family = quasibinomial("probit")) and svyolr(method = "probit") in survey 4.1, under
# svydesign(ids, weights = ~weight) with ids = ~1 and then ~psu: estimates, and both sets of errors.
BINARY = [
    [-1.7430, 0.19960, 0.2329, 0.6847, 1.7400, -0.21450],
    [0.1305, 0.08182, 0.1595, 0.1262, 0.1232, 0.09119],
    [0.1361, 0.08109, 0.1560, 0.1287, 0.1247, 0.09984],
]
ORDERED = [
    [-0.39860, 0.01574, 1.35300, -0.60460, -0.20000, 0.74100],
    [0.05575, 0.06459, 0.08112, 0.06569, 0.06460, 0.06676],
    [0.05119, 0.07172, 0.08162, 0.06884, 0.06712, 0.06855],
]


@pytest.fixture(scope="module")
def survey():
    return dataset("carData/CES11").assign(psu=lambda d: d.id // 20)


@pytest.fixture(scope="module")
def panel():
    return dataset("geepack/ohio")


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_against_the_survey_package(survey, cluster):
    options = {"sampling_weights": "weight", "cluster": cluster}
    binary = probit_vb("abortion ~ gender + importance + urban", survey, **options)
    levels = ["not", "notvery", "somewhat", "very"]
    ordered = probit_vb("importance ~ gender + urban + abortion", survey, ordered=levels, **options)
    both = np.vstack([ordered.summary_frame().iloc[:, :4], ordered.cutpoints])
    for found, (estimates, *errors) in (binary.summary_frame().values, BINARY), (both, ORDERED):
        expected = np.array(errors[cluster is not None])
        np.testing.assert_allclose((found[:, 0] - estimates) / expected, 0, atol=0.1)
        np.testing.assert_allclose(found[:, 1], expected, rtol=0.02)
        quantiles = (found[:, 3] - found[:, 0]) / found[:, 1]
        assert quantiles.min() > 1.96 and quantiles.max() < (2.15 if cluster else 2.0)


# The errors of the first svyglm, under strata = ~province and nest = TRUE with psu = id %/% 200:
# ids = ~psu; ids = ~1; subset(design, psu %% 3 > 0); and with one psu in each of PE and NL, under
# options(survey.lonely.psu = "adjust").
STRATIFIED = {
    "clusters": [0.1234, 0.06593, 0.1498, 0.1069, 0.1051, 0.09522],
    "rows": [0.1304, 0.08191, 0.1594, 0.1261, 0.1230, 0.09124],
    "subpopulation": [0.1532, 0.08825, 0.2083, 0.1310, 0.1467, 0.1114],
    "lonely": [0.1236, 0.06609, 0.1501, 0.1070, 0.1052, 0.09477],
}


@pytest.mark.parametrize("case", STRATIFIED)
def test_strata_against_the_survey_package(survey, case):
    psu, weight = survey.id // 200, survey.weight
    if case == "subpopulation":
        weight = weight * (psu % 3 > 0)
    if case == "lonely":
        psu = psu * ~survey.province.isin(["PE", "NL"])
    options = {"sampling_weights": weight, "cluster": None if case == "rows" else psu}
    with collecting() as notes:
        res = probit_vb(
            "abortion ~ gender + importance + urban", survey, strata="province", **options
        )
    np.testing.assert_allclose(res.bse, STRATIFIED[case], rtol=0.03)
    assert res.diagnostics["strata"] == 10
    assert [note.code for note in notes] == ["single-unit-stratum"] * (case == "lonely")


def test_clusters_against_statsmodels(panel):
    formula = "resp ~ age * smoke"
    peer = smf.probit(formula, panel).fit(disp=0, cov_type="cluster", cov_kwds={"groups": panel.id})
    res = probit_vb(formula, panel, cluster="id")
    assert res.method == "ep" and res.diagnostics["clusters"] == 537
    np.testing.assert_allclose(res.cov_params(), peer.cov_params(), rtol=0.02, atol=2e-5)
    np.testing.assert_allclose(res.sample(20_000, seed=0).std(), res.bse, rtol=0.02)


def test_copies_within_a_cluster_add_nothing(panel):
    once = probit_vb("resp ~ age + smoke", panel, cluster="id")
    thrice = probit_vb("resp ~ age + smoke", panel, cluster="id", freq_weights=[3] * len(panel))
    np.testing.assert_allclose(thrice.bse, once.bse, rtol=0.003)


def test_the_factor_for_the_number_of_clusters(panel):
    data = panel.assign(c=panel.id % 8)
    options = {"groups": data.c, "use_correction": False}
    peer = smf.probit("resp ~ age", data).fit(disp=0, cov_type="cluster", cov_kwds=options)
    res = probit_vb("resp ~ age", data, cluster="c")
    np.testing.assert_allclose(res.bse, peer.bse * np.sqrt(8 / 7), rtol=0.02)


def test_few_clusters_get_advice_that_can_be_followed(panel):
    data = panel.assign(c=panel.id % 3, w=1 + panel.id % 2)
    with pytest.warns(ApproximationWarning, match=r"only 3 clusters.*\(1 \| g\)"):
        probit_vb("resp ~ age", data, cluster="c")
    with pytest.warns(ApproximationWarning, match="only 3 clusters[^|]*strata=[^|]*$"):
        probit_vb("resp ~ age", data, cluster="c", sampling_weights="w")
    table = {"s": [30, 40, 50, 66], "x": [0, 1, 0, 1], "w": [1, 2, 1.5, 2]}
    with pytest.warns(ApproximationWarning, match="only 4 rows[^|]*one sampled unit[^|]*$"):
        probit_vb("cbind(s, 100 - s) ~ x", table, sampling_weights="w")


def test_a_coefficient_that_rests_on_one_cluster_warns(panel):
    data = panel.assign(c=panel.id % 50, treated=panel.id % 50 == 3)
    with pytest.warns(ApproximationWarning, match="treated.* rests on about 1 of the 50 clusters"):
        probit_vb("resp ~ age + treated", data, cluster="c")


def test_separation_warns(panel):
    data = panel.assign(spared=panel.id < 60)
    with pytest.warns(ApproximationWarning, match="spared.*symmetric"):
        probit_vb("resp ~ age + spared", data, cluster="id")


@pytest.mark.parametrize("method", [PFM(), "mf", "exact"])
def test_only_ep_has_a_sandwich(panel, method):
    with pytest.raises(OptionError, match="sampling weights or clusters.*method='ep'") as caught:
        probit_vb("resp ~ age", panel, method, cluster="id")
    assert ("no exact posterior to sample" in str(caught.value)) == (method == "exact")


def test_a_sandwich_needs_more_rows_than_coefficients(alzheimer):
    with pytest.raises(OptionError, match="more rows than coefficients"):
        probit_vb("Class ~ .", alzheimer[:100], event="Impaired", cluster=np.arange(100) // 2)


def test_a_few_draws_keep_an_effects_own_degrees_of_freedom():
    """Four of 40 clusters are treated, while the other coefficients rest on all of them."""
    rng, cluster = np.random.default_rng(0), np.arange(800) // 20
    data = pd.DataFrame(rng.normal(size=(800, 12))).add_prefix("v").assign(t=1 * (cluster < 4))
    data["y"] = 0.5 * data.t + rng.normal(0, 0.5, 40)[cluster] + rng.normal(size=800) > 0
    res = probit_vb("y ~ .", data, "ep", cluster=cluster)
    few, many = (res.avg_comparisons("t", size=k).summary_frame().iloc[0] for k in (100, 4000))
    assert few.ci_upper - few.ci_lower == pytest.approx(many.ci_upper - many.ci_lower, rel=0.1)
