"""The design side of group terms: levels, memberships and refusals."""

import datetime
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame

from probitvb import DataError, DataWarning, load
from probitvb.data.table import Header
from probitvb.design.groups import check_groups
from probitvb.design.spec import grouping_variables, learn_spec, read_variables
from probitvb.formula.parse import parse
from probitvb.utils.notes import collecting

DATA = frame().assign(id=np.arange(120) // 4 * 10)


def learn(right, data=DATA, standardize=True, counts=None):
    header = Header(data)
    parsed = parse(f"y ~ {right}", header, {}, len(data))
    table = read_variables(data, header, parsed.variables, grouping_variables(parsed))
    spec, rows = learn_spec(parsed, table.counted(counts), standardize)
    check_groups(spec.groups, rows.groups, counts, rows.design)
    return spec, rows


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    "effects, names, columns",
    [
        ("1", ["Intercept"], [np.ones(120)]),
        ("x", ["Intercept", "x"], [np.ones(120), DATA.x]),
        ("0 + x", ["x"], [DATA.x]),
        ("0 + h + z", ["h[u]", "h[v]", "z"], [DATA.h == "u", DATA.h == "v", DATA.z]),
    ],
)
def test_inputs_are_the_effects_columns_transformed(effects, names, columns, standardize):
    spec, rows = learn(f"x + ({effects} | id)", standardize=standardize)
    (term,), (membership,) = spec.groups, rows.groups
    assert (term.factor, term.by, term.names) == ("id", ("id",), names)
    assert [term.levels[k] for k in membership.codes] == DATA.id.tolist()
    expected = np.column_stack(columns) @ term.transform
    np.testing.assert_allclose(membership.inputs, expected, atol=1e-12)
    again, part = spec.rows(DATA[50:60]).groups[0], rows.take(slice(50, 60)).groups[0]
    np.testing.assert_array_equal(again.codes, part.codes)
    np.testing.assert_allclose(again.inputs, part.inputs)


def test_a_slope_is_centred_only_beside_its_own_intercept():
    centred, scaled = (learn(f"x + ({e} | id)")[1].groups[0].inputs[:, -1] for e in ("x", "0 + x"))
    np.testing.assert_allclose(scaled, DATA.x / (2 * DATA.x.std()))
    np.testing.assert_allclose(centred, scaled - scaled.mean())


def test_combinations_are_those_that_occur_and_new_ones_follow_them():
    data = DATA[(DATA.g != "b") | (DATA.h != "u")]
    data = data.assign(g=pd.Categorical(data.g, ["c", "unused", "b", "a"]))
    spec, rows = learn("x + (1 | g/h)", data)
    assert [term.levels for term in spec.groups] == [
        ("c", "b", "a"),
        ("c:u", "c:v", "b:v", "a:u", "a:v"),
    ]
    labels = np.array(spec.groups[1].levels)[rows.groups[1].codes]
    assert labels.tolist() == [f"{g}:{h}" for g, h in zip(data.g, data.h, strict=True)]
    new = spec.rows({"x": [0] * 5, "g": list("badbd"), "h": list("uvuuv")})
    assert [m.codes.tolist() for m in new.groups] == [[1, 2, 3, 1, 3], [5, 4, 6, 5, 7]]


