"""A float32 means the decimal that it prints as."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame, same_fit

from probitvb import DataError, DataWarning, ProbitVB
from probitvb.data.low_precision import as_printed
from probitvb.data.table import Header, as_frame, read_table
from probitvb.design.spec import learn_spec
from probitvb.formula.parse import parse

RNG = np.random.default_rng(0)
DATA = frame().assign(dose=lambda d: d.k / 10)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(2**16, dtype="u2").view("f2"),
        RNG.integers(0, 2**32, 20_000, dtype="u4").view("f4"),
        RNG.standard_normal((100, 300)).astype("f4").T,
        (2.0 ** np.arange(-149, 128)).astype("f4"),
        np.empty(0, "f4"),
    ],
    ids=["every float16", "any bits", "a matrix", "powers of two", "none"],
)
def test_against_printing_and_reading_back(values):
    with np.errstate(invalid="ignore"):
        expected = values.astype(str).astype(float)
    np.testing.assert_array_equal(as_printed(values), expected)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
@pytest.mark.parametrize("right", ["I(dose > 0.2)", "C(dose)", "relevel(C(dose), 0.3)"])
def test_single_precision_gives_the_fit_and_predictions_of_double(right, dtype):
    narrow = DATA.astype({"dose": dtype})
    res, expected = fit(f"y ~ {right}", narrow), fit(f"y ~ {right}", DATA)
    pd.testing.assert_series_equal(res.params, expected.params)
    for new in narrow, DATA:
        np.testing.assert_allclose(res.predict(new), expected.predict(), atol=1e-12)
    row = narrow[["dose"]].assign(other=narrow.dose).loc[(DATA.k == 2).idxmax()]
    assert res.predict(row).item() == pytest.approx(res.predict({"dose": 0.2}).item())


def test_categories_of_single_precision():
    narrow = DATA.astype({"dose": "float32"}).astype({"dose": "category"})
    res = fit("y ~ dose", narrow)
    assert list(res.params.index) == ["Intercept", "dose[T.0.2]", "dose[T.0.3]"]
    same_fit(res, fit("y ~ C(dose)", DATA))


def test_a_level_that_was_widened_on_either_side_is_still_found():
    narrow = DATA.astype({"dose": "float32"})
    widened = narrow.astype({"dose": float})
    for training, new in (narrow, widened), (widened, narrow):
        res = fit("y ~ C(dose)", training)
        np.testing.assert_allclose(res.predict(new), res.predict(), atol=1e-12)
        with pytest.raises(DataError, match="has not seen"):
            res.predict({"dose": 0.100000002})


def test_a_ready_matrix_is_only_widened():
    x = DATA[["dose", "x"]].astype("float32")
    for exog in x, x.to_numpy():
        np.testing.assert_array_equal(ProbitVB(DATA.y, exog).exog, x.to_numpy(float))


def test_a_model_of_the_first_edition_reads_new_data_as_it_read_its_own():
    narrow = DATA.astype({"dose": "float32"}).assign(g=np.resize(["\u00fc", "u\u0308"], len(DATA)))
    header = Header(narrow)
    parsed = parse("y ~ I(dose > 0.2) + g", header, {}, len(narrow), edition=1)
    table = read_table(replace(as_frame(narrow), verbatim=True), header, parsed.variables)
    with pytest.warns(DataWarning, match="a separate level"):
        spec, rows = learn_spec(parsed, table, standardize=False)
    np.testing.assert_array_equal(rows.design.dense()[:, 1], DATA.k > 1)
    np.testing.assert_array_equal(spec.rows(narrow).design.dense(), rows.design.dense())
