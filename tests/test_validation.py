import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame

from probitvb import (
    ApproximationWarning,
    DataError,
    DataWarning,
    Normal,
    ProbitVBError,
    compare,
    cross_validate,
)
from probitvb.diagnostics.predictive.folds import Folds

DATA = frame()
FOLDS = np.array(list("abc") * 40)


@pytest.mark.parametrize("prior", [Normal(), Normal("auto")])
def test_each_fold_is_a_fit_of_its_own(prior):
    formula, data = "y ~ scale(x) + ns(z, df=2) + g", DATA.assign(x=DATA.x.where(DATA.index != 4))
    found = cross_validate(formula, data, FOLDS, method="ep", prior=prior)
    parts = [
        fit(formula, data[k != FOLDS], "ep", prior=prior).predict(data[k == FOLDS]) for k in "abc"
    ]
    p, y = pd.concat(parts).dropna().sort_index(), DATA.y.drop(4)
    pd.testing.assert_series_equal(found.probabilities, p, check_index_type=False)
    assert found.log_loss == pytest.approx(-np.log(p.where(y == 1, 1 - p)).sum())
    assert found.deviance == 2 * found.log_loss
    assert found.auc == pytest.approx(np.mean(np.greater.outer(p[y == 1].values, p[y == 0].values)))


def test_folds_are_stratified_and_seeded():
    training = fit("y ~ x", DATA)._fit.training
    labels = np.argmax([Folds(5, 0, training, DATA).share(k) for k in range(5)], axis=0)
    assert np.ptp(pd.crosstab(labels, DATA.y).to_numpy(), axis=0).max() <= 1
    first, again, other = (
        cross_validate("y ~ x", DATA, seed=s, method="ep").log_loss for s in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("level", ["_first", "z_last"])
def test_a_level_wholly_in_one_fold(level):
    data = DATA.assign(g=DATA.g.where(DATA.index != 0, level))
    found = cross_validate(
        "y ~ x * g + bs(z, df=4) + scale(1 * (g == level))",
        data,
        FOLDS,
        method="ep",
        context={"level": level},
    )
    assert found.probabilities.between(0, 1).all() and 0.15 < found.probabilities[0] < 0.85


def test_counts_stay_in_their_rows_fold():
    counts = DATA.groupby(["g", "k"]).y.agg(s="sum", n="size").reset_index()
    found = cross_validate("cbind(s, n - s) ~ g + k", counts, counts.k, method="ep")
    expanded = cross_validate("y ~ g + k", DATA, DATA.k, method="ep")
    assert found.log_loss == pytest.approx(expanded.log_loss)


def test_a_column_of_fold_labels():
    data = DATA[["y", "x"]].assign(site=FOLDS)
    named, given = (cross_validate("y ~ x", data, f, method="ep") for f in ("site", FOLDS))
    assert named.pointwise.equals(given.pointwise)
    with pytest.warns(DataWarning, match="makes a predictor of 'site'"):
        cross_validate("y ~ .", data, "site", method="ep")
    with pytest.raises(DataError, match="Did you mean 'site'"):
        cross_validate("y ~ x", data, "sites")


@pytest.mark.parametrize("folds", [1, 2.5, 1000, FOLDS[:5], ["a"] * 120, [([0], [1, 2])], DATA.y])
def test_bad_folds(folds):
    with pytest.raises(ProbitVBError, match="fold"):
        cross_validate("y ~ x", DATA, folds)


def test_compare_ranks_by_paired_scores():
    fits = {"none": fit("y ~ 1", DATA), "x": fit("y ~ x", DATA[::-1], "ep", prior=Normal("auto"))}
    table = compare(fits)
    gaps = fits["none"].loo().pointwise - fits["x"].loo().pointwise
    assert list(table.index) == ["x", "none"] and table.elpd["x"] == fits["x"].loo().elpd
    assert table.elpd_diff.tolist() == [0, pytest.approx(gaps.sum())]
    assert table.se_diff.tolist() == [0, pytest.approx(gaps.std() * np.sqrt(len(DATA)))]


@pytest.mark.parametrize(
    "formula, data",
    [("y ~ x", DATA[1:]), ("y ~ x", DATA.set_axis(DATA.index + 1)), ("b ~ x", DATA)],
)
def test_compare_refuses_other_rows_or_outcomes(formula, data):
    with pytest.raises(DataError, match="different"):
        compare({"a": fit("y ~ x", DATA), "b": fit(formula, data)})


def test_each_kind_of_warning_from_the_folds_is_given_once():
    rng = np.random.default_rng(0)
    x, z, noise = rng.standard_normal((3, 900))
    data = pd.DataFrame({"y": x + 2 * z + noise > 0, "x": x, "z": z})
    data.loc[0, ["y", "x"]] = True, 9876.5
    with pytest.warns(ApproximationWarning) as caught:
        cross_validate("y ~ x + z", data, 3, method="pfm")
    messages = [str(warning.message) for warning in caught]
    for kind in "PFM's 95% intervals are off", "The prior overrides the data":
        assert sum(kind in message for message in messages) == 1
