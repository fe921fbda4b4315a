"""An ordinary frame gives the same result as a clean one."""

import copy
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit, frame, same_fit
from scipy.interpolate import CubicSpline

from probitvb import DataWarning, Normal

DATA = frame()
FORMULA = "y ~ x * g + log(z) + k + b + h"
CLEAN, SWEPT = fit(FORMULA, DATA), fit("y ~ .", DATA).params
DTYPES = {
    "x": ["Float64", "double[pyarrow]", object],
    "z": ["Float64", "double[pyarrow]", object],
    "k": ["int8", "uint8", "Int16", "int32[pyarrow]", object, "float32"],
    "b": ["boolean", "bool[pyarrow]", object, "int8", float],
    "g": ["string", "string[pyarrow]", pd.ArrowDtype(pa.string()), object, "category"],
    "h": ["string", object, "category", pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))],
    "y": [bool, "boolean", "Int8", float, object, "category", "int64[pyarrow]"],
}


def retyped(data, rng):
    return data.astype({name: kinds[rng.integers(len(kinds))] for name, kinds in DTYPES.items()})


@pytest.mark.parametrize("seed", range(25))
def test_dtypes_and_order_never_change_a_fit_nor_the_frame(seed):
    rng = np.random.default_rng(seed)
    data = retyped(DATA, rng).iloc[rng.permutation(len(DATA)), rng.permutation(DATA.shape[1])]
    before = copy.deepcopy(data)
    res = fit(FORMULA, data)
    assert list(res.params.index) == list(CLEAN.params.index)
    same_fit(res, CLEAN)
    np.testing.assert_allclose(res.predict(retyped(DATA, rng)), CLEAN.predict(), atol=1e-7)
    swept = fit("y ~ .", data).params
    np.testing.assert_allclose(swept[SWEPT.index], SWEPT, atol=1e-7)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        lambda d: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Categorical)),
        pa.Table.from_pandas,
        lambda d: d.to_dict("list"),
        lambda d: {name: values.to_numpy() for name, values in d.items()},
        lambda d: d.to_dict("records"),
        lambda d: d.assign(z=[Decimal(repr(v)) for v in d.z.tolist()]),
    ],
)
def test_containers(convert):
    same_fit(fit(FORMULA, convert(DATA)), CLEAN)
    np.testing.assert_allclose(CLEAN.predict(convert(DATA)), CLEAN.predict(), atol=1e-9)


def test_a_function_that_writes_to_its_argument_harms_nothing():
    def spoil(values):
        values[:] = values * 2
        return values

    data = DATA.copy()
    res = fit("y ~ spoil(x) + z:x", data, context={"spoil": spoil})
    pd.testing.assert_frame_equal(data, DATA)
    same_fit(res, fit("y ~ I(2 * x) + z:x", DATA))


@pytest.mark.parametrize("width", [2, 20])
def test_later_edits_of_the_frame_do_not_reach_the_fit(width):
    values = np.random.default_rng(0).standard_normal((width, len(DATA))).T
    data = pd.DataFrame(values, copy=True).assign(y=DATA.y)
    res = fit("y ~ 0 + .", data)
    data.iloc[:, 0] = 0.0
    data.iloc[3, 1] = 0.0
    np.testing.assert_array_equal(res.model.exog, values)


@pytest.mark.parametrize("right", ["a:c", "I(a * c)", "I(a**2)", "poly(a, 2, raw=True)"])
def test_small_integers_do_not_wrap(right):
    data = pd.DataFrame(
        {"a": [100, 3, 50, 7], "c": [100, 2, 9, 1], "y": [1, 0, 0, 1]}, dtype="int8"
    )
    assert fit(f"y ~ {right}", data).model.exog[0, -1] == 10_000


def test_truth_values_add_up():
    expected = 1.0 * DATA.b + (DATA.x > 2)
    np.testing.assert_array_equal(fit("y ~ I(b + (x > 2))", DATA).model.exog[:, 1], expected)


@pytest.mark.parametrize("shift, unit", [(1e9, 1), (0, 1e-12), (-5e3, 1e15), (7, -3)])
@pytest.mark.parametrize("right", ["x * z * g", "poly(x, 3) + g"])
def test_shifting_or_rescaling_leaves_predictions_alone(right, shift, unit):
    moved = DATA.assign(x=(DATA.x + shift) * unit)
    expected = fit(f"y ~ {right}", DATA).predict(DATA)
    np.testing.assert_allclose(fit(f"y ~ {right}", moved).predict(moved), expected, atol=1e-5)


