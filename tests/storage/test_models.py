"""Each kind of model comes back from its file as it was."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame

from probitvb import EP, ConvergenceWarning, DataWarning, Exact, Normal, ProbitVB, load
from probitvb.priors import GroupPrior

GRADES = ["low", "mid", "high"]
DATA = frame(160).assign(
    site=lambda d: d.index % 8,
    grade=lambda d: pd.Categorical.from_codes(d.y + (d.x > 2.3), GRADES, True),
    w=lambda d: d.z / 3,
    x=lambda d: d.x.where(d.index != 3),
)
NEW = DATA[4:9].assign(site=[0, 1, 2, 99, 99])
MODELS = {
    "groups": ("y ~ x + (1 | site)", {"group_prior": GroupPrior(0.5, 3)}),
    "slopes": ("cbind(k, y) ~ z + (1 + z | site)", {}),
    "ordered": ("grade ~ z + g", {"ordered": True, "prior": Normal(2), "freq_weights": "k"}),
    "ordered groups": ("grade ~ z + (1 | site)", {"ordered": GRADES[::-1]}),
}
SANDWICHES = {
    "weights": ("y ~ x + g", {"sampling_weights": DATA.w.to_numpy()}),
    "clusters": ("y ~ x + g", {"sampling_weights": "w", "cluster": DATA.index // 3}),
    "ordered clusters": ("grade ~ z", {"ordered": True, "cluster": DATA.index // 3}),
}


def answers(res):
    tables = [res.summary_frame(), res.cov_params(), res.predict(NEW), res.sample(3, seed=0)]
    for name in "group_params", "cutpoints":
        tables.append(getattr(res, name, None))
    tables += getattr(res, "random_effects", {}).values()
    return str(res.summary()), [pd.DataFrame(table) for table in tables]


def assert_comes_back(res, folder):
    res.save(folder / "fit.pvb")
    summary, tables = answers(res)
    again = load(folder / "fit.pvb")
    found = answers(again)
    assert found[0] == summary and again.model.group_prior == res.model.group_prior
    for table, expected in zip(found[1], tables, strict=True):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-9)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(again)).bse, res.bse, rtol=1e-9)


@pytest.mark.parametrize("name", [*MODELS, *SANDWICHES])
def test_by_ep(name, tmp_path):
    formula, options = {**MODELS, **SANDWICHES}[name]
    assert_comes_back(fit(formula, DATA, "ep", **options), tmp_path)


@pytest.mark.filterwarnings("ignore::probitvb.ConvergenceWarning")
@pytest.mark.parametrize("name", ["slopes", "ordered", "ordered groups"])
def test_by_sampling(name, tmp_path):
    formula, options = MODELS[name]
    assert_comes_back(fit(formula, DATA, Exact(draws=200), **options), tmp_path)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-03-25", periods=8, tz="Europe/Rome"),
        pd.Index(pd.date_range("2020-01-01", periods=8).date),
        pd.Index(2**62 + np.arange(8)),
        pd.Index([f"{k:02}" for k in range(8)]),
    ],
    ids=["times", "dates", "long numbers", "text"],
)
def test_the_labels_of_groups(labels, tmp_path):
    data = DATA.assign(site=labels[DATA.site])
    res = fit("y ~ z + (1 | site)", data, "ep")
    res.save(tmp_path / "fit.pvb")
    again = load(tmp_path / "fit.pvb")
    assert again._fit.training.spec.groups[0].levels == tuple(labels)
    np.testing.assert_allclose(again.predict(data[:8]), res.predict()[:8], rtol=1e-9)


def test_warnings_about_the_data_are_given_once_and_kept(tmp_path):
    data = frame().assign(same=1.0)
    makers = {
        "formula": lambda: ProbitVB.from_formula("y ~ x + same", data),
        "matrix": lambda: ProbitVB(data.y, data[["x", "same"]].assign(same=2.0, const=1)),
    }
    for name, make in makers.items():
        with pytest.warns(DataWarning, match="Constant in the rows used: 'same'") as given:
            res = make().fit("ep")
        notes = [(str(warning.message), warning.category) for warning in given]
        assert len(set(notes)) == len(notes)
        for _ in range(2):
            assert [(note.message, note.category) for note in res._fit.training.notes] == notes
            res.save(tmp_path / name)
            res = load(tmp_path / name)


def test_a_fit_that_did_not_converge_still_says_so(tmp_path):
    with pytest.warns(ConvergenceWarning):
        fit("y ~ z", DATA, EP(max_iter=1)).save(tmp_path / "fit.pvb")
    assert not load(tmp_path / "fit.pvb").converged


def test_the_standardized_view_stays_standardized(tmp_path):
    res = fit("y ~ z", DATA, "ep")
    res.standardized.save(tmp_path / "fit.pvb")
    assert load(tmp_path / "fit.pvb").params.z == pytest.approx(res.params.z * 2 * DATA.z.std())
