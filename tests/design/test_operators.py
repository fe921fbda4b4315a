"""Each kind of design against the plain matrix."""

import importlib
import tracemalloc
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import fit, fit_matrix, problem, same_fit
from scipy import sparse

from probitvb import DataError, Exact, Normal, ProbitVB, SpikeSlab
from probitvb.design import base, products
from probitvb.design.products import Products
from probitvb.utils import memory


def wide_frame(n=30, d=16, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(1, 2, (n, d))).add_prefix("v")
    return data.assign(g=np.resize(list("abbcd"), n), y=np.arange(n) % 2)


@pytest.mark.parametrize(
    "right, options",
    [
        (".^2", {}),
        (".^2 - v1:v2 - v3:g + I(v0**2) + v1:v2:v3 + I(v0**2):v4", {}),
        ("0 + (. - g)^2 + g", {}),
        (".^2", {"standardize": False}),
        (".^2", {"prior": Normal(scale={"order 2": 0.5, "v1:v2": 3}, mean={"v2:v3": 1})}),
        (".^3", {"method": "ep"}),
    ],
)
def test_all_pairs_without_the_matrix(right, options, monkeypatch):
    data = wide_frame(40)
    quick = fit(f"y ~ {right}", data[:30], **options)
    design = quick._fit.training.rows.design
    assert isinstance(design, Products) and design._split(np.ones(design.shape[1])) is not None
    monkeypatch.setattr(products, "_WORTH_IT", 10**9)
    plain = fit(f"y ~ {right}", data[:30], **options)
    assert isinstance(plain._fit.training.rows.design, base.Dense)
    same_fit(quick, plain, 1e-6)
    for res in quick, plain:
        res.new = res.get_prediction(data[30:]).summary_frame()
    np.testing.assert_allclose(quick.new, plain.new, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_pairs_forms_are_rounded_only_within_their_tolerance(scale):
    rng = np.random.default_rng(1)
    z, form = scale * rng.standard_t(4, (60, 40)), rng.standard_normal((60, 60)) / scale**4
    form += form.T
    exact = np.einsum("ij,ia,ib,ja,jb->ab", form, z, z, z, z, optimize=True)
    tolerances = 10.0 ** np.arange(-8, 2)
    errors = np.array([abs(products._pair_forms(z, form, t) - exact).max() for t in tolerances])
    assert np.all(errors < tolerances)
    assert errors[-1] > 1e4 * errors[0]  # single precision did serve the loosest


def test_the_sds_of_very_many_pairs_lose_nothing_to_single_precision(monkeypatch):
    data = wide_frame(12, 200)
    quick = fit("y ~ .^2", data).bse
    monkeypatch.setattr(products, "_SINGLE_ROUNDING", np.inf)
    assert 0 < np.abs(quick / fit("y ~ .^2", data).bse - 1).max() < 1e-8


def test_the_all_pairs_products_are_those_of_the_matrix():
    design = ProbitVB.from_formula("y ~ .^2 - v1:v2", wide_frame())._training.rows.design
    assert isinstance(design, Products) and design.layout.pairs is not None
    x, rng = design.dense(), np.random.default_rng(0)
    form, b = rng.standard_normal((30, 30)), rng.standard_normal((x.shape[1], 3))
    form += form.T
    weights = sparse.random(5, x.shape[1], 0.3, "csr", random_state=0)
    np.testing.assert_allclose(design.column_forms(form), np.diag(x.T @ form @ x), atol=1e-10)
    np.testing.assert_allclose(design.combine(weights), weights @ x.T, atol=1e-10)
    np.testing.assert_allclose(design.matvec(b), x @ b, atol=1e-10)


def test_an_input_that_dwarfs_the_rest_keeps_its_digits():
    data = wide_frame().assign(v0=lambda d: 1e7 * d.v0)
    model = ProbitVB.from_formula("y ~ .^2 - v0", data, standardize=False)
    x, design = model.exog, model._training.rows.design
    np.testing.assert_allclose(design.gram(np.ones(x.shape[1])), x @ x.T, rtol=1e-10)


def test_a_wide_model_is_never_materialized():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((300, 400))).add_prefix("v").assign(y=[0, 1] * 150)
    tracemalloc.start()
    res = fit("y ~ .^2", data)
    res.bse, res.predict(data[:20]), res.sample(5, column="v0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(res.params) == 80_201 and peak < 0.4 * 300 * 80_201 * 8
    for refused in res.cov_params, res.sun_params:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(DataError, match="column="):
            patch.setattr(memory, "memory", lambda: 16 * 2**30)
            refused()
    assert res.cov_params(["v0", "v1:v2"]).iloc[1, 1] == pytest.approx(res.bse["v1:v2"] ** 2)


@pytest.mark.parametrize("count", [3, 1500, 4000])
def test_a_sparse_combination_reads_its_own_columns_alone(count, monkeypatch):
    x = np.random.default_rng(0).standard_normal((600, 4000))
    design, read = base.Dense(x), []

    def block(rows, columns):
        read.append(x[rows, columns].shape[1])
        return x[rows, columns]

    monkeypatch.setattr(design, "block", block)
    weights = sparse.eye(4000, format="csr")[4000 - count :] * 2
    np.testing.assert_allclose(design.combine(weights), weights @ x.T)
    assert sum(read) == count


def test_plain_columns_in_bulk_equal_columns_one_by_one():
    data = wide_frame().drop(columns="g").astype({"v1": "int8", "v2": "float32"})
    one_by_one = fit("y ~ " + " + ".join(f"I(v{k})" for k in range(16)), data)
    same_fit(fit("y ~ .", data), one_by_one)


@pytest.fixture(autouse=True)
def dask_in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def stored(kind, x, request):
    if kind == "memmap":
        path = request.getfixturevalue("tmp_path") / f"{len(x)}.npy"
        np.save(path, x)
        return np.load(path, mmap_mode="r")
    if kind == "dask":
        return da.from_array(x, chunks=(len(x) // 2 + 1, x.shape[1] // 2 + 1))
    return sparse.coo_matrix(x)


@pytest.mark.parametrize("kind", ["memmap", "sparse", "dask"])
@pytest.mark.parametrize("n, p, method", [(300, 6, "pfm"), (200, 5, "ep"), (25, 90, "pfm")])
def test_stored_matrices_equal_the_one_in_memory(kind, n, p, method, request, monkeypatch):
    monkeypatch.setattr(base, "CACHED_BLOCK", 256)
    monkeypatch.setattr(base, "LARGE_BLOCK", 512)
    monkeypatch.setattr(base, "HELD_WHOLE", 4096)
    y, x = problem(n, p)
    x[:, 2] = x[:, 2] > 0.2
    x[:, 3] = 5 * np.maximum(x[:, 3], 0)
    expected = fit_matrix(y, x, method, True)
    res = fit_matrix(y, stored(kind, x, request), method, True)
    same_fit(res, expected, 1e-6)
    np.testing.assert_allclose(res.conf_int(), expected.conf_int(), atol=1e-6)
    np.testing.assert_allclose(res.predict(), expected.predict(), atol=1e-7)
    for new in x[:9], stored(kind, x[:9], request):
        np.testing.assert_allclose(res.predict(new), expected.predict()[:9], atol=1e-7)
    np.testing.assert_allclose(res.sample(3, 0), expected.sample(3, 0), atol=1e-5)
    if p < n:
        effects = [r.get_margeff(size=200).summary_frame() for r in (res, expected)]
        np.testing.assert_allclose(*effects, atol=1e-6)


@pytest.mark.parametrize("n, p", [(60, 4), (20, 40)])
@pytest.mark.parametrize(
    "method, prior", [(Exact(2000), Normal(1)), ("ep", SpikeSlab()), ("mf", Normal("auto"))]
)
def test_every_method_and_prior_takes_a_sparse_matrix(n, p, method, prior):
    y, x = problem(n, p)
    res, expected = (fit_matrix(y, m, method, True, prior=prior) for m in (sparse.csr_matrix(x), x))
    same_fit(res, expected, 0.15 if isinstance(method, Exact) else 1e-4)


def test_a_dask_array_that_is_too_large_to_hold_is_never_gathered(monkeypatch):
    module = importlib.import_module("probitvb.design.stored")
    monkeypatch.setattr(module, "HELD_WHOLE", 1000)
    monkeypatch.setattr(module.Distributed, "_raw", lambda *_: pytest.fail("read on the client"))
    y, x = problem(400, 5)
    res = fit_matrix(y, da.from_array(x, chunks=(200, 5)), standardize=True)
    assert res.summary_frame().shape == (5, 5) and len(res.fittedvalues) == 400


@pytest.mark.parametrize(
    "n, p, chunks",
    [
        (60, 3, ((0, 25, 0, 35, 0), (3,))),
        (60, 3, ((30, 0, 30), (1, 0, 2))),
        (10, 30, ((10, 0), (0, 20, 10))),
    ],
)
def test_empty_dask_chunks(n, p, chunks):
    y, x = problem(n, p)
    matrix, expected = da.from_array(x, chunks=chunks), fit_matrix(y, x, "pfm", True)
    res = fit_matrix(y, matrix, "pfm", True)
    same_fit(res, expected, 1e-6)
    np.testing.assert_allclose(res.predict(matrix), expected.predict(), atol=1e-7)
    effects = [r.get_margeff(size=100).summary_frame() for r in (res, expected)]
    np.testing.assert_allclose(*effects, atol=1e-6)


def test_a_filter_that_empties_a_dask_chunk():
    y, x = problem(60, 3)
    keep = (np.arange(60) < 15) | (np.arange(60) >= 40)
    rows = da.from_array(keep, chunks=20)
    res = fit_matrix(da.from_array(y, chunks=20)[rows], da.from_array(x, chunks=(20, 3))[rows])
    same_fit(res, fit_matrix(y[keep], x[keep]), 1e-6)


def test_dask_settings_that_are_loaded_during_a_pass_stay(monkeypatch):
    importlib.import_module("distributed")
    settings = dask.config.config["distributed"]
    monkeypatch.delitem(dask.config.config, "distributed")

    def importing(block):
        dask.config.update(dask.config.config, {"distributed": settings}, priority="old")
        return block

    y, x = problem(20, 2)
    ProbitVB(y, da.from_array(x).map_blocks(importing, meta=x[:0]))
    assert dask.config.config["distributed"] == settings


@pytest.mark.parametrize(
    "endog, exog, pattern",
    [
        ([0, 1], np.ones((3, 2)), "one value for each of the 3 rows"),
        ([0, 1], [["a"], ["b"]], "numbers"),
        ([0, 1], pd.DataFrame({"g": ["a", "b"]}), "'g'.*formula"),
        (pd.Series([0, 1], [5, 6]), pd.DataFrame({"x": [1, 2]}), "different indexes"),
        ([0, 1], sparse.csr_matrix([[1, np.nan], [1, 2]]), "positions 1"),
        ([0, 1], [[1, np.inf], [1, 2]], "inf"),
        ("y ~ x", pd.DataFrame(), "from_formula"),
    ],
)
def test_bad_matrices(endog, exog, pattern):
    with pytest.raises(DataError, match=pattern):
        ProbitVB(endog, exog)


def test_a_matrix_with_gaps_and_new_matrices():
    y, x = problem(40, 3)
    gappy = x.copy()
    gappy[4, 1] = np.nan
    res = fit_matrix(y, gappy)
    same_fit(res, fit_matrix(np.delete(y, 4), np.delete(x, 4, 0)))
    assert list(np.flatnonzero(res.predict(gappy).isna())) == [4]
    with pytest.raises(DataError, match="3 columns"):
        res.predict(x[:, 1:])
    with pytest.raises(DataError, match="intercept"):
        res.predict(x[:, ::-1])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, partial(da.from_array, chunks=7)])
@pytest.mark.parametrize("n, p", [(30, 4), (12, 20)])
def test_a_weighted_matrix_is_its_rows_repeated(kind, n, p, monkeypatch):
    monkeypatch.setattr(base, "CACHED_BLOCK", 32)
    monkeypatch.setattr(base, "LARGE_BLOCK", 32)
    monkeypatch.setattr(base, "HELD_WHOLE", 256)
    (y, x), counts = problem(n, p), 1 + np.arange(n) % 4
    res = fit_matrix(y, kind(x), "ep", True, freq_weights=counts)
    same_fit(res, fit_matrix(y.repeat(counts), x.repeat(counts, axis=0), "ep", True), 1e-3)


def test_a_row_of_a_matrix_with_a_gap_or_no_weight_is_dropped():
    y, x = problem(8, 2)
    x[3, 1], weights = np.nan, np.array([1, 2, 3, 4, 0, 6, np.nan, 8])
    rows = np.repeat([0, 1, 2, 5, 7], [1, 2, 3, 6, 8])
    res = fit_matrix(y, x, "ep", True, freq_weights=weights)
    same_fit(res, fit_matrix(y[rows], x[rows], "ep", True), 1e-3)
    assert list(res.predict().index) == [0, 1, 2, 5, 7]


@pytest.mark.parametrize(
    "kind, weights, pattern",
    [
        (np.asarray, [1, 2], "freq_weights must have one value for each of the 3 rows"),
        (np.asarray, [1, -2, 1], "row 1 has -2"),
        (pd.DataFrame, "1", "values, not the name"),
        (sparse.csr_matrix, [1, 2, 0], "freq_weights is missing or 0 in row 2"),
        (sparse.csr_matrix, [1, None, 1], "freq_weights is missing or 0 in row 1"),
    ],
)
def test_bad_weights_of_a_matrix(kind, weights, pattern):
    y, x = problem(3, 2)
    with pytest.raises(DataError, match=pattern):
        ProbitVB(y, kind(x), freq_weights=weights)


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, sparse.csr_matrix, da.from_array])
def test_names_label_a_ready_matrix(kind):
    y, x = problem(40, 3)
    res = fit_matrix(y, kind(x), names=np.array(["one", "BRCA1", "a word"]))
    assert res.params.index.tolist() == res.model.exog_names == ["one", "BRCA1", "a word"]
    np.testing.assert_allclose(res.params, fit_matrix(y, x).params)
    new = {"a word": x[:2, 2], "BRCA1": x[:2, 1]}
    np.testing.assert_allclose(res.predict(new), res.predict(x[:2]))
    for names, pattern in [
        ("abc", "must be a list"),
        ({"a", "b", "c"}, "must be a list"),
        (["a", "b"], "3 columns, but names has 2"),
        (["a", "b", "b"], "repeats 'b'"),
    ]:
        with pytest.raises(ValueError, match=pattern):
            ProbitVB(y, kind(x), names=names)
