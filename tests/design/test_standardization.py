import numpy as np
import pandas as pd
import pytest
from helpers import fit, fit_matrix, frame, same_fit

from probitvb import Normal, ProbitVB

DATA = frame()


def scaled(values, centre=True):
    values = np.asarray(values, dtype=float)
    spread = np.ptp(values) if len(set(values)) == 2 else 2 * values.std(ddof=1)
    return (values - centre * values.mean()) / spread


X, Z, H, ONE = scaled(DATA.x), scaled(DATA.z), scaled(DATA.h == "v"), np.ones(len(DATA))
RAW_X, RAW_Z = scaled(DATA.x, False), scaled(DATA.z, False)


A, B, C = (1.0 * (DATA.g == level) for level in "abc")
GB, GC = scaled(B), scaled(C)


@pytest.mark.parametrize(
    "right, columns",
    [
        ("x * h", [ONE, X, H, X * H]),
        ("x + x:z", [ONE, X, RAW_X * Z]),
        ("x:z", [ONE, RAW_X * RAW_Z]),
        ("0 + x * z", [RAW_X, RAW_Z, RAW_X * RAW_Z]),
        ("x * z + x:z:h", [ONE, X, Z, X * Z, RAW_X * RAW_Z * H]),
        ("x * z * h", [ONE, X, Z, H, X * Z, X * H, Z * H, X * Z * H]),
        ("0 + g + x * z", [A, B, C, X, Z, X * Z]),
        ("0 + g + h", [A, B, C, H]),
        ("g/x", [ONE, GB, GC, A * X, B * X, C * X]),
        ("g:x", [ONE, A * RAW_X, B * RAW_X, C * RAW_X]),
        ("x + I(x^2)", [ONE, X, X * X]),
        ("x + I((x - 3)^2 / 100)", [ONE, X, X * X]),
        ("x + I(x * (1 - x))", [ONE, X, -X * X]),
        ("poly(x, 3, raw=True)", [ONE, X, X**2, X**3]),
        ("x + z + I(x * z)", [ONE, X, Z, X * Z]),
        ("x + I(x * z)", [ONE, X, RAW_X * Z]),
        ("log(z) + I(log(z)^2)", [ONE, scaled(np.log(DATA.z)), scaled(np.log(DATA.z)) ** 2]),
        ("I(x^2)", [ONE, scaled(DATA.x**2)]),
        ("x + I(x^3)", [ONE, X, scaled(DATA.x**3)]),
        ("x + I(x^2) * h", [ONE, X, X * X, H, scaled(DATA.x**2) * H]),
    ],
)
def test_an_input_is_centred_where_the_model_spans_what_that_subtracts(right, columns):
    by_hand = fit_matrix(DATA.y.to_numpy(), np.column_stack(columns))
    same_fit(fit(f"y ~ {right}", DATA).standardized, by_hand)


def test_data_units_are_a_linear_map_of_the_standardized_scale():
    res = fit("y ~ x * z * g", DATA)
    draws, standard = res.sample(200, seed=1), res.standardized.sample(200, seed=1)
    transform = np.linalg.lstsq(standard, draws, rcond=None)[0].T
    np.testing.assert_allclose(transform @ res.standardized.params, res.params, atol=1e-8)
    expected = transform @ res.standardized.cov_params().to_numpy() @ transform.T
    np.testing.assert_allclose(res.cov_params(), expected, atol=1e-8)


def test_a_ready_matrix_is_standardized_about_its_column_of_ones():
    matrix = np.column_stack([DATA.x, ONE, DATA.b])
    res, expected = fit_matrix(DATA.y, matrix, standardize=True), fit("y ~ x + b", DATA)
    assert list(res.params.index) == ["x1", "const", "x2"]
    np.testing.assert_allclose(res.params.iloc[[1, 0, 2]], expected.params)
    np.testing.assert_allclose(res.predict(matrix[3]), expected.predict(DATA[3:4]))


def test_a_product_is_not_guessed_from_its_spelling_alone():
    res = fit("y ~ x + power(x, 2)", DATA, context={"power": lambda x, k: np.abs(x - 2) ** k / x})
    columns = [ONE, X, scaled((DATA.x - 2) ** 2 / DATA.x)]
    same_fit(res.standardized, fit_matrix(DATA.y.to_numpy(), np.column_stack(columns)))


@pytest.mark.parametrize("name", ["a b", "a.b", "lambda", "I"])
def test_powers_of_awkward_names(name):
    data, context = DATA.rename(columns={"x": name}), {"base": 3}
    res = fit(f"y ~ `{name}` + I((`{name}` - base)^2)", data, context=context)
    same_fit(res.standardized, fit("y ~ x + I(x^2)", DATA).standardized)


def test_a_power_is_a_main_effect_to_the_prior():
    res = fit("y ~ x * z + I(x^2)", DATA, prior=Normal({"order 2": 1e-6}))
    assert res.standardized.bse["x:z"] < 1e-5 < res.standardized.bse["I(x ** 2)"]


def test_squares_beside_all_pairs_leave_the_pairs_unmade():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(3, 1, (30, 14)), columns=list("abcdefghijklmn"))
    data["y"] = DATA.y
    model = ProbitVB.from_formula("y ~ .^2 + I(a^2) + I(b * c) + I(a^3)", data)
    design, scales = model._training.rows.design, np.full(len(model.exog_names), 2.0)
    assert len(design.layout.pairs.columns) == 14 * 13 / 2
    dense = model.exog @ model._training.spec.standardization.transform
    np.testing.assert_allclose(design.gram(scales), 2 * dense @ dense.T, atol=1e-9)
    np.testing.assert_allclose(design.matvec(scales), dense @ scales, atol=1e-9)


def test_a_function_stands_for_its_variable_only_if_it_is_straight_beyond_the_data():
    context = {"months": lambda x: 12 * x, "capped": lambda x: np.minimum(x, 50)}
    same_fit(
        *(fit(f"y ~ {x} + x:z", DATA, context=context).standardized for x in ("months(x)", "x"))
    )
    res = fit("y ~ capped(x) + x:z", DATA, context=context)
    expected = res.params @ [1, 50, 100 * 2]
    assert res.predict({"x": 100, "z": 2}, "linear").item() == pytest.approx(expected)
