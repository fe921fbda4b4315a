"""A file of format 1 keeps the meanings that it was fitted under. format1/make.py saved them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from probitvb import ProbitVB, load
from probitvb.utils.notes import collecting

FOLDER = Path(__file__).parent / "format1"
DATA = pd.read_csv(FOLDER.parent / "r" / "data.csv")
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
# That file has log(1000) / log(10) just below 3. The last bit varies with NumPy and the processor.
OTHER_BIT = pytest.mark.skipif(
    np.log(DATA.z).max() / np.log(10) >= 3, reason="NumPy's logarithm rounds otherwise here"
)
NAMES = [pytest.param(name, marks=[OTHER_BIT] * (name == "logarithm")) for name in NUMBERS]


@pytest.mark.parametrize("name", NAMES)
def test_a_file_opens_with_its_numbers_and_can_be_saved_again(name, tmp_path):
    expected, first = NUMBERS[name], load(FOLDER / f"{name}.pvb")
    first.save(tmp_path / "again.pvb")
    for res in first, load(tmp_path / "again.pvb"):
        assert res.params.to_dict() == pytest.approx(expected["params"], abs=1e-6)
        np.testing.assert_allclose(res.predict(which="linear"), expected["linear"], atol=1e-6)
        if "new" in expected:
            with collecting():
                found = res.predict(DATA[::-1], "linear")
            np.testing.assert_allclose(found, expected["new"], atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_a_new_fit_has_the_same_names_and_other_columns(name):
    old = load(FOLDER / f"{name}.pvb").model
    with collecting():
        new = ProbitVB.from_formula(old.formula, DATA, context={})
        assert new.exog_names == list(NUMBERS[name]["params"])
        assert not np.allclose(new.exog, old.exog)
