import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, fit, fit_matrix, frame, problem
from scipy import sparse

from probitvb import (
    ApproximationWarning,
    DataError,
    FormulaError,
    Normal,
    ProbitVBWarning,
    SpikeSlab,
    load,
    probit_vb,
)

DATA = frame(90).assign(
    x=lambda d: d.x.where(d.index != 3), band=lambda d: pd.cut(d.z, [0, 4.5, 9])
)
FORMULA = "y ~ bs(z, df=4) + scale(x) * C(g, contr.sum) + factor(k) + band + offset(b / 4)"
FILES = Path(__file__).parents[1] / "files"


def assert_identical(found, expected, new, others=()):
    copies = found, *others
    for res in copies:
        assert str(res.summary()) == str(expected.summary()) and res.prior == expected.prior
        assert res.diagnostics == expected.diagnostics
    questions = (
        lambda r: r.summary_frame(),
        lambda r: r.get_prediction(new).summary_frame(),
        lambda r: r.predict().to_frame(),
        lambda r: r.loo().pointwise.to_frame(),
        lambda r: r.sample(3, seed=0),
        lambda r: r.get_margeff(size=100).summary_frame(),
    )
    for k, ask in enumerate(questions):
        answer = ask(expected)
        for res in copies if k < 3 else [found]:  # a pickle rebuilds nothing, so a few will do
            pd.testing.assert_frame_equal(ask(res), answer, check_exact=True, check_freq=False)


def reopened(res, folder, **options):
    res.save(folder / "fit.pvb")
    return load(folder / "fit.pvb", **options)


@pytest.mark.parametrize(
    "formula, rows", [(FORMULA, 90), ("y ~ (x + z + g + h + b)^4 - x", 25)], ids=["tall", "wide"]
)
@pytest.mark.parametrize(
    "method, prior",
    [
        *[
            (method, Normal({"g": 1, ...: 2} if name == "mf" else 5))
            for name, method in METHODS.items()
        ],
        ("ep", SpikeSlab()),
        ("pfm", Normal("auto")),
    ],
)
def test_a_saved_or_pickled_fit_is_identical(formula, rows, method, prior, tmp_path):
    formula += " + g" * (isinstance(prior.scale, dict))
    res = fit(formula, DATA[:rows], method, prior=prior)
    assert (len(res.params) > rows) == (rows == 25)
    assert_identical(reopened(res, tmp_path), res, DATA[:9], [pickle.loads(pickle.dumps(res))])


def test_in_a_new_process(tmp_path):
    res = fit(FORMULA, DATA)
    res.save(tmp_path / "fit.pvb")
    new = DATA.assign(band=[str(level) for level in DATA.band]).to_dict("list")
    (tmp_path / "new.json").write_text(json.dumps(new))
    code = (
        "import json, probitvb; res = probitvb.load('fit.pvb'); print(res.summary());"
        "print(res.predict(json.load(open('new.json'))).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == f"{res.summary()}\n{res.predict(DATA).tolist()}\n"


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=90, tz="Europe/Rome", name="day"),
        pd.period_range("2020-01", periods=90, freq="M"),
        pd.MultiIndex.from_frame(DATA[["g", "k"]]),
    ],
)
def test_the_index_survives(index, tmp_path):
    res = fit("y ~ x", DATA.set_axis(index))
    assert reopened(res, tmp_path).predict().index.equals(res.predict().index)


def test_counts_and_a_labelled_covariance(tmp_path):
    cov = pd.DataFrame([[2, 0.5], [0.5, 1]], ["z", "Intercept"], ["z", "Intercept"])
    res = fit("cbind(k, y) ~ z", DATA, prior=Normal(cov=cov))
    assert_identical(reopened(res, tmp_path), res, DATA[:3])


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, sparse.csr_matrix])
def test_a_ready_matrix(kind, tmp_path):
    y, x = problem(40, 3)
    res = fit_matrix(np.array(["no", "yes"])[y], kind(x), standardize=True)
    assert_identical(reopened(res, tmp_path), res, x[:4])


def test_the_callers_function_must_be_supplied(tmp_path):
    context = {"bend": lambda x, a: np.abs(x - a), "centre": 2.5, "numpy": np}
    res = fit("y ~ bend(x, centre) + numpy.sin(z)", DATA, context=context)
    with pytest.warns(ProbitVBWarning, match="'bend'.*context="):
        loaded = reopened(res, tmp_path, context={"bend": context["bend"]})
    assert_identical(loaded, res, DATA[:3])
    with pytest.raises(FormulaError, match="'bend'"):
        load(tmp_path / "fit.pvb")
    with pytest.raises(DataError, match="'bend'.*same"):
        load(tmp_path / "fit.pvb", context={"bend": lambda x, a: (x - a) ** 2})