@pytest.mark.parametrize("coded", [(0, 1), (1, 2), (False, True), ("no", "yes")])
def test_every_coding_of_a_binary_predictor_gives_one_fit(coded):
    data = DATA.assign(b=np.where(DATA.b, coded[1], coded[0]))
    same_fit(fit("y ~ x * b", data).standardized, fit("y ~ x * b", DATA).standardized)


@pytest.mark.parametrize(
    "name, dtype, gap",
    [
        *[("x", float, np.nan), ("x", "Float64", pd.NA), ("z", object, None), ("z", object, "")],
        *[("b", "boolean", pd.NA), ("b", object, None), ("b", object, np.nan), ("g", object, " ")],
        *[("g", "string", pd.NA), ("g", "category", np.nan), ("y", "Int64", pd.NA)],
        *[("k", "int64[pyarrow]", None)],
    ],
)
def test_a_gap_drops_its_row_and_is_counted(name, dtype, gap):
    data = DATA.astype({name: dtype})
    data.loc[[3, 7], name] = gap
    res = fit(FORMULA, data)
    same_fit(res, fit(FORMULA, DATA.drop([3, 7])))
    assert res.nobs == len(DATA) - 2 and res.fittedvalues.index.equals(DATA.index.drop([3, 7]))
    assert ("Rows dropped", "2") in res.summary().content.pairs
    assert f"missing values: {name!r} in 2." in str(res.summary())
    predicted = CLEAN.predict(data)
    assert list(predicted.index[predicted.isna()]) == ([] if name == "y" else [3, 7])
    np.testing.assert_allclose(predicted.drop([3, 7]), CLEAN.predict().drop([3, 7]), atol=1e-9)


def test_scale_with_one_gap_drops_one_row():
    data = DATA.assign(x=DATA.x.where(DATA.index != 5))
    same_fit(fit("y ~ scale(x)", data), fit("y ~ scale(x)", DATA.drop(5)))


def test_unused_columns_may_hold_anything():
    data = DATA.assign(note=None, day=pd.Timestamp("2020-01-01"), far=np.inf)
    assert fit(FORMULA, data).nobs == fit("y ~ . - note - day - far", data).nobs == len(DATA)


def test_blank_rows():
    same_fit(fit(FORMULA, DATA.reindex(range(-2, len(DATA) + 3))), CLEAN)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * len(DATA)),
        pd.Index(np.random.default_rng(0).permutation(len(DATA))),
        pd.MultiIndex.from_arrays([DATA.g, DATA.k]),
    ],
)
def test_any_index(index):
    data = DATA.assign(x=DATA.x.where(DATA.index != 5)).set_axis(index)
    res = fit(FORMULA, data)
    same_fit(res, fit(FORMULA, DATA.drop(5)))
    assert res.predict(data).index.equals(index)
    assert list(np.flatnonzero(res.predict(data).isna())) == [5]


def test_unused_categories_vanish_the_reference_included():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["none", "a", "b", "gone", "c"]))
    res = fit(FORMULA, data)
    assert list(res.params.index) == list(CLEAN.params.index)
    same_fit(res, CLEAN)


def test_a_level_only_in_dropped_rows_vanishes():
    data = DATA.assign(x=DATA.x.where(DATA.g != "a"))
    assert list(fit("y ~ x + g", data).params.index) == ["Intercept", "x", "g[T.c]"]


def test_declared_levels_that_do_not_occur_vanish():
    res = fit("y ~ factor(g, levels=c('none', 'c', 'a', 'b'))", DATA)
    same_fit(res, fit("y ~ relevel(g, 'c')", DATA))


def test_an_ordered_arrow_dictionary_keeps_its_order():
    ordered = DATA.assign(g=pd.Categorical(DATA.g, ["c", "a", "b"], ordered=True))
    arrow = pa.Table.from_pandas(ordered).to_pandas(types_mapper=pd.ArrowDtype)
    assert list(fit("y ~ g", arrow).params.index) == ["Intercept", "g[T.a]", "g[T.b]"]


@pytest.mark.parametrize("left", ["relevel(h, 'v')", "C(h, levels=['v', 'u'])"])
def test_the_last_declared_level_is_the_event(left):
    assert fit(f"{left} ~ x", DATA).model.event == "u"


@pytest.mark.parametrize(
    "formula, dtype", [("y ~ k", "category"), ("y ~ C(k)", "category"), ("y ~ C(k)", int)]
)
@pytest.mark.parametrize(
    "new", [[3, 1], [3.0, 1.0], ["3", "1"], pd.Categorical([3, 1], [3, 2, 1])], ids=str
)
def test_new_levels_in_another_order_or_type(formula, dtype, new):
    res = fit(formula, DATA.astype({"k": dtype}))
    expected = [res.predict()[DATA.k == level].iloc[0] for level in (3, 1)]
    np.testing.assert_allclose(res.predict(pd.DataFrame({"k": new})), expected, atol=1e-9)


