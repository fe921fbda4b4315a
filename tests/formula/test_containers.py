"""Every container, holding every dtype, gives one answer."""

import io
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit, fit_matrix, frame, same_fit

from probitvb import DataError, ProbitVB
from probitvb.data import containers
from probitvb.data.table import Header, as_frame, read_argument, read_table

DATA = frame()
ARM = ["control", "case"]  # neither sorted, nor in the order of the rows
WORDS = ["case", "control", None, "case"]
UNSORTED = ["v", "u", None, "v"]


def arrow_dictionary(codes, levels, ordered=False):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.uint8()), levels, ordered=ordered)


def numbers(values, pandas, polars, arrow):
    return [
        values,
        tuple(values),
        dict(enumerate(values)).values(),
        np.array(values, dtype=object),
        *(pd.Series(values, dtype=dtype) for dtype in pandas),
        *(pl.Series(values, dtype=dtype) for dtype in polars),
        *(pa.array(values, dtype) for dtype in arrow),
    ]


def masked(values, dtype):
    return np.ma.array([v or 0 for v in values], dtype, mask=[v is None for v in values])


TENTHS, COUNTS, TRUTHS = [0.1, 0.2, None, -7.5], [3, 1, None, 100], [True, False, None, True]
# The kinds that are right, the cells, the levels, and the same column in many forms.
COLUMNS = [
    (
        ["number"],
        TENTHS,
        (),
        [
            *numbers(
                TENTHS,
                ["f8", "f4", "f2", "Float64", "Float32", "float[pyarrow]", "Sparse[float32]"],
                [pl.Float64, pl.Float32],
                [pa.float64(), pa.float32()],
            ),
            *(np.array(TENTHS, dtype) for dtype in ("f8", "f4", "f2", ">f8", ">f4")),
            *(masked(TENTHS, dtype) for dtype in ("f8", "f4")),
            pa.array(np.array(TENTHS, "f2"), from_pandas=True),
            da.from_array(masked(TENTHS, "f4"), chunks=3),
            np.array([v and np.float32(v) for v in TENTHS], dtype=object),
            *(
                make([v and Decimal(str(v)) for v in TENTHS])
                for make in (list, pl.Series, pa.array)
            ),
        ],
    ),
    (
        ["integer"],
        COUNTS,
        (),
        [
            *numbers(
                COUNTS,
                ["Int8", "UInt64", "int32[pyarrow]"],
                [pl.Int8, pl.UInt64, pl.Int64],
                [pa.int8(), pa.uint64()],
            )[3:],  # pandas reads a list of integers with a gap as floats
            masked(COUNTS, "i2"),
        ],
    ),
    (
        ["bool"],
        TRUTHS,
        (),
        [
            *numbers(TRUTHS, ["boolean", "bool[pyarrow]"], [pl.Boolean], [pa.bool_()]),
            masked(TRUTHS, bool),
        ],
    ),
    (
        ["text", "category"],
        UNSORTED,
        ("u", "v"),
        [
            *numbers(
                UNSORTED,
                ["string", "string[pyarrow]", "category"],
                [pl.String, pl.Categorical],
                [pa.string(), pa.large_string()],
            ),
            masked(UNSORTED, "U1"),
            pa.array(UNSORTED).dictionary_encode(),
            pa.array(UNSORTED).dictionary_encode(null_encoding="encode"),
            pa.chunked_array([pa.array(p).dictionary_encode() for p in (["v"], UNSORTED[1:])]),
            pd.Series(pd.arrays.ArrowExtensionArray(pa.array(UNSORTED).dictionary_encode())),
            pl.Series(UNSORTED, dtype=pl.Categorical).to_arrow(),
        ],
    ),
    (
        ["ordered"],
        WORDS,
        tuple(ARM),
        [
            pd.Categorical(WORDS, ARM, ordered=True),
            pd.CategoricalIndex(WORDS, ARM, ordered=True),
            pl.Series(WORDS, dtype=pl.Enum(ARM)),
            nw.from_native(pl.Series(WORDS, dtype=pl.Enum(ARM)), series_only=True),
            arrow_dictionary([1, 0, None, 1], ARM, ordered=True),
            pd.arrays.ArrowExtensionArray(arrow_dictionary([1, 0, None, 1], ARM, ordered=True)),
        ],
    ),
]
FORMS = [(*answer, form) for *answer, forms in COLUMNS for form in forms]


