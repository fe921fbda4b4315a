"""A fit is kept apart from what goes on around it: writes to its data, and other threads."""

import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit, fit_matrix, frame, problem, same_fit
from scipy import sparse

from probitvb import DataError, DataWarning, ProbitVB, cross_validate, load
from probitvb.data import table

borrows = pytest.mark.skipif(pd.__version__ < "3", reason="older pandas frames are always copied")


def effects(res):
    return res.get_margeff(size=100).summary_frame()


def around(x, y):
    return pd.DataFrame({"y": y, "x": x}, copy=False)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: fit("y ~ x", around(x, y)),
        lambda x, y: fit("y ~ x", around(pd.arrays.FloatingArray(x, x > 99), y)),
        lambda x, y: fit("y ~ x", around(pd.arrays.ArrowExtensionArray(pa.array(x)), y)),
        lambda x, y: fit("y ~ x", {"y": y, "x": x}),
        lambda x, y: fit("y ~ x", pl.DataFrame({"y": y, "x": x})),
        lambda x, y: fit("y ~ x", pa.table({"y": y, "x": x})),
        lambda x, y: fit_matrix(y, x[:, None]),
        lambda x, y: fit_matrix(y, pd.DataFrame(x[:, None], copy=False)),
    ],
)
def test_a_fit_owns_its_data(make, tmp_path):
    y, x = (values.astype(float) for values in problem(60, 2))
    x = x[:, 1].copy()
    res, expected = make(x, y), effects(make(x.copy(), y.copy()))
    x *= 10
    y[:] = 1 - y
    pd.testing.assert_frame_equal(effects(res), expected)
    res.save(tmp_path / "fit.pvb")
    same_fit(load(tmp_path / "fit.pvb"), res)


@borrows
@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.multiply(x, 10, out=x),
        lambda x: np.negative(x, out=x),
        lambda x: x.sort(),
        lambda x: x.put(1500, 0),
        lambda x: x.put(-1, 0),
    ],
)
def test_a_frame_too_large_to_copy_is_watched(change, monkeypatch, tmp_path):
    monkeypatch.setattr(table, "_MOST_COPIED", 1000)
    y, x = problem(2500, 2)
    x = x[:, 1].copy()
    res = fit("y ~ x", around(x, y))
    params, kept = res.params, pickle.loads(pickle.dumps(res))
    expected = effects(res)
    change(x)
    for use in effects, lambda res: res.save(tmp_path / "fit.pvb"), lambda res: res.model.exog:
        with pytest.raises(DataError, match="'x' has been changed in place"):
            use(res)
    pd.testing.assert_series_equal(res.params, params)
    pd.testing.assert_frame_equal(effects(kept), expected)


@borrows
@pytest.mark.parametrize(
    "change", [lambda x: x.put(7, 1), np.ndarray.sort, lambda x: x.__imul__(-1)]
)
@pytest.mark.parametrize("right", [".", " + ".join(f"x{k}" for k in (*range(9), 20, 10))])
def test_a_wide_frame_too_large_to_copy_is_borrowed_and_watched(right, change, monkeypatch):
    y, x = problem(24, 31)
    x = np.asfortranarray(x[:, 1:])
    data = pd.DataFrame(x, columns=[f"x{k}" for k in range(30)], copy=False)
    data["y"] = y
    expected = fit(f"y ~ {right}", data)
    monkeypatch.setattr(table, "_MOST_COPIED", 100)
    res = fit(f"y ~ {right}", data)
    data.loc[3, "x4"] = 0.0
    np.testing.assert_array_equal(res.model.exog, expected.model.exog)
    change(x[:, 5])
    if right == ".":
        with pytest.raises(DataError, match="'x5' has been changed in place"):
            effects(res)
    else:  # scattered columns are copied
        pd.testing.assert_frame_equal(effects(res), effects(expected))


def test_edits_through_pandas_never_reach_a_large_frames_fit(monkeypatch):
    monkeypatch.setattr(table, "_MOST_COPIED", 10)
    data = frame()
    res = fit("y ~ 0 + x", data)
    data.loc[3, "x"] = 0.0
    data["x"] *= 10
    np.testing.assert_array_equal(res.model.exog[:, 0], frame().x)


@pytest.mark.parametrize("n, p", [(3000, 4), (12, 50)])
def test_a_memory_mapped_matrix_is_watched(n, p, tmp_path):
    y, x = problem(n, p)
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r+")
    res = fit_matrix(y, mapped)
    mapped[:, 2] *= 10
    for use in effects, lambda res: res.save(tmp_path / "fit.pvb"), lambda res: res.model.fit():
        with pytest.raises(DataError, match="memory-mapped matrix has been changed"):
            use(res)


def test_a_masked_dask_array_keeps_its_mask():
    y, x = problem(40, 3)
    hidden = np.zeros(x.shape, dtype=bool)
    hidden[7, 2] = True
    masked = da.ma.masked_array(da.from_array(x, chunks=(15, 3)), hidden)
    for use in lambda: ProbitVB(y, masked), lambda: fit_matrix(y, x).predict(masked):
        with pytest.raises(DataError, match="masked.*positions 2"):
            use()
    endog = da.ma.masked_array(da.from_array(y, chunks=15), hidden[:, 2])
    same_fit(fit_matrix(endog, x), fit_matrix(np.delete(y, 7), np.delete(x, 7, axis=0)))


def test_threads_leave_the_warning_filters_alone():
    seen = []

    def double(values):
        seen.append(list(warnings.filters))
        return 2 * values

    def score(_):
        options = {"method": "ep", "context": {"double": double}}
        return cross_validate("y ~ double(x) + g", frame(), 3, **options).log_loss

    expected = score(0)  # which also imports what adds filters of its own
    before = list(warnings.filters)
    seen.clear()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(score, range(8))) == [pytest.approx(expected)] * 8
    assert seen and all(filters == before for filters in [*seen, warnings.filters])
    with pytest.raises(DataWarning, match="Constant"):
        ProbitVB.from_formula("y ~ c", frame().assign(c=1))


def test_the_exog_of_a_sparse_fit_may_be_written_to():
    y, x = problem(30, 3)
    model = ProbitVB(y, sparse.csr_matrix(x))
    model.exog.data[:] = 0
    np.testing.assert_array_equal(model.exog.toarray(), x)


def test_an_array_is_copied_once_and_standardized_once():
    y, x = problem(1000, 3000)
    tracemalloc.start()
    model = ProbitVB(y, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * x.nbytes
    np.testing.assert_array_equal(model.exog, x)