@pytest.mark.parametrize(
    "name, term",
    [
        *[("unit price", "log(`unit price`)"), ("Sepal.Length", "log(Sepal.Length)")],
        *[("größe", "log(größe)"), ("class", "log(class)"), ("lambda", "log(`lambda`)")],
        *[(7, "log(`7`)"), (7, "log(Q(7))"), ("log", "log(log)"), ("np", "np.log(np)")],
        *[("C", "log(C)"), ("µg", "log(µg)"), ("a (b)]", "log(`a (b)]`)"), ("it's", "log(`it's`)")],
        *[("e\u0301", "log(é)"), ("a~b|c", "log(`a~b|c`)"), ("_v0_", "log(_v0_)")],
    ],
)
def test_any_name(name, term):
    data = DATA[["y", "x", "z"]].rename(columns={"z": name})
    res = fit(f"y ~ x + {term}", data)
    same_fit(res, expected := fit("y ~ x + log(z)", DATA))
    np.testing.assert_allclose(res.predict(data[:3]), expected.predict(DATA[:3]))
    same_fit(fit("y ~ .^2", data), fit("y ~ x * z", DATA))


def test_names_that_differ_only_in_punctuation():
    data = DATA.rename(columns={"x": "a b", "z": "a_b", "k": "a.b"})
    res = fit("y ~ I(`a b` + 2 * a_b + 4 * a.b)", data)
    np.testing.assert_allclose(res.model.exog[:, 1], DATA.x + 2 * DATA.z + 4 * DATA.k)


def test_names_and_levels_are_never_run():
    calls = []
    data = DATA[["y", "x", "g"]].rename(columns={"x": "ring()"}).replace({"g": {"b": "ring()"}})
    res = fit("y ~ .^2 + I(`ring()` ** 2)", data, context={"ring": lambda: calls.append(1)})
    res.predict(data), res.get_margeff(size=100), res.marginal("ring() - g[T.ring()]")
    assert not calls and "ring():g[T.ring()]" in res.params


def test_levels_with_brackets_can_be_named():
    data = DATA.assign(g=pd.cut(DATA.z, [0, 3, 6, 9]))
    res = fit("y ~ relevel(g, ref='(3, 6]')", data)
    assert [name.split("T.")[1] for name in res.params.index[1:]] == ["(0, 3]]", "(6, 9]]"]


def test_one_row_to_predict_in_any_form():
    row, expected = DATA.iloc[4], CLEAN.predict()[4]
    for new in row, row.to_dict(), DATA[4:5].drop(columns="y").iloc[:, ::-1].assign(extra="?"):
        assert CLEAN.predict(new).tolist() == [pytest.approx(expected)]
    assert list(CLEAN.predict(row).index) == [4]


@pytest.mark.parametrize("empty", [DATA[:0], pd.DataFrame(columns=DATA.columns), []])
def test_no_rows_to_predict(empty):
    assert CLEAN.predict(empty).shape == (0,)
    assert CLEAN.get_prediction(empty).summary_frame().shape == (0, 4)
    assert CLEAN.posterior_predict(empty, 3).shape == (3, 0)


def test_a_lone_row_with_a_gap():
    assert CLEAN.predict({**DATA.iloc[0], "g": None}).isna().tolist() == [True]


@pytest.mark.parametrize(
    "r, python",
    [
        *[("I(x^2)", "I(x**2)"), ("I(k^2 + 2*k)", "I(k**2 + 2*k)"), ("I(-x^2)", "I(-(x**2))")],
        *[("I(!b)", "I(1 - b)"), ("I(k %% 2)", "I(k != 2)"), ("as.numeric(b)", "b")],
        *[("I(x > 2 & !b)", "I((x > 2) * (1 - b))")],
        *[("cut(z, c(0, 4, 9))", "I(z > 4)")],
        *[("I(2 < z < 6)", "I((2 < z) & (z < 6))")],
        *[("bs(z, Boundary.knots=c(0, 10))", "bs(z, lower_bound=0, upper_bound=10)")],
        *[("factor(k)", "C(k)"), ("as.factor(k)", "C(k)"), ("sqrt(z)", "np.sqrt(z)")],
        *[("relevel(g, ref='b')", "C(g, Treatment('b'))"), ("log(z, 2)", "log2(z)")],
        *[("relevel(factor(k), ref='2')", "C(k, Treatment(2))"), ("I(b == TRUE)", "b")],
        *[("poly(x, 2, raw=TRUE)", "x + I(x**2)"), ("scale(x, scale=FALSE)", "center(x)")],
        *[("I(x > 2 & b)", "I((x > 2) * b)"), ("I(x > 2 | k == 1)", "I((x > 2) | (k == 1))")],
        *[
            ("ifelse(g == 'a', 1, 0)", "I(g == 'a')"),
            ("bs(z, knots=c(3, 6))", "bs(z, knots=[3, 6])"),
        ],
    ],
)
def test_r_spellings(r, python):
    same_fit(fit(f"y ~ {r}", DATA), fit(f"y ~ {python}", DATA))


