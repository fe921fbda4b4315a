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
    sds = 0.05 if res.method == "ep" else 1e-6  # corrected EP may move as the promise allows
    tables = {"table": res.summary_frame()}
    tables.update(
        {part: getattr(res, part) for part in expected.keys() & {"group_params", "cutpoints"}}
    )
    for part, table in tables.items():
        released = np.array(expected[part])
        assert np.max(np.abs(table.to_numpy() - released)[:, :4] / released[:, 1:2]) < sds, part
        np.testing.assert_allclose(table.to_numpy()[:, 4:], released[:, 4:], atol=sds / 2)
    moved = np.abs(np.array(res.predict(NEW)) - expected["predicted"])
    assert np.all(moved < sds * (np.array(res.get_prediction(NEW).se) if res.method == "ep" else 1))
    assert res.loo().elpd == pytest.approx(expected["elpd"], abs=1e-3)