def frames_of(form):
    yield {"v": form}
    yield {"v": form, "other": pd.Series(range(4))}
    if isinstance(form, pl.Series):
        yield from (pl.DataFrame({"v": form}), pl.LazyFrame({"v": form}))
        yield nw.from_native(pl.DataFrame({"v": form}))
    elif isinstance(form, pa.Array | pa.ChunkedArray):
        yield pa.table({"v": form})
        yield pa.table({"v": form}).combine_chunks().to_batches()[0]
    elif isinstance(form, pd.Series | pd.Categorical):
        yield pd.DataFrame({"v": form})
        yield pd.DataFrame(dict.fromkeys("vabcdefghij", form))


@pytest.mark.parametrize("kinds, cells, levels, form", FORMS, ids=range(len(FORMS)))
def test_every_container_and_dtype(kinds, cells, levels, form):
    found = [read_argument("v", form, pd.DataFrame(index=range(4)))]
    for opened in map(as_frame, frames_of(form)):
        header = Header(opened)
        found.append(read_table(opened, header, header.names).column("v"))
    for column in found:
        assert column.kind in kinds and column.levels == levels
        assert [None if gap else column.cell(k) for k, gap in enumerate(column.missing())] == cells


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
def test_the_event_is_the_same_in_a_frame_in_a_dict_and_as_endog(rows):
    data = DATA.sort_values("y")[rows]
    x, words = data.x.to_numpy(), np.array(["well", "ill"])[data.y].tolist()
    enum = pl.Series(words, dtype=pl.Enum(["well", "ill"]))
    encoded = pa.array(words).dictionary_encode()
    for y, make, event in (enum, pl.DataFrame, "ill"), (encoded, pa.table, "well"):
        assert ProbitVB.from_formula("y ~ x", make({"y": y, "x": x})).event == event
        assert ProbitVB.from_formula("y ~ x", {"y": y, "x": x}).event == event
        assert ProbitVB(y, x).event == ProbitVB(make({"y": y}), x).event == event


def test_an_arrow_table_from_pandas_keeps_its_index_and_categories():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["c", "a", "b"])).set_axis(DATA.index[::-1] ** 2)
    res, expected = fit("y ~ .", pa.Table.from_pandas(data)), fit("y ~ .", data)
    pd.testing.assert_series_equal(res.params, expected.params)
    pd.testing.assert_series_equal(res.predict(), expected.predict())
    assert list(res.predict(pa.Table.from_pandas(DATA[5:8])).index) == [5, 6, 7]
    assert len(res.predict(pa.Table.from_pandas(DATA).slice(5, 3))) == 3


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, dict])
def test_only_the_columns_used_are_converted(make, monkeypatch):
    converted, convert = [], containers._from_narwhals
    monkeypatch.setattr(containers, "_from_narwhals", lambda s: converted.append(s) or convert(s))
    columns = {name: pl.Series(values.tolist()) for name, values in DATA.items()}
    same_fit(fit("y ~ x", make(columns)), fit("y ~ x", DATA))
    assert len(converted) == 2


def test_a_series_is_matched_by_its_index_and_all_else_by_position():
    shuffled = DATA.sample(frac=1, random_state=0)
    for values, data, expected in [
        (DATA.x, shuffled, shuffled.x),
        (DATA[["x"]], shuffled, shuffled.x),
        ("x", shuffled, shuffled.x),
        (DATA.x.to_numpy(), shuffled, DATA.x),
        (dd.from_pandas(shuffled.x, 2), shuffled, shuffled.x),
        (nw.from_native(DATA.x, series_only=True), shuffled, shuffled.x),
        (dd.from_pandas(DATA.x, 2).reset_index(drop=True), shuffled, DATA.x),  # as from read_csv
        (shuffled.x, pl.from_pandas(DATA), shuffled.x),
    ]:
        np.testing.assert_array_equal(read_argument("w", values, data).values, expected)
    same_fit(fit_matrix(DATA.y, shuffled[["x", "z"]]), fit_matrix(DATA.y, DATA[["x", "z"]]))


