"""What is ambiguous gets an error or a warning that names the column, the value and the way out."""

import datetime
import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame

from probitvb import DataError, DataWarning, FormulaError, OptionError
from probitvb.utils import memory

DATA = frame()


def with_cell(name, value, row=7, dtype=object):
    data = DATA.astype({name: dtype})
    data.loc[row, name] = value
    return data


def message(error, formula, data=DATA, **options):
    with pytest.raises(error) as caught:
        fit(formula, data, **options)
    return str(caught.value)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ .", "y ~ log(x)", "y ~ I(x * 2)"])
@pytest.mark.parametrize("cell", ["1,5", "12 kg", "n/a"])
@pytest.mark.parametrize("dtype", [object, str])
def test_text_that_is_mostly_numbers(formula, cell, dtype):
    text = message(DataError, formula, with_cell("x", cell, dtype=dtype))
    assert f"row 7 holds {cell!r}" in text and "C(x)" in text


@pytest.mark.parametrize("pattern", ["{},5", "{} kg", "{}", "${}", "{}%"])
def test_a_whole_column_of_dressed_numbers(pattern):
    data = DATA.assign(k=DATA.k.map(pattern.format))
    assert "C(k)" in message(DataError, "y ~ k", data)
    assert len(fit("y ~ C(k)", data).params) == 3


@pytest.mark.parametrize(
    "levels",
    [
        ["1st", "2nd", "3rd"],
        ["0-9", "10-19", "20+"],
        ["A1", "B2", "3"],
        ["1. White", "2. Black", "3. Asian"],
        ["0", "some", "many"],
    ],
)
def test_labels_with_digits_are_categories(levels):
    assert len(fit("y ~ k", DATA.assign(k=np.array(levels)[DATA.k - 1])).params) == 3


@pytest.mark.parametrize(
    "when",
    [
        pd.date_range("2020-01-01", periods=len(DATA)),
        pd.date_range("2020-01-01", periods=len(DATA), tz="UTC"),
        pd.date_range("2020-01-01", periods=len(DATA)).date,
        pd.date_range("2020-01-01", periods=len(DATA)).astype(str),
        *[
            pd.date_range("2020-01-01", periods=len(DATA)).strftime(f)
            for f in ("%m/%d/%y", "%d%b%Y")
        ],
        pd.period_range("2020-01", periods=len(DATA), freq="M"),
        pd.to_timedelta(DATA.k, unit="D"),
        [datetime.time(hour) for hour in DATA.k],
    ],
    ids=lambda values: type(values[0]).__name__,
)
def test_dates_and_times(when):
    text = message(DataError, "y ~ when", DATA.assign(when=when))
    assert "'when'" in text and ".dt.days" in text


@pytest.mark.parametrize(
    "formula, data, words",
    [
        ("y ~ x", with_cell("x", -np.inf, dtype=float), ["'x'", "-inf", "row 7"]),
        ("y ~ log(z)", with_cell("z", -2.0, dtype=float), ["log(z)", "NaN", "row 7", "z = -2.0"]),
        ("y ~ log(z)", with_cell("z", 0.0, dtype=float), ["log(z)", "-inf", "z = 0.0"]),
        ("y ~ ifelse(x > 2, 'a', NA)", DATA, ["NaN", "first in row"]),
        ("y ~ x", DATA.assign(y=1), ["'y'", "only one value, 1"]),
        ("k ~ x", DATA, ["'k'", "1, 2, 3", "I(k == 3)"]),
        ("y ~ x", DATA.assign(y=DATA.y + 1), ["1 and 2", "event=2"]),
        ("y ~ x", DATA.assign(y=(DATA.y + 1).astype(str)), ["event='2'"]),
        (
            "g ~ x",
            DATA.replace({"g": {"a": "Yes", "b": "yes ", "c": "No"}}),
            ["'Yes', 'yes '", "case or spaces"],
        ),
        ("y ~ x", pd.concat([DATA, DATA.x], axis=1), ["duplicate", "'x'"]),
        ("y ~ .", pd.concat([DATA, DATA.x], axis=1), ["duplicate", "'x'"]),
        ("y ~ .", DATA.assign(Intercept=1), ["'Intercept'", "Rename"]),
        ("y ~ x + z", DATA.assign(z=np.nan), ["No rows are left", "'z' in 120"]),
        ("y ~ x", DATA.assign(x=np.where(DATA.k < 3, "<LOD", DATA.x.astype(str))), ["'<LOD'"]),
        ("y ~ C(k)", DATA.assign(k=2**60 + DATA.k), ["16 digits"]),
        ("y ~ x", DATA[:0], ["no rows"]),
        ("y ~ x", "data.csv", ["'data.csv'", "read_csv"]),
        ("y ~ x", DATA.to_numpy(), ["ProbitVB(endog, exog)"]),
        ("y ~ x", {"y": [0, 1], "x": [1, 2, 3]}, ["one length"]),
        ("y ~ x", DATA.assign(x=[[1]] * len(DATA)), ["'x'", "lists"]),
        ("y ~ x", DATA.assign(x=DATA.x + 1j), ["'x'", "complex"]),
        ("y ~ x", DATA.assign(x=DATA.x * 1e200), ["'x'", "units"]),
        ("cbind(x, k) ~ z", DATA, ["whole and not negative", "row 0"]),
        ("y ~ C(g, levels=['a', 'b'])", DATA, ["'c'"]),
    ],
)
def test_data_errors(formula, data, words):
    text = message(DataError, formula, data)
    assert all(word in text for word in words), text


