"""Weights and clusters, as they are read."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame, same_fit

from probitvb import DataError, DataWarning, OptionError, ProbitVB, load, probit_vb
from probitvb.design.training import rebuilt
from probitvb.priors import GroupPrior

DATA = frame()[["y", "x", "g", "k"]].set_axis(100 + np.arange(120)).assign(id=np.arange(120) // 6)


def training(formula="y ~ x", data=DATA, **options):
    return ProbitVB.from_formula(formula, data, **options)._training


def with_weight(value):
    return DATA.assign(k=DATA.k.astype(float).mask(DATA.index == 107, value))


@pytest.mark.parametrize("method", ["pfm", "mf", "ep"])
def test_frequencies_give_the_fit_of_the_repeated_rows(method):
    data, formula = DATA.assign(k=DATA.k - 1), "y ~ x + I(x^2) + g"
    weighted = fit(formula, data, method, freq_weights="k")
    same_fit(weighted, fit(formula, data.loc[data.index.repeat(data.k)], method), 1e-4)
    assert weighted.predict().index.equals(data.index[data.k > 0])


def test_weights_by_name_or_by_value_and_what_the_dot_leaves_out():
    for weights, cluster in ("k", "id"), (DATA.k[::-1], DATA.id[::-1]):
        found = training("y ~ .", freq_weights=weights, cluster=cluster)
        assert found.coefficients.names == ["Intercept", "x", "g[T.b]", "g[T.c]"]
        assert found.weights.tolist() == DATA.k.tolist()
        assert found.clusters.tolist() == DATA.id.tolist()
    found = training("y ~ . - id", DATA.assign(freq_weights=DATA.x**2), freq_weights=2 * DATA.k)
    assert found.coefficients.names[-2:] == ["k", "freq_weights"]
    assert found.weights.tolist() == (2 * DATA.k).tolist()
    assert "k" in training("y ~ x + k", freq_weights="k").coefficients.names


def test_sampling_weights_have_a_mean_of_one_over_the_observations():
    found = training(sampling_weights=1e307 * DATA.k.to_numpy())
    assert found.sampled
    np.testing.assert_allclose(found.weights, DATA.k / DATA.k.mean())
    found = training("cbind(y + id, 3) ~ x", sampling_weights="k")
    assert found.observations == pytest.approx((DATA.y + DATA.id + 3).sum())
    assert np.ptp(found.weights / DATA.k.to_numpy()[found.response.rows]) < 1e-12


def test_a_zero_drops_its_row_and_a_gap_is_a_gap():
    data = with_weight(0).assign(x=DATA.x.mask(DATA.index == 107))
    zero = training(data=data, freq_weights="k", missing="raise")
    gap = training(data=with_weight(np.nan), freq_weights="k")
    assert (
        np.flatnonzero(~zero.kept.mask).tolist() == np.flatnonzero(~gap.kept.mask).tolist() == [7]
    )
    assert (zero.dropped, zero.options.weightless, gap.dropped) == (0, 1, 1)
    for option in "freq_weights", "sampling_weights", "cluster":
        with pytest.raises(DataError, match="'k' has missing values.*row 107"):
            training(data=with_weight(np.nan), missing="raise", **{option: "k"})


@pytest.mark.parametrize(
    "labels", [2**62 + DATA.id, pd.to_datetime(DATA.id, unit="D"), "c" + (DATA.id + 10).astype(str)]
)
def test_clusters_are_labels_of_any_type(labels):
    for options in {"data": DATA.assign(id=labels), "cluster": "id"}, {"cluster": list(labels)}:
        assert training(**options).clusters.tolist() == DATA.id.tolist()


@pytest.mark.parametrize(
    "data, options, error, message",
    [
        (with_weight(-1), {"freq_weights": "k"}, DataError, "not negative, but row 107 has -1"),
        (with_weight(np.inf), {"sampling_weights": "k"}, DataError, "row 107 has inf"),
        (with_weight(1e300), {"freq_weights": "k"}, DataError, "no count of observations"),
        (DATA.assign(k=0), {"freq_weights": "k"}, DataError, "every weight in 'k' is 0"),
        (DATA, {"freq_weights": "g"}, DataError, "must be numbers"),
        (DATA, {"freq_weights": "kk"}, DataError, "no column 'kk'"),
        (DATA, {"cluster": [1, 2]}, DataError, "each of the 120 rows"),
        (DATA, {"cluster": ["id", "g"]}, DataError, "one column"),
        (DATA.assign(id=3), {"cluster": "id"}, DataError, "one cluster"),
        (DATA, {"freq_weights": "k", "sampling_weights": "k"}, OptionError, "not both"),
        (DATA, {"freq_weights": DATA.y}, DataError, "only one value"),
    ],
)
def test_refusals(data, options, error, message):
    with pytest.raises(error, match=message):
        training(data=data, **options)


def test_fractional_frequencies_point_to_sampling_weights():
    with pytest.warns(DataWarning, match="row 107 has 0.5.*sampling_weights"):
        assert training(data=with_weight(0.5), freq_weights="k").weights[7] == 0.5


def test_a_level_for_every_row_needs_several_outcomes_in_a_row():
    data, formula = DATA.assign(row=DATA.index), "y ~ x + (1 | row)"
    with pytest.raises(DataError, match="a level for every row"):
        training(formula, data, sampling_weights="k")
    assert training("cbind(y, k) ~ x + (1 | row)", data).spec.groups


def test_a_part_is_learnt_afresh_but_keeps_the_levels():
    whole = training("y ~ x + g + (1 | id)", with_weight(0), sampling_weights="k", cluster="id")
    rows = (whole.table.column("g").values < 2) & (whole.table.column("id").values == 19)
    rows[0] = True
    part = rebuilt(whole, rows | (np.arange(119) > 60))
    assert part.coefficients.names == whole.coefficients.names
    assert part.weights.mean() == pytest.approx(1)
    assert part.rows.index.equals(DATA.index[part.kept.mask])
    assert part.rows.design.dense()[:, 1] @ part.weights == pytest.approx(0, abs=1e-9)


def test_a_saved_fit_keeps_its_weights(tmp_path):
    res = fit("y ~ . - id + I(x^2)", with_weight(0), "ep", freq_weights="k")
    res.save(tmp_path / "fit.pvb")
    again = load(tmp_path / "fit.pvb")
    same_fit(again, res)
    assert again.model._training.options == res.model._training.options


def test_a_part_with_other_frequencies():
    left = DATA.k.to_numpy() - 1
    part = rebuilt(training("y ~ x + log(k)", freq_weights="k"), slice(60), left)
    expected = training("y ~ x + log(k)", DATA[:60], freq_weights=left[:60])
    np.testing.assert_array_equal(part.counts, expected.counts)
    np.testing.assert_allclose(part.rows.design.dense(), expected.rows.design.dense())


@pytest.mark.parametrize(
    "name, way",
    [
        ("weights", "freq_weights= if a row.*sampling_weights="),
        ("seed", r"Exact\(seed=1\)"),
        ("subset", "Choose the rows first"),
        ("family", "always a probit"),
        ("offset", r"offset\(log"),
        ("groups", r"\(1 \| g\).*cluster="),
        ("standardise", "Did you mean 'standardize'"),
    ],
)
def test_arguments_of_other_packages(name, way):
    calls = (probit_vb, "y ~ x", DATA), (ProbitVB.from_formula, "y ~ x", DATA)
    for function, *arguments in [*calls, (ProbitVB, DATA.y, DATA.x)]:
        with pytest.raises(OptionError, match=way) as caught:
            function(*arguments, **{name: 1})
        assert isinstance(caught.value, TypeError)


def test_the_group_prior_reaches_the_model():
    prior = GroupPrior(scale=0.5)
    assert ProbitVB.from_formula("y ~ (1 | id)", DATA, group_prior=prior).group_prior == prior
    with pytest.raises(OptionError, match="Pass that as group_prior="):
        probit_vb("y ~ (1 | id)", DATA, prior=prior)
    with pytest.raises(OptionError, match="group_prior must be GroupPrior"):
        probit_vb("y ~ (1 | id)", DATA, group_prior=0.5)


def test_arguments_of_statsmodels_fit():
    model = ProbitVB.from_formula("y ~ x", DATA)
    same_fit(model.fit("ep", disp=0), model.fit("ep"))
    with pytest.raises(OptionError, match=r"PFM\(max_iter="):
        model.fit(maxiter=100)


@pytest.mark.parametrize("cluster", [["g", "k"], "g:k", "g / k"])
def test_two_columns_as_the_cluster_get_code_that_combines_them(cluster):
    with pytest.raises(DataError, match="name the outer one") as error:
        training(cluster=cluster)
    code = str(error.value).partition("pass cluster=")[2].partition(". If")[0]
    assert training(cluster=eval(code, {"data": DATA})).clusters.max() + 1 == 9


SURVEY = DATA.assign(s=np.repeat(["n", "e", "w"], [60, 36, 24]), psu=np.arange(120) // 12 % 5)


def test_clusters_count_within_their_strata():
    for strata in "s", SURVEY.s[::-1], SURVEY.s.tolist():
        found = training(data=SURVEY, cluster="psu", strata=strata)
        assert found.clusters.tolist() == np.repeat([3, 4, 5, 6, 7, 0, 1, 2, 8, 9], 12).tolist()
        assert found.strata.labels == ("e", "n", "w")
        assert found.strata.codes.tolist() == np.repeat([1, 0, 2], [60, 36, 24]).tolist()
        assert found.strata.sizes.tolist() == [3, 5, 2]
    assert training("y ~ .", SURVEY[["y", "x", "s"]], strata="s").coefficients.names[1:] == ["x"]


@pytest.mark.parametrize("cluster, sizes", [("psu", [3, 5]), (None, [36, 60])])
def test_a_subpopulation_keeps_the_units_that_it_lacks(cluster, sizes, tmp_path):
    data = SURVEY.assign(k=SURVEY.k * (SURVEY.psu > 0) * (SURVEY.s != "w"))
    data["x"] = data.x.mask(data.psu == 4)
    res = fit("y ~ x", data, "ep", sampling_weights="k", cluster=cluster, strata="s")
    res.save(tmp_path / "fit.pvb")
    for results in res, load(tmp_path / "fit.pvb"):
        strata = results.model._training.strata
        assert (strata.labels, strata.sizes.tolist()) == (("e", "n"), sizes)
        assert np.bincount(strata.codes).tolist() == [24, 36]


def test_a_frequency_of_zero_was_never_sampled():
    options = {"data": SURVEY, "freq_weights": 1 * (SURVEY.psu > 0), "strata": "s"}
    assert training(cluster="psu", **options).strata.sizes.tolist() == [2, 4, 2]
    with pytest.raises(OptionError, match="needs cluster="):
        training(**options)


def test_a_row_of_counts_is_one_sampling_unit():
    strata = training("cbind(k, 2) ~ x", SURVEY, strata="s").strata
    assert strata.sizes.tolist() == [36, 60, 24]
    assert np.bincount(strata.codes).tolist() == [72, 120, 48]
