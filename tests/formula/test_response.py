"""Which value is the event, and the order of a response's levels."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame, same_fit

from probitvb import DataError, DataWarning, OptionError, ProbitVB
from probitvb.design.training import rebuilt

DATA = frame()
GRADES = ["low", "medium", "high"]
RANKS = DATA.k.to_numpy() - 1
TEXT = np.array(GRADES)[RANKS]


def training(y, formula="y ~ x", **options):
    return ProbitVB.from_formula(formula, DATA.assign(y=y), **options)._training


@pytest.mark.parametrize(
    "y, left, ordered, levels",
    [
        (TEXT, "y", GRADES, GRADES),
        (TEXT, "y", np.array(GRADES), GRADES),
        (pd.Categorical(TEXT, GRADES, ordered=True), "y", True, GRADES),
        (pd.Categorical(TEXT, GRADES[::-1], ordered=True), "y", GRADES, GRADES),
        (TEXT, "factor(y, levels=['low', 'medium', 'high'])", True, GRADES),
        (RANKS * 5 - 2, "y", True, [-2, 3, 8]),
        (RANKS + 9.0, "y", True, [9, 10, 11]),
        (RANKS, "C(y)", True, [0, 1, 2]),
        (RANKS / 2, "y", [0, 0.5, 1], [0, 0.5, 1]),
        (-RANKS, "y", range(0, -3, -1), [0, -1, -2]),
    ],
)
def test_the_order_of_levels(y, left, ordered, levels):
    response = training(y, f"{left} ~ x", ordered=ordered).response
    assert list(response.levels) == levels
    np.testing.assert_array_equal(response.y, RANKS)


def test_a_polars_enum_is_ordered():
    polars = pytest.importorskip("polars")
    data = polars.DataFrame(
        {"y": polars.Series(TEXT, dtype=polars.Enum(GRADES)), "x": DATA.x.values}
    )
    np.testing.assert_array_equal(ProbitVB.from_formula("y ~ x", data, ordered=True).endog, RANKS)


@pytest.mark.parametrize(
    "y, options, error, message",
    [
        (TEXT, {}, DataError, "must have two values.*ordered=True"),
        (TEXT, {"ordered": True}, DataError, "no stated order"),
        (pd.Categorical(TEXT), {"ordered": True}, DataError, "no stated order"),
        (RANKS.astype(str), {"ordered": True}, DataError, "pd.to_numeric"),
        (np.resize(["1", "2", "3", "NA"], 120), {"ordered": True}, DataError, "'NA' looks like"),
        (RANKS / 2, {"ordered": True}, DataError, "not whole numbers"),
        (RANKS / 2, {}, DataError, "shares of some trials, write cbind"),
        (np.arange(120), {"ordered": True}, DataError, "120 values, and the limit"),
        (TEXT, {"ordered": ["low", "Medium", "high"]}, DataError, "Did you mean 'Medium'"),
        (TEXT, {"ordered": GRADES, "event": "high"}, DataError, "event= does not apply"),
        (TEXT[:1].repeat(120), {"ordered": GRADES}, DataError, "only one value"),
        (TEXT, {"ordered": [*GRADES, "low"]}, OptionError, "each level once"),
        (TEXT, {"ordered": set(GRADES)}, OptionError, "from lowest to highest"),
        (TEXT, {"ordered": "yes"}, OptionError, "from lowest to highest"),
        (RANKS, {"formula": "cbind(y, k) ~ x", "ordered": True}, DataError, "freq_weights="),
        (np.array([0, 1, 9])[RANKS], {}, DataError, r"9 looks like a code.*isin\(\[9\]\)\)\.$"),
        (np.array([1, 2, -99])[RANKS], {}, DataError, "-99 looks like a code for missing"),
        (np.array(["no", "yes", "Don't know"])[RANKS], {}, DataError, 'know" looks like a code'),
        (["(yes/no)", *np.where(DATA.y, "yes", "no")[1:]], {}, DataError, "skiprows"),
        (np.resize([1, 2, 3, 99], 120), {}, DataError, r"I\(y == 3\)"),
    ],
)
def test_refusals(y, options, error, message):
    with pytest.raises(error, match=message):
        training(y, **options)


def test_two_levels_give_the_binary_fit():
    expected = fit("y ~ x", DATA, "ep")
    for y, options in [
        (DATA.y + 1, {"ordered": True}),
        (np.where(DATA.y, "yes", "no"), {"ordered": True}),
        (np.where(DATA.y, "high", "low"), {"ordered": ["low", "high"]}),
        (np.where(DATA.y, "no", "yes"), {"ordered": ["yes", "no"]}),
        (1 - DATA.y, {"ordered": True, "event": 0}),
    ]:
        same_fit(fit("y ~ x", DATA.assign(y=y), "ep", **options), expected)


def test_a_level_with_no_rows_is_dropped_but_not_from_a_fold():
    levels = ["none", *GRADES]
    for y, ordered in (TEXT, levels), (pd.Categorical(TEXT, levels, ordered=True), True):
        with pytest.warns(DataWarning, match="No row used has y = 'none'"):
            whole = training(y, ordered=ordered)
        part = rebuilt(whole, RANKS != 1).response
        assert list(whole.response.levels) == list(part.levels) == GRADES
        np.testing.assert_array_equal(part.y, RANKS[RANKS != 1])


def test_cutpoints_stand_for_the_intercept_whether_or_not_it_is_written():
    usual, without = (training(RANKS, f"y ~ {one} + g + x", ordered=True) for one in "10")
    assert usual.coefficients.names == without.coefficients.names == ["g[T.b]", "g[T.c]", "x"]
    np.testing.assert_array_equal(usual.rows.design.dense(), without.rows.design.dense())


@pytest.mark.parametrize(
    "first, second",
    [
        *[("Yes", "no"), ("case", "control"), ("ill", "not ill"), ("Present", "ABSENT")],
        *[("1. Yes", "2. No"), ("positive", "negative"), ("Y", "N"), ("smoker", "nonsmoker")],
        *[("Default", "NoDefault"), (1, 0), (True, False), ("any", "none"), ("T", "F")],
    ],
)
def test_an_event_that_reads_as_the_negative(first, second):
    values = np.array([first, second], dtype=object)[DATA.y]
    with pytest.warns(DataWarning, match=f"The event is {second!r}.*event={first!r}") as caught:
        training(pd.Categorical(values, [first, second]))
    assert len(caught) == 1
    training(pd.Categorical(values, [first, second]), event=second)
    training(pd.Categorical(values, [second, first]))


@pytest.mark.parametrize(
    "pair", [("M", "F"), ("S", "N"), ("South", "North"), ("No. 1", "No. 2"), ("1-5", "0-1")]
)
def test_events_that_do_not(pair):
    assert training(pd.Categorical.from_codes(DATA.y, pair)).response.event == pair[1]
