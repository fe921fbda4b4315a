"""Functions, arguments and operators give R's numbers, which r/make.R wrote down."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from probitvb import FormulaError, ProbitVB
from probitvb.data.table import Header, read_table
from probitvb.formula.learn import learn_encoder
from probitvb.formula.parse import parse
from probitvb.utils.notes import collecting

FOLDER = Path(__file__).parent / "r"
DATA = pd.read_csv(FOLDER / "data.csv").assign(y=0)
HEADER = Header(DATA)
TABLE = read_table(DATA, HEADER, DATA.columns)
TRAINING = TABLE.take(slice(12))


def answers(path):
    lines = (line.split("\t") for line in path.read_text().splitlines())
    return {term: np.array(values.split(), float).reshape(-1, len(DATA)) for term, values in lines}


def columns(term):
    """A term's columns on all rows, as learnt from the training rows; and the warnings."""
    with collecting() as notes:
        encoder, _ = learn_encoder(parse(f"y ~ {term}", HEADER, {}, 12), TRAINING, {})
        values = encoder.inputs(encoder.values(TABLE), len(TABLE), 0)[1:]
    # R too warns when bs() is extended.
    return values, [note.message for note in notes if "is extended" not in note.message]


R = answers(FOLDER / "terms.tsv") | answers(FOLDER / "expressions.tsv")


@pytest.mark.parametrize("term", R)
def test_a_term_has_the_columns_that_r_gives(term):
    values, warnings = columns(term)
    np.testing.assert_allclose(values, R[term], rtol=1e-10, atol=1e-10)
    assert not warnings


@pytest.mark.parametrize(
    "term, ours, words, in_r",
    [
        ("relevel(factor(k + 1), ref=2)", "C(k)", "would choose 3", "relevel(factor(k), 2)"),
        ("C(k, contr.treatment(3))", "C(k, Treatment(3))", "3 levels, with 1 as", "factor(k)"),
        ("cut(age, 2, FALSE)", "cut(age, 2, right=False)", "third argument", None),
        ("cut(age, 3, labels=FALSE)", "cut(age, 3, labels=False)", "R starts from 1", None),
        ("I(log(x) > 0)", "I(x > 1)", "(NaN) in 3 of 12 rows, first in row 0", None),
        ("x %in% g", None, "has 'g', which R's would lack", None),
        ("(x + z - 1)^2", "x * z", "leaves the intercept", None),
        ("bs(x, knots=c(0, 5))", None, "knot 5 of bs() lies outside", None),
    ],
)
def test_where_r_means_something_else_we_warn(term, ours, words, in_r):
    values, warnings = columns(term)
    assert words in warnings[0]
    if ours:
        expected, none = columns(ours)
        np.testing.assert_array_equal(values, expected)
        assert not none
    if in_r:
        assert not np.array_equal(values, R[in_r])


@pytest.mark.parametrize(
    "term",
    [
        *["relevel(factor(k + 1), ref='2')", "relevel(factor(k - 1), ref=0)", "g + x %in% g"],
        *["C(k, contr.treatment(2))", "C(k, contr.treatment(base=3))", "I(x > 0 & log(x) > 0)"],
        *["ifelse(x > 0, log(x) > 0, 0)", "(x + z)^2 - 1", "(x - 1) + 1", "x + (0 + x | g)"],
    ],
)
def test_where_it_does_not_we_are_silent(term):
    assert not columns(term)[1]


def test_statistics_are_rs_and_are_remembered():
    x, seen = DATA.x, DATA.x[:12]
    expected = {
        "I((x - mean(x)) / sd(x))": R["scale(x)"][0],
        "I(x / var(x) - median(x))": x / seen.var() - seen.median(),
        "I((x - min(x)) / (max(x) - min(x)))": (x - seen.min()) / (seen.max() - seen.min()),
        "I(x > quantile(x, 0.6))": x > seen.quantile(0.6),
    }
    for term, column in expected.items():
        values, warnings = columns(term)
        np.testing.assert_allclose(values[0], column, atol=1e-10)
        assert not warnings


def test_two_spellings_of_a_term_are_one_term():
    right = "I(x^2) + I(x**2) + I(k %% 2) + I((k%2)) + I(x*z*k) - I((x*z)*k)"
    assert len(columns(right)[0]) == 2


def test_terms_that_print_alike_but_differ_are_not_merged():
    with pytest.raises(FormulaError, match="both be named"):
        columns("I(10 * age %/% 10) + I((10 * age) %/% 10)")


def test_float32_columns_behave_as_the_decimals_that_they_print():
    dose = np.tile([0.1, 0.2, 0.3, 0.7], 3)
    formula = "y ~ I(dose > 0.2) + C(dose) + I(dose %in% c(0.1, 0.7)) + cut(dose, c(0, 0.3, 1))"
    single, double = (
        ProbitVB.from_formula(formula, {"y": np.arange(12) % 2, "dose": dose.astype(dtype)})
        for dtype in (np.float32, np.float64)
    )
    assert single.exog_names == double.exog_names
    np.testing.assert_array_equal(single.exog, double.exog)
    np.testing.assert_array_equal(single.exog[:4, 1], [0, 0, 1, 1])
