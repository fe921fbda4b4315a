"""Group terms are read as lme4 reads them."""

import numpy as np
import pytest
from helpers import frame

from probitvb import FormulaError
from probitvb.data.table import Header, read_table
from probitvb.formula.learn import learn_encoder
from probitvb.formula.parse import parse

DATA = frame(30).assign(**{"the site": lambda d: d.g})
HEADER = Header(DATA)
TABLE = read_table(DATA, HEADER, DATA.columns)


def read(right):
    return parse(f"y ~ {right}", HEADER, {"bend": np.square}, len(DATA))


def names(parsed):
    return " ".join(learn_encoder(parsed, TABLE, {})[0].names).replace("Intercept", "1")


@pytest.mark.parametrize(
    "right, population, groups",
    [
        ("(1 | g)", "1", ["1 | g"]),
        ("(1|g)+x", "1 x", ["1 | g"]),
        ("x + (1 + x | g)", "1 x", ["1 x | g"]),
        ("(x | g)", "1", ["1 x | g"]),
        ("(0 + x | g)", "1", ["x | g"]),
        ("(-1+x|g) + (z - 1 | g)", "1", ["x | g", "z | g"]),
        ("0 + x + (1 | g)", "x", ["1 | g"]),
        ("x + (1 | g) - 1", "x", ["1 | g"]),
        ("(x || g)", "1", ["1 x || g"]),
        ("(0 + x * z || g)", "1", ["x z x:z || g"]),
        ("(h || g)", "1", ["1 h[T.v] || g"]),
        ("((x + z)^2 | g)", "1", ["1 x z x:z | g"]),
        ("(log(z) + h | k)", "1", ["1 log(z) h[T.v] | k"]),
        ("(1 | g/h)", "1", ["1 | g", "1 | g:h"]),
        ("(x | g/h/k)", "1", ["1 x | g", "1 x | g:h", "1 x | g:h:k"]),
        ("(1 | g:h) + (1 | k)", "1", ["1 | g:h", "1 | k"]),
        ("(1 | C(k)) + (1 | factor(g):as.factor(h))", "1", ["1 | k", "1 | g:h"]),
        ("(1 | `the site`) + (0 + x | C(`the site`))", "1", ["1 | the site", "x | the site"]),
        ("(1 | Q('the site'))", "1", ["1 | the site"]),
        ("(x + ((1 | g))) + I(b | x > 2)", "1 x I(b | x > 2)", ["1 | g"]),
        (". - b + (x | g/h) + (1 | `the site`:k)", "1 x z", None),
    ],
)
def test_group_terms(right, population, groups):
    parsed = read(right)
    assert names(parsed) == population
    if groups:
        bars = {True: "|", False: "||"}
        written = [f"{names(g.effects)} {bars[g.correlated]} {g.label}" for g in parsed.groups]
        assert written == groups


def test_a_prediction_needs_the_slopes_and_the_groupings():
    parsed = read("x + (bend(z) | g/h)")
    assert parsed.variables == ["x", "z", "g", "h"]
    assert [group.by for group in parsed.groups] == [("g",), ("g", "h")]
    assert parsed.context == {"bend": np.square}


@pytest.mark.parametrize(
    "right, words",
    [
        ("(1 | g) + (1 | g)", ["intercept by g is given twice"]),
        ("(1 | g) + (x | C(g))", ["given twice", "(x | C(g))", "(0 + x | g)"]),
        ("(1 | g/h) + (1 | h:g)", ["by h:g is given twice", "(1 | g/h)"]),
        ("(x || g) + (0 + x | g)", ["effect of x by g is given twice"]),
        ("x + 1 | g", ["own brackets"]),
        ("x * (1 | g)", ["interaction", "(x | g)"]),
        ("x - (1 | g)", ["subtracted"]),
        ("(1 | g | h)", ["more than one bar"]),
        ("(1 + (1 | g) | h)", ["more than one bar"]),
        ("(| g)", ["before the bar"]),
        ("(x | )", ["grouping column after"]),
        ("(x | 1)", ["only grouping columns"]),
        ("(1 | .)", ["only grouping columns"]),
        ("(0 | g)", ["no effect"]),
        ("0 + (1 | g)", ["keep its intercept"]),
        ("(offset(x) | g)", ["offset"]),
        ("(1 | cut(x, 3))", ["cut(x, 3)", "must be a column"]),
        ("(1 | G)", ["Did you mean 'g'"]),
        ("(1 | y)", ["response 'y' is also"]),
        ("(1 | g", ["never closed"]),
        ("diag(x | g)", ["write (x || g)"]),
        ("us(1 + x|g)", ["write (1 + x | g)"]),
        ("ar1(0 + factor(k) | g)", ["ar1() is not offered", "(0 + factor(k) || g)"]),
        ("cs(x | g)", ["cs() is not offered"]),
    ],
)
def test_refusals(right, words):
    with pytest.raises(FormulaError) as caught:
        read(right)
    assert all(word in str(caught.value) for word in words), caught.value