@pytest.mark.parametrize(
    "formula, words",
    [
        ("y ~ ag", ["'ag'", "Did you mean 'age'"]),
        ("y ~ log(Age)", ["'Age'", "Did you mean 'age'"]),
        ("y ~ log(Sepal.Lenght)", ["'Sepal.Lenght'"]),
        ("y ~ . - idd", ["'idd'", "Did you mean 'id'"]),
        ("y + b ~ x", ["one response"]),
        ("y / (y + k) ~ x", ["a share", "cbind(successes, failures)"]),
        ("y ~ x | g", ["'|'"]),
        ("k | trials(age) ~ x", ["cbind(k, age - k)"]),
        ("y | weights(k) ~ x", ["freq_weights="]),
        ("x + z", ["one '~'"]),
        ("y ~ x +", ["y ~ x +"]),
        ("y ~ (x", ["y ~ (x"]),
        ("y ~ unit price", ["backticks"]),
        ("y ~ x + y", ["response 'y' is also"]),
        ("y ~ 0", ["no coefficient"]),
        ("y ~ x + 2", ["the number 2"]),
        ("y ~ z^0.5", ["I(x^0.5)"]),
        ("y ~ bend(x)", ["bend()", "not defined"]),
        ("y ~ x:offset(z)", ["offset()"]),
        ("y ~ offset(g)", ["one number"]),
        ("y ~ x - offset(z)", ["offset(-x)"]),
        ("y ~ max(x, 0)", ["pmax"]),
        ("h['v'] ~ x", ["h ~ ...", "event='v'"]),
        ("h[v] ~ x", ["event='v'"]),
        ("y ~ I(x / sd)", ["no column 'sd'"]),
        ("y ~ flor(x)", ["Did you mean 'floor'"]),
        ("y ~ as.character(k)", ["as.character()", "not offered"]),
        ("y ~ I(x > quantile(x)[2])", ["R counts from 1"]),
        ("y ~ I(factor(g, c('c', 'b', 'a')) > 'b')", ["%in%"]),
        ("y ~ x %% 2", ["inside I()"]),
        ("y ~ d$x", ["name alone"]),
        ("y ~ (x] + z", ["closes no bracket"]),
        ("y ~ I(ns(x, 2) * z)", ["bs(x):z"]),
        ("y ~ I(x:z)", ["a * b"]),
        ("y ~ I(g * 10^9)", ["text"]),
        ("y ~ poly(x, z, degree=2)", ["poly("]),
        ("y ~ C(g, contr.sum(4))", ["number of levels", "'a', 'b', 'c'"]),
        ("y ~ factor(k, labels=c('a', 'b'))", ["2 labels", "1, 2, 3"]),
        ("y ~ is.na(x)", ["dropped first"]),
        ("y ~ x.fillna(0)", ["before the fit"]),
        ("y ~ (k > 1)", ["I(x > 1)"]),
        ("k == 1 ~ x", ["I(x == 1)"]),
        ("y ~ lag(x)", ["shift"]),
        ("y ~ cs(x)", ["cubic spline", "df=4", "category-specific"]),
        ("y ~ relevel(g, ref='d')", ["'d'", "'a', 'b', 'c'"]),
        ("y ~ C(g, Treatment('d'))", ["'d'"]),
        ("y ~ poly(k, 3)", ["3 distinct values"]),
        ("y ~ I(x * loose)", ["'loose'", "as a column"]),
        ("y ~ loose", ["no column 'loose'"]),
        ("y ~ log(loose)", ["no column 'loose'"]),
    ],
)
def test_formula_errors(formula, words):
    data = DATA.assign(age=DATA.z, id=DATA.k)
    text = message(FormulaError, formula, data, context={"loose": DATA.z.to_numpy()})
    assert all(word in text for word in words), text


