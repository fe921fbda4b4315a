"""Files of format 2, of simulated data. They and their numbers must never be written again."""

import json
from pathlib import Path

import numpy as np
import pytest

from probitvb import load

FILES = Path(__file__).parents[1] / "files"
EXPECTED = json.loads((FILES / "format2.json").read_text())
NEW = EXPECTED.pop("new")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_whole(name):
    res, expected = load(FILES / f"format2_{name}.pvb"), EXPECTED[name]
    np.testing.assert_allclose(res.summary_frame(), expected["table"], atol=1e-6)
    np.testing.assert_allclose(res.predict(NEW), expected["predicted"], atol=1e-6)
    assert res.loo().elpd == pytest.approx(expected["elpd"], abs=1e-3)
    for part in {"group_params", "cutpoints"} & expected.keys():
        np.testing.assert_allclose(getattr(res, part), expected[part], atol=1e-6)