@pytest.mark.parametrize(
    "values, pattern",
    [
        (DATA.x[1:], "w must have one value for each of the 120 rows of the data, but has 119"),
        (pd.concat([DATA.x, DATA.x], ignore_index=True), "but has 240"),
        (DATA.x.set_axis(DATA.index + 1), "w and the data have different indexes"),
        (DATA.x.set_axis([0] * 120), "different indexes"),
        (dd.from_pandas(DATA.x.set_axis(DATA.index % 60), 2), "different indexes"),
        (DATA[["x", "z"]], r"w must have one value.*\(120, 2\)"),
        (2.5, "w must have one value.*of type float"),
        ("X", "no column 'X'. Did you mean 'x'"),
    ],
)
def test_an_argument_that_does_not_fit_the_rows(values, pattern):
    with pytest.raises(DataError, match=pattern):
        read_argument("w", values, DATA)


@pytest.mark.parametrize(
    "data, pattern",
    [
        ({"Sheet1": DATA, "Notes": DATA[:2]}, r"dict of frames.*data\['Sheet1'\]"),
        ((DATA, object()), r"pyreadstat.*data\[0\]"),
    ],
    ids=["sheets", "tuple"],
)
def test_what_is_one_step_short_of_a_frame(data, pattern):
    res = fit("y ~ x", DATA)
    for use in lambda: fit("y ~ x", data), lambda: res.predict(data), lambda: ProbitVB([0], data):
        with pytest.raises(DataError, match=pattern):
            use()


@pytest.mark.parametrize(
    "wrap", [lambda s: dd.from_pandas(s, 2), lambda s: nw.from_native(s[::-1], series_only=True)]
)
def test_a_wrapped_series_follows_its_index_in_every_role(wrap):
    data = DATA.sample(frac=1, random_state=0)
    design = {"sampling_weights": wrap(data.k), "cluster": wrap(data.g), "strata": wrap(data.h)}
    training = ProbitVB.from_formula("y ~ x", {"y": data.y, "x": wrap(data.x)}, **design)._training
    for name, column in ("x", "x"), ("k", "sampling_weights"), ("g", "cluster"), ("h", "strata"):
        values = training.table.column(column)
        assert [values.cell(row) for row in range(120)] == data[name].tolist()
    assert ProbitVB(wrap(data.y), data[["x"]]).endog.tolist() == data.y.tolist()


def test_a_duckdb_relation():
    duckdb = pytest.importorskip("duckdb")
    source = duckdb.connect().from_df(DATA.astype({"g": object, "h": object}))
    relation = source.project("y, x, g::ENUM('c', 'a', 'b') AS g, nullif(k, 3) AS k")
    data = DATA.assign(g=pd.Categorical(DATA.g, list("cab")), k=DATA.k.mask(DATA.k == 3))
    res, expected = fit("y ~ x + g + C(k)", relation), fit("y ~ x + g + C(k)", data)
    same_fit(res, expected)
    np.testing.assert_allclose(res.predict(nw.from_native(relation)), expected.predict(data))


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ log(z)", "y ~ . - z", "I(z > 4) ~ x"])
@pytest.mark.parametrize("index", ["z", ["g", "z"]])
def test_a_variable_in_the_index(formula, index):
    with pytest.raises(DataError, match=r"'z': it is in the index.*reset_index\(\)"):
        fit(formula, DATA.set_index(index))


@pytest.mark.parametrize(
    "text, advice",
    [
        ("y;x\n0;1\n", "sep=';'"),
        ("x, y\n0,1\n", "columns=str.strip"),
        ("y\tx\n0\t1\n", r"sep='\\t'"),
        ("Survey of 2020,,\ny,x,z\n0,1,2\n", "title above its header.*skiprows="),
        ("y,x\n0,1\n".encode("utf-16").decode("latin-1"), "encoding='utf-16'"),
        ("y,x\n0,1\n".encode("utf-8-sig").decode("latin-1"), "encoding='utf-8-sig'"),
    ],
)
def test_a_file_that_was_read_the_wrong_way(text, advice):
    with pytest.raises(DataError, match=f"no column 'y'.*{advice}"):
        fit("y ~ x", pd.read_csv(io.StringIO(text)))