@pytest.mark.parametrize(
    "term, expected",
    [
        ("exp10(x)", 10**DATA.x),
        ("exp2(x)", 2**DATA.x),
        ("exp(x)", np.e**DATA.x),
        ("log10(z)", np.log(DATA.z) / np.log(10)),
        ("scale(z)", (DATA.z - DATA.z.mean()) / DATA.z.std()),
        ("I(scale(z) * scale(z))", (DATA.z - DATA.z.mean()) ** 2 / DATA.z.var()),
    ],
)
def test_transforms_do_what_their_names_promise(term, expected):
    res = fit(f"y ~ {term}", DATA)
    np.testing.assert_allclose(res.model.exog[:, 1], expected)
    np.testing.assert_allclose(res.predict(DATA[:2]), res.predict()[:2])


def test_ns_spans_the_natural_splines_and_is_linear_outside():
    res = fit("y ~ ns(z, df=4)", DATA)
    knots = np.quantile(DATA.z, [0, 0.25, 0.5, 0.75, 1])
    natural = CubicSpline(knots, np.eye(5), bc_type="natural")(DATA.z)
    design = res.model.exog
    assert np.linalg.matrix_rank(design) == 5
    np.testing.assert_allclose(
        design @ np.linalg.lstsq(design, natural, rcond=None)[0], natural, atol=1e-9
    )
    assert np.diff(res.predict({"z": [10, 15, 20]}, "linear"), 2) == pytest.approx(0, abs=1e-9)


def test_bs_beyond_its_range_warns():
    with pytest.warns(DataWarning, match="extended as a polynomial to 12"):
        assert np.isfinite(fit("y ~ bs(z, df=4)", DATA).predict({"z": 12})).all()


@pytest.mark.parametrize("method", ["pfm", "mf", "ep"])
def test_an_offset_is_a_coefficient_held_at_one(method):
    data = DATA.assign(w=DATA.z / 5)
    res = fit("y ~ x + offset(z / 5)", data, method, standardize=False)
    held = Normal(scale={"w": 1e-7}, mean={"w": 1})
    expected = fit("y ~ x + w", data, method, prior=held, standardize=False)
    np.testing.assert_allclose(res.params, expected.params[:2], atol=1e-5)
    np.testing.assert_allclose(res.predict(data[:9]), expected.predict(data[:9]), atol=1e-5)


@pytest.mark.parametrize("method", ["pfm", "ep"])
def test_counts_give_the_posterior_of_the_expanded_rows(method):
    counts = DATA.groupby(["g", "k"]).y.agg(s="sum", n="size").reset_index()
    counts.loc[len(counts)] = ["unused", 9, 0, 0]
    res = fit("cbind(s, n - s) ~ .", counts, method)
    same_fit(res, fit("y ~ g + k", DATA, method), 1e-6)
    assert res.nobs == len(DATA)


@pytest.mark.parametrize("left", ["y", "I(y > 0)", "C(y)", "`y`"])
def test_the_response_never_enters_through_the_dot(left):
    assert list(fit(f"{left} ~ .", DATA[["x", "y"]]).params.index) == ["Intercept", "x"]


@pytest.mark.parametrize(
    "values, event, sign",
    [
        (["no", "yes"], None, 1),
        (["no", "yes"], "no", -1),
        ([0, 1], 0, -1),
        ([1, 2], 2, 1),
        ([1, 2], "1", -1),
        (pd.Categorical(["ill", "fine"], ["unused", "ill", "fine"]), None, 1),
    ],
)
def test_which_value_is_the_event(values, event, sign):
    res = fit(FORMULA, DATA.assign(y=pd.Series(values).take(DATA.y).array), event=event)
    np.testing.assert_allclose(res.params, sign * CLEAN.params, atol=1e-7)


def test_the_summary_names_the_columns_with_the_most_gaps():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 5)), columns=list("abcde"))
    data = data.mask(np.arange(60)[:, None] <= np.arange(5)).assign(y=np.arange(60) % 2)
    text = " ".join(str(fit("y ~ .", data).summary()).split())
    assert "missing values: 'e' in 5, 'd' in 4, 'c' in 3, 'b' in 2, among others." in text