def test_missing_raise_names_the_column_and_row():
    text = message(DataError, "y ~ x + g", with_cell("g", None), missing="raise")
    assert "'g'" in text and "row 7" in text


def test_an_event_that_does_not_occur():
    assert "'u', 'v'" in message(DataError, "h ~ x", event="w")


@pytest.mark.parametrize(
    "new, error, pattern",
    [
        (with_cell("g", "B"), DataError, "g has the level 'B' in row 7.*Did you mean 'b'"),
        (with_cell("h", "v "), DataError, "h has the level 'v ' in row 7"),
        (with_cell("k", 4, dtype=int), DataError, r"C\(k\) has the level 4"),
        (with_cell("x", "n/a"), DataError, "'x' was numeric.*row 7 holds 'n/a'"),
        (with_cell("x", np.inf), DataError, "'x' holds inf"),
        (DATA.rename(columns={"x": "X"}), DataError, "no column 'x'. Did you mean 'X'"),
    ],
)
def test_errors_in_new_data(new, error, pattern):
    with pytest.raises(error, match=pattern):
        fit("y ~ x + g + C(k) + I(h == 'v')", DATA).predict(new)


@pytest.mark.parametrize(
    "right, size",
    [
        (".^5", f"{sum(math.comb(130, k) for k in range(1, 6)):,}"),
        (".*.*.*.*.", ""),
        (".^130", "10\\^"),
    ],
)
def test_a_huge_model_is_refused_before_it_is_made(alzheimer, right, size):
    tracemalloc.start()
    try:
        with pytest.raises(FormulaError, match=f"too large.*{size}.*limit is 5,000,000"):
            fit(f"Class ~ {right}", alzheimer.iloc[:, :131])
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()


def test_a_model_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 10**9)
    n = 20_000
    data = pd.DataFrame({"y": np.arange(n) % 2, "who": [f"p{k}" for k in range(n)]})
    assert "3.2 GB" in message(DataError, "y ~ who", data)


@pytest.mark.parametrize(
    "formula, data, pattern",
    [
        ("y ~ g", with_cell("g", "A"), "'A', 'a'"),
        ("y ~ g", with_cell("g", "a "), "'a', 'a '"),
        ("y ~ x + c", DATA.assign(c=0.1), "Constant.*'c'"),
        ("y ~ x + c", DATA.assign(c="only"), "c is constant"),
        ("y ~ .", DATA.assign(who=[f"p{k}" for k in DATA.index]), "'who' looks like an ID.*- who"),
        ("y ~ x + scale(c)", DATA.assign(c=2.0), "Constant"),
        ("y ~ 0 + x", DATA.assign(x=DATA.x + 1975), "not centred: 'x'"),
        ("y ~ g:x", DATA.assign(x=DATA.x + 1975), "not centred: 'x'"),
        ("y ~ .", DATA.assign(rownames=DATA.index + 1), "'rownames' looks like an ID"),
        ("y ~ x^2", DATA, r"just x.*I\(x\^2\)"),
        ("y ~ z + x**2", DATA, r"just x.*I\(x\^2\)"),
        ("y ~ I(x - x.mean())", DATA, "statistic.*center"),
        ("y ~ I(x / np.max(x))", DATA, "statistic"),
        ("y ~ I(x > x.median())", DATA, "statistic"),
        ("y ~ I(x > x.quantile(0.9))", DATA, "statistic"),
        ("y ~ I((k + 1) %in% k)", DATA, "statistic"),
        ("y ~ scale(x, center=z)", DATA, "statistic"),
        ("y ~ I(x.rank())", DATA, "statistic"),
        ("y ~ pd.cut(x, 3)", DATA, "statistic"),
        ("h ~ x", DATA.replace({"h": {"u": "no", "v": "Yes"}}), "event is 'no'"),
    ],
)
def test_warnings(formula, data, pattern):
    with pytest.warns(DataWarning, match=pattern) as caught:
        res = fit(formula, data, context={"pd": pd})
    assert len(caught) == 1 and caught[0].filename.endswith("helpers.py")
    assert np.isfinite(res.bse).all()


def test_a_variable_asked_of_a_model_that_has_none():
    with pytest.raises(OptionError, match=r"no variable 'x'\. It has none\."):
        fit("y ~ 1", DATA, "ep").avg_comparisons("x")


def test_the_formula_and_the_data_swapped():
    with pytest.raises(FormulaError, match="It is the first argument"):
        fit(DATA, "y ~ x")