BIG = 2**62
DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "trained, new, codes",
    [
        ([1, 2, 10], ["10", "1", "3", "x"], [2, 0, 3, 4]),
        (["1", "10", "2"], [2, 1.0, 7, 7], [2, 0, 3, 3]),
        (["001", "002", "010"], [10, 3], [2, 3]),
        (["001", "002", "010"], ["10", "010"], [3, 2]),
        (["01", "1", "001"], [1], [2]),
        (["Bern", "Chur", "Z\u00fcrich"], ["Zu\u0308rich"], [2]),
        ([0.5, 1.0, 2.0], [2, "0.50"], [2, 0]),
        ([BIG, BIG + 1, BIG + 2], [BIG + 2, BIG + 3, BIG], [2, 3, 0]),
        ([BIG, BIG + 1, BIG + 2], [str(BIG + 1)], [1]),
        ([10**30, 10**30 + 1, 10**30 + 2], [10**30 + 1, 5], [1, 3]),
        (pd.array([BIG, BIG + 1, BIG + 2], "Int64"), pd.array([BIG + 1], "UInt64"), [1]),
        (DAYS, ["2020-01-02", "2021-01-01"], [1, 3]),
        (DAYS, [datetime.date(2020, 1, 3)], [2]),
        (DAYS.to_period("D"), DAYS.to_period("D")[::-1], [2, 1, 0]),
    ],
)
def test_labels_of_any_type_are_matched(trained, new, codes):
    data = DATA.assign(id=pd.Series(trained).iloc[np.arange(120) % 3].array)
    with collecting() as notes:
        spec, _ = learn("1 + (1 | id)", data)
        assert spec.rows(pd.DataFrame({"id": new})).groups[0].codes.tolist() == codes
    assert len(spec.groups[0].levels) == 3
    assert len(notes) == (str(trained[0]) == "01" or list(new) == ["10", "010"])


def test_labels_that_floats_have_rounded_are_pointed_out():
    with pytest.warns(DataWarning, match="'id' holds labels of 16 digits"):
        learn("x + (1 | id)", DATA.assign(id=DATA.id * 1e17))


def test_rows_without_a_group():
    spec, _ = learn("x + (1 | id)")
    new = pd.DataFrame({"x": [1, 2, 3, np.nan, 4], "id": [10, None, None, 0, 5]})
    needed, optional = spec.rows(new), spec.rows(new, groups_needed=False)
    assert needed.groups[0].codes.tolist() == [1, 30]
    assert needed.take(np.array([1])).index.tolist() == [4]
    assert optional.groups[0].codes.tolist() == [1, 31, 32, 30]
    assert spec.rows(new[["x"]], groups_needed=False).groups[0].codes.tolist() == [30, 31, 32, 33]
    assert spec.rows(new[:0]).groups[0].inputs.shape == (0, 1)
    with pytest.raises(DataError, match="no column 'id'"):
        spec.rows(new[["x"]])


def test_a_new_level_of_a_slope_is_still_refused():
    spec, _ = learn("x + (h | g)")
    with pytest.raises(DataError, match="h has the level 'w'"):
        spec.rows({"x": 1, "g": "new", "h": "w"})


@pytest.mark.parametrize(
    "right, message",
    [
        ("(1 | one)", "one has the one level 'all'"),
        ("(1 | row)", "row has a level for every row"),
        ("(1 | id:row)", "id:row has a level for every row"),
        ("(age | id)", "age is constant within every level of id"),
        ("(x + age || id)", "age is constant within every level of id"),
        ("(x + arm | id)", r"arm is constant .* arm \+ \(1 \| id\)"),
        ("(1 | id) + (x | name)", "id and name put the rows into the same 30 groups.*'Intercept'"),
        ("(1 | id/arm)", "id and id:arm put the rows into the same"),
    ],
)
def test_terms_that_the_data_cannot_inform(right, message):
    data = DATA.assign(
        one="all", row=range(120), age=DATA.id % 7, name=[f"n{-k}" for k in DATA.id],
        arm=np.where(DATA.id % 20, "t", "c"),
    )  # fmt: skip
    with pytest.raises(DataError, match=message):
        learn(f"x + {right}", data)


def test_terms_that_only_resemble_those():
    data = DATA.assign(row=range(120), name=-DATA.id, other=np.arange(120) % 30, age=DATA.id % 7)
    assert learn("x + (1 | row)", data, counts=np.full(120, 5.0))[0].groups
    assert len(learn("x + (1 | id) + (0 + x | name) + (1 | other)", data)[0].groups) == 3
    with pytest.warns(DataWarning, match="a group intercept whose sd depends on age"):
        learn("x + (0 + age | id)", data)


