"""The caller's own names in a formula: they outrank ours, and cannot change a finished fit."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame

from probitvb import DataWarning, FormulaError, ProbitVB

DATA = frame()


def column(term, data=DATA, **context):
    return ProbitVB.from_formula(f"y ~ {term}", data, context=context).exog[:, 1]


def test_a_column_outranks_a_constant_or_a_function():
    data = DATA.assign(T=DATA.z, pi=DATA.k, mean=DATA.x, floor=DATA.k)
    found = column("I(T * pi + mean - mean(mean) + floor(T) * floor)", data)
    np.testing.assert_allclose(found, (DATA.z + DATA.z // 1) * DATA.k + DATA.x - DATA.x.mean())


def test_the_callers_names_outrank_ours():
    found = column("I(floor(x) / T + sign(z, by=pi))", floor=abs_, T=4, pi=3, sign=times)
    np.testing.assert_allclose(found, abs(DATA.x) / 4 + 3 * DATA.z)


def test_an_import_keeps_its_own_arguments_unless_it_cannot_take_a_column():
    with pytest.warns(DataWarning, match="statistic"):
        found = column("I(floor(z) - quantile(x, q=0.5))", floor=math.floor, quantile=np.quantile)
    np.testing.assert_allclose(found, DATA.z // 1 - DATA.x.median())


def test_pythons_own_syntax_still_reads():
    term = "I(x.map(lambda v: max(v, 2) if v is not None else 0) + k.map({1: 5, 2: 6, 3: 7}))"
    np.testing.assert_allclose(column(term), np.maximum(DATA.x, 2) + DATA.k + 4)
    term = "I(np.array([v not in ('a', f'b') for v in g]) + np.stack([*(x, z)])[1:2, :][0])"
    np.testing.assert_allclose(column(term), (DATA.g == "c") + DATA.z)


def test_the_response_may_be_looked_up_in_the_callers_table():
    context = {"codes": pd.Series({"u": 0, "v": 1})}
    found = ProbitVB.from_formula("codes[h] ~ x", DATA, context=context).endog
    np.testing.assert_array_equal(found, DATA.h == "v")


def test_a_lambdas_argument_may_have_attributes():
    np.testing.assert_array_equal(column("I(g.map(lambda v: v.upper()) == 'A')"), DATA.g == "a")


def test_a_transform_in_a_lambda_learns_from_each_group():
    with pytest.warns(DataWarning, match="statistic"):
        found = column("I(x.groupby(g).transform(lambda v: center(v)))")
    np.testing.assert_allclose(found, DATA.x - DATA.groupby("g").x.transform("mean"))


def test_saving_after_a_change_fails_and_writes_nothing(tmp_path, monkeypatch):
    data = frame(3000)
    data.loc[7, "x"] = 50.0  # the one row that the change reaches
    monkeypatch.setattr(SETTINGS, "limit", 40.0)
    res = fit("y ~ capped(x)", data, "mf", context={"capped": capped})
    monkeypatch.setattr(SETTINGS, "limit", 45.0)
    with pytest.raises(FormulaError, match="changed since the fit"):
        res.save(tmp_path / "fit.pvb")
    assert not list(tmp_path.iterdir())


def abs_(x):
    return np.abs(x)


def times(x, by):
    return x * by


SETTINGS = SimpleNamespace(limit=3.0)


def capped(x):
    return np.minimum(x, SETTINGS.limit)


@pytest.mark.parametrize("rows", [120, 1500])
@pytest.mark.parametrize(
    "term", ["capped(x)", "bs(capped(x), df=3)", "C(capped(k))", "pmin(x, settings.limit)"]
)
def test_a_changed_global_is_an_error_until_it_is_set_back(term, rows, monkeypatch):
    res = fit(f"y ~ {term}", frame(rows), "mf", context={"capped": capped, "settings": SETTINGS})
    new = {"x": 2.0, "k": 2}  # a row that the change leaves alone
    before = res.predict(new)
    with monkeypatch.context() as patch:
        patch.setattr(SETTINGS, "limit", 2.9)
        with pytest.raises(FormulaError, match="(capped|settings) reads.*changed since the fit"):
            res.predict(new)
    assert res.predict(new).equals(before)
    assert pickle.loads(pickle.dumps(res)).predict(new).equals(before)


def test_a_constant_that_the_formula_names_is_remembered():
    limits = [3.0]
    res = fit("y ~ pmin(x, limits[0])", DATA, context={"limits": limits})
    limits[0] = 1.0
    np.testing.assert_allclose(res.predict(DATA), res.predict())


def test_a_random_function_is_not_held_to_its_values():
    rng = np.random.default_rng(0)
    context = {"jitter": lambda x: x + 1e-3 * rng.random(len(x))}
    with pytest.warns(DataWarning):
        res = fit("y ~ jitter(x)", DATA, context=context)
    np.testing.assert_allclose(res.predict(DATA), res.predict(), atol=1e-2)