def test_unused_columns_stay_out_of_files(tmp_path):
    res = fit("y ~ x", DATA.assign(name="Top Secret"))
    res.save(tmp_path / "fit.pvb")
    assert b"Top Secret" not in (tmp_path / "fit.pvb").read_bytes() + pickle.dumps(res)


def test_damage_never_gives_other_numbers(tmp_path):
    res, path = fit("y ~ x + g", DATA), tmp_path / "fit.pvb"
    res.save(path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 97):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        try:
            assert str(load(path).summary()) == str(res.summary())
        except DataError:
            refused += 1
    assert refused > 0.7 * len(whole) / 97
    for content in b"", whole[: len(whole) // 2], pickle.dumps(res):
        path.write_bytes(content)
        with pytest.raises(DataError, match="damaged"):
            load(path)


def test_a_newer_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.pvb", "w") as bundle:
        bundle.writestr("header.json", json.dumps({"format": "probitvb", "version": 99}))
    with pytest.raises(DataError, match="version 99.*Upgrade"):
        load(tmp_path / "new.pvb")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("no space")

    (tmp_path / "fit.pvb").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit("y ~ x", DATA).save(tmp_path / "fit.pvb")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("fit.pvb", "old")]


@pytest.mark.parametrize("name", ["pfm", "ep", "exact", "sparse"])
def test_files_of_format_1_open_whole(name):
    """The files hold fits of simulated data. They and their numbers must never be written again."""
    res = load(FILES / f"format1_{name}.pvb")
    expected = json.loads((FILES / "format1.json").read_text())
    np.testing.assert_allclose(res.summary_frame(), expected[name]["table"], atol=1e-6)
    np.testing.assert_allclose(res.predict(expected["new"]), expected[name]["predicted"], atol=1e-6)
    assert res.loo().elpd == pytest.approx(expected[name]["elpd"], abs=1e-3)


@pytest.mark.parametrize("formula", ["y ~ over(z)", "over(z) ~ x", "y ~ x + offset(over(z))"])
def test_a_function_whose_global_has_changed_is_refused_at_saving(formula, tmp_path):
    settings = {"limit": 4}
    res = fit(formula, DATA, context={"over": lambda z: 1.0 * (z > settings["limit"])})
    settings["limit"] = 5
    with pytest.raises(FormulaError, match="over"):
        res.save(tmp_path / "fit.pvb")
    assert not list(tmp_path.iterdir())


def test_the_notes_keep_their_categories(tmp_path):
    with pytest.warns(ApproximationWarning):
        res = probit_vb("y ~ x + z", frame(400), "mf")
    notes = reopened(res, tmp_path)._fit.notes
    assert notes == res._fit.notes and notes[0].category is ApproximationWarning


WEIGHTS = np.arange(len(DATA)) % 4


@pytest.mark.parametrize("formula", ["y ~ . - band", "cbind(k, y) ~ scale(x)"])
@pytest.mark.parametrize("weights", ["w", WEIGHTS], ids=["name", "values"])
def test_frequency_weights(formula, weights, tmp_path):
    data = DATA.assign(w=WEIGHTS) if isinstance(weights, str) else DATA
    res = fit(formula, data, "ep", freq_weights=weights)
    assert_identical(reopened(res, tmp_path), res, DATA[:3])


@pytest.mark.parametrize("kind, least", [(np.asarray, 0), (sparse.csr_matrix, 1)])
def test_a_weighted_matrix(kind, least, tmp_path):
    y, x = problem(len(DATA), 3)
    res = fit_matrix(y, kind(x), "ep", True, freq_weights=WEIGHTS + least, event=0)
    assert_identical(reopened(res, tmp_path), res, x[:4])


@pytest.mark.parametrize("name", ["square", "no_intercept", "counts_ep", "matrix"])
def test_a_file_of_format_1_keeps_its_rules_when_saved_again(name, tmp_path):
    old = load(FILES.with_name("releases") / "first" / f"{name}.pvb")
    again = reopened(old, tmp_path)
    pd.testing.assert_frame_equal(
        again.standardized.summary_frame(), old.standardized.summary_frame()
    )
    pd.testing.assert_series_equal(again.predict(), old.predict())