@pytest.mark.parametrize(
    "effects, columns",
    [  # the effects of glmmTMB(y ~ x + (... || id), family = binomial("probit"))
        ("g", {"Intercept": 1, "g[T.b]": DATA.g == "b", "g[T.c]": DATA.g == "c"}),
        ("0 + h + g", {"h[u]": DATA.h == "u", "h[v]": DATA.h == "v", "g[T.b]": DATA.g == "b",
                       "g[T.c]": DATA.g == "c"}),
        ("x * h", {"Intercept": 1, "x": DATA.x, "h[T.v]": DATA.h == "v",
                   "x:h[T.v]": DATA.x * (DATA.h == "v")}),
    ],
)  # fmt: skip
def test_a_double_bar_makes_every_column_independent(effects, columns):
    spec, rows = learn(f"x + ({effects} || id)")
    assert [term.names for term in spec.groups] == [[name] for name in columns]
    for term, membership, again in zip(spec.groups, rows.groups, spec.rows(DATA).groups):  # noqa: B905
        expected = np.broadcast_to(columns[term.names[0]] * term.transform[0, 0], 120)
        np.testing.assert_allclose(membership.inputs[:, 0], expected)
        np.testing.assert_allclose(again.inputs[:, 0], expected)


def test_a_double_bar_is_the_fit_of_its_dummies():
    data = DATA.assign(id=DATA.id // 30, v=1 * (DATA.h == "v"))
    res = fit("y ~ h + (h || id)", data, "ep")
    expected = fit("y ~ v + (1 | id) + (0 + v | id)", data, "ep")
    assert list(res.group_params.index) == ["sd(Intercept | id)", "sd(h[T.v] | id)"]
    np.testing.assert_allclose(res.group_params, expected.group_params, atol=1e-6)
    np.testing.assert_allclose(res.get_margeff().margeff, expected.get_margeff(dummy=True).margeff)


def test_a_file_of_format_2_keeps_its_double_bar(tmp_path):
    # Saved by 0.2.0 from "y ~ x + (h || id)" on DATA with id // 30, by Exact(draws=100).
    first = load(Path(__file__).parents[1] / "formula" / "format2" / "double_bar.pvb")
    first.save(tmp_path / "again.pvb")
    for res in first, load(tmp_path / "again.pvb"):
        assert list(res.group_params.index)[-1] == "cor(h[u], h[v] | id)"
        np.testing.assert_allclose(
            res.predict(DATA[:3].assign(id=0)), [0.5862, 0.5111, 0.7232], atol=1e-3
        )


@pytest.mark.parametrize(
    "right, effect",
    [
        ("C(id) + (1 | id)", "Intercept | id"),
        ("C(id) + (1 | school)", "Intercept | school"),
        ("g * h + (1 | g:h)", "Intercept | g:h"),
        ("poly(school, 4) + (1 | school)", "Intercept | school"),
        ("g:x + (x | g)", "x | g"),
    ],
)
def test_a_group_effect_that_the_population_terms_repeat(right, effect):
    with pytest.warns(DataWarning, match=re.escape(f"say nothing of sd({effect})")) as caught:
        learn(right, DATA.assign(school=DATA.id // 60))
    assert [warning.message.code for warning in caught] == ["group-effect-confounded"]


@pytest.mark.parametrize(
    "right", ["C(school) + (1 | id)", "g + h + x * z + (1 | g:h)", "g + x + z + (0 + x | g)"]
)
def test_group_effects_that_they_do_not(right):
    assert learn(right, DATA.assign(school=DATA.id // 60))[0].groups


def test_one_rare_level_that_they_miss_is_found():
    data = frame(5000).assign(id=np.r_[4, np.arange(4999) % 4])
    assert learn("x + z + C(id %% 4) + (1 | id)", data)[0].groups
    with pytest.warns(DataWarning, match="say nothing of"):
        learn("x + z + C(id) + (1 | id)", data)


def test_combinations_that_join_to_one_label_are_told_apart():
    data = DATA.assign(a=np.resize(["x:y", "x", "w"], 120), b=np.resize(["z", "y:z", "w"], 120))
    assert learn("(1 | a:b)", data)[0].groups[0].levels == ("w:w", "x:'y:z'", "'x:y':z")
