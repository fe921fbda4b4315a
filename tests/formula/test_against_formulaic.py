"""Names, order and values of the design are formulaic's own."""

import warnings

import formulaic
import numpy as np
import pytest
from helpers import fit, frame

from probitvb import DataWarning, ProbitVB

DATA = frame(80)
FACTORS = [
    *["x", "z", "k", "b", "g", "h", "g", "h", "C(k)", "np.log(z)", "I(x**2)", "{x + z}"],
    *["scale(z)", "center(x)", "poly(x, 2)", "bs(z, df=4)", "cr(z, df=3)", "C(g, contr.sum)"],
    *["C(g, contr.helmert)", "C(g, contr.treatment('b'))", "C(k, contr.poly)", "C(b)"],
    *["bs(z, df=4, include_intercept=True)", "C(g, contr.diff)", "C(g, contr.SAS)"],
]


def random_terms(rng, pool, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(pool)
    left, right = random_terms(rng, pool, depth - 1), random_terms(rng, pool, depth - 1)
    operator = rng.choice(["+", "+", "+", "*", ":", ":", "/", "-", "^", "%in%"])
    if operator == "^":
        return f"({left} + {right} + {rng.choice(pool)})**{rng.integers(2, 4)}"
    if operator == "-":
        return f"({left} * {rng.choice(pool)} - {rng.choice(pool)} + {right})"
    return f"({left} {operator} {right})"


def assert_same_design(formula, data=DATA):
    expected = formulaic.model_matrix(formula, data).rhs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        res = fit(formula, data, "mf")
    model = res.model
    assert model.exog_names == list(expected.columns), formula
    np.testing.assert_allclose(model.exog, expected.to_numpy(float), rtol=1e-9, atol=1e-11)
    linear = expected.to_numpy(float) @ res.params.to_numpy()
    np.testing.assert_allclose(res.fittedvalues, linear, atol=1e-6, err_msg=formula)
    np.testing.assert_allclose(res.predict(data[5:9], "linear"), linear[5:9], atol=1e-6)


@pytest.mark.parametrize("seed", range(120))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    pool = rng.choice(FACTORS, 4, replace=False)
    start = rng.choice(["", "", "0 + "])
    assert_same_design(f"y ~ {start}{random_terms(rng, pool, 2)} + {random_terms(rng, pool, 1)}")


@pytest.mark.parametrize(
    "right",
    [
        *[".", ".^2", ".**3", ". - x", ".^2 - x:z", ".*x", "0 + .^2", "1", "g:h", "0 + g:h"],
        *["g:h:C(k)", "g + g:x", "x - 1", "-1 + g", "poly(x, 2, raw=True)", "Q('x') + `z`"],
        *["C(g, levels=['c', 'a', 'b'])", "C(g, Treatment('c')):x", "C(g, Sum)", "standardize(x)"],
        *["cc(z, df=3)", "C(g, {'one': [1, -1, 0], 'two': [0, 1, -1]})", "hashed(g, levels=4)"],
    ],
)
def test_chosen_formulas(right):
    assert_same_design(f"y ~ {right}")


def test_the_callers_function_is_remembered():
    def make():
        power = 2

        def bend(values, power):
            return np.abs(values) ** power

        return ProbitVB.from_formula("y ~ bend(x, power)", DATA), bend, power

    res = make()[0].fit("ep")
    expected = fit("y ~ I(x**2)", DATA, "ep").predict(DATA[:3])
    np.testing.assert_allclose(res.predict(DATA[:3]), expected)


def test_a_sum_of_thousands_of_terms():
    rng = np.random.default_rng(0)
    data = {f"v{k}": rng.standard_normal(12) for k in range(1500)} | {"y": np.arange(12) % 2}
    spelt = fit("y ~ " + " + ".join(list(data)[:-1]), data)
    np.testing.assert_allclose(spelt.params, fit("y ~ .", data).params)
