"""Whatever is typed gives a model or an error of ours, and no size makes the reader run on."""

import random

import numpy as np
import pandas as pd
import pytest
from helpers import frame

from probitvb import FormulaError, ProbitVB, ProbitVBError
from probitvb.formula.expressions.functions import FUNCTIONS
from probitvb.utils.notes import collecting

DATA = frame(40).assign(**{"a b": lambda d: d.x * d.z})
NAMES = ["x", "z", "k", "b", "g", "h", "x", "z", "`a b`"]
CONSTANTS = ["0", "1", "2", "3", "-1", "0.5", "1e9", "1e400", "T", "FALSE", "NA", "NULL", "Inf"]
CONSTANTS += ["'a'", "1:3", "c(1,5)", "c()", "contr.sum"]
ARGUMENTS = ["df", "knots", "degree", "levels", "labels", "ref", "breaks", "right", "base", "raw"]
ARGUMENTS += ["scale", "Boundary.knots"]
CALLS = [name.replace("as_", "as.") for name, value in FUNCTIONS.items() if callable(value)]
SIGNS = [*"+-*/^", "%%", "%/%", "%in%", ":", "<", "==", "!=", "&", "|"]
DEBRIS = [*"()[]{}~|+-*/:^.,'\"`%!=\\#$@;\n\0é²0 ", "||", "%in%", "_f0_", "_g0_", "_q7_", "_v0_"]


def expression(rng, depth):
    if depth == 0:
        return rng.choice(NAMES if rng.random() < 0.75 else CONSTANTS)
    if rng.random() < 0.4:
        left, right = (expression(rng, rng.randrange(depth)) for _ in range(2))
        return f"{rng.choice(['', '', '', '-', '!'])}{left} {rng.choice(SIGNS)} {right}"
    return call(rng, depth)


def call(rng, depth):
    arguments = [expression(rng, rng.randrange(depth))]
    for _ in range(rng.choice([0, 0, 0, 1, 1, 2])):
        name = rng.choice(ARGUMENTS) + "=" if rng.random() < 0.3 else ""
        arguments.append(name + rng.choice(CONSTANTS + NAMES[:2]))
    return f"{rng.choice([*CALLS, *['I'] * 20])}({', '.join(arguments)})"


def terms(rng, depth):
    if depth == 0:
        return call(rng, 3) if rng.random() < 0.35 else rng.choice([*NAMES, *NAMES, ".", "0", "1"])
    left, right = terms(rng, rng.randrange(depth)), terms(rng, rng.randrange(depth))
    shapes = [*["{} + {}"] * 4, "{} * {}", "{}:{}", "{} - {}", "({})/{}", "({} + {})^2"]
    return rng.choice([*shapes, "{} %in% {}", "{} + ({} | g)", "({} || {})"]).format(left, right)


def formula(seed):
    rng = random.Random(seed)
    response = rng.choice([*["y"] * 8, "cbind(k, y)", call(rng, 2)])
    text = f"{response} ~ {terms(rng, rng.randrange(3))}"
    for _ in range(rng.choice([0, 0, 0, 1, 2])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *DEBRIS]) + text[at + rng.randrange(2) :]
    return text


def is_usable(text):
    try:
        with collecting():
            model = ProbitVB.from_formula(text, DATA, context={})
            assert np.isfinite(model.exog).all()
    except ProbitVBError:
        return False
    return True


def test_random_formulas_give_a_model_or_an_error_of_ours():
    usable = 0
    for text in map(formula, range(300)):
        try:
            usable += is_usable(text)
        except Exception as error:
            raise AssertionError(text) from error
    assert 60 < usable < 240


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 1200))).add_prefix("x")
WIDE = pd.concat([WIDE, pd.Series([0, 1] * 4, name="y")], axis=1)
X = list(WIDE.columns[:-1])


@pytest.mark.parametrize(
    "right, words",
    [
        ("*".join(X[:30]), "1,073,741,823 coefficients"),
        ("*(".join(X[:30]) + ")" * 29, "too large"),
        (":".join(f"({a} + {b})" for a, b in zip(X[:30], X[30:60], strict=True)), "too large"),
        (f"({' + '.join(X[:40])})^40", "too large"),
        ("(" * 500 + "x0" + ")" * 500, "nested"),
        ("I(" + "-" * 5000 + "x0)", "nested"),
        ("poly(x0, 10^9, raw=TRUE)", "degree must be"),
        ("bs(x0, df=10^9)", "df must be"),
        ("cut(x0, 10^9)", "intervals must be"),
        ("I(x0 %in% 1:10^12)", "steps"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_too_large_is_refused(right, words):
    with pytest.raises(FormulaError, match=words):
        ProbitVB.from_formula(f"y ~ {right}", WIDE)


@pytest.mark.parametrize("count", [150, 200, 1200])
def test_a_long_sum_in_one_expression(count):
    model = ProbitVB.from_formula(f"y ~ I({'+'.join(X[:count])})", WIDE)
    assert model.exog_names[1] == f"I({' + '.join(X[:count])})"
    np.testing.assert_allclose(model.exog[:, 1], WIDE[X[:count]].sum(axis=1))


def test_a_product_of_many_factors_has_every_subset_once():
    crossed, power = (
        ProbitVB.from_formula(f"y ~ {right}", WIDE).exog_names
        for right in ("*".join(X[:11] + X[:2]), f"({'+'.join(X[:11])})^11")
    )
    assert len(crossed) == 2**11 and set(crossed) == set(power)


def test_a_tower_of_powers_is_infinite_at_once():
    model = ProbitVB.from_formula("y ~ pmin(x0, 9^9^9^9)", WIDE)
    np.testing.assert_array_equal(model.exog[:, 1], WIDE.x0)
