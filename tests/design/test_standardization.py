import numpy as np
import pytest
from helpers import fit, fit_matrix, frame, same_fit

DATA = frame()


def scaled(values, centre=True):
    values = np.asarray(values, dtype=float)
    spread = np.ptp(values) if len(set(values)) == 2 else 2 * values.std(ddof=1)
    return (values - centre * values.mean()) / spread


X, Z, H, ONE = scaled(DATA.x), scaled(DATA.z), scaled(DATA.h == "v"), np.ones(len(DATA))
RAW_X, RAW_Z = scaled(DATA.x, False), scaled(DATA.z, False)


@pytest.mark.parametrize(
    "right, columns",
    [
        ("x * h", [ONE, X, H, X * H]),
        ("x + x:z", [ONE, X, RAW_X * RAW_Z]),
        ("0 + x * z", [RAW_X, RAW_Z, RAW_X * RAW_Z]),
        ("x * z + x:z:h", [ONE, X, Z, X * Z, RAW_X * RAW_Z * (DATA.h == "v")]),
        ("x * z * h", [ONE, X, Z, H, X * Z, X * H, Z * H, X * Z * H]),
    ],
)
def test_inputs_are_centred_only_where_every_sub_product_is_a_column(right, columns):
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
