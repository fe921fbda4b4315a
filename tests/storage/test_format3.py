"""Files of format 3, which `make_format3` wrote. They and their numbers are never written again."""

import json

import numpy as np
import pytest
from storage.make_format3 import FILES, FOLDER, numbers, write

from probitvb import load

pytestmark = pytest.mark.filterwarnings("ignore::probitvb.ProbitVBWarning")


def assert_opens_whole(folder, stem, pinned):
    res, has_rows = load(folder / f"format3_{stem}.pvb"), FILES[stem][1]
    now, then = numbers(res, pinned["new"], has_rows), pinned["files"][stem]
    # EP's corrections are made on loading, and may move as the promise allows. So may a shape that
    # is taken from draws. All else is stored.
    sds = 0.05 if res.method == "ep" and has_rows else 1e-4
    from_draws = res.method == "exact" or not has_rows
    assert now["nobs"] == then["nobs"] and now["tables"].keys() == then["tables"].keys()
    for name, table in then["tables"].items():
        assert now["tables"][name]["index"] == table["index"]
        ours, theirs = np.array(now["tables"][name]["values"]), np.array(table["values"])
        moved = np.abs(ours - theirs)[:, :4] / theirs[:, 1:2]
        shape_sds = 0.05 if from_draws and (has_rows or name == "linear") else sds
        assert moved[:, :2].max() < sds and moved[:, 2:].max() < shape_sds, name
        np.testing.assert_allclose(ours[:, 4:], theirs[:, 4:], atol=shape_sds / 2)
    np.testing.assert_allclose(now["predicted"], then["predicted"], atol=max(sds / 10, 1e-3))
    assert now["elpd"] == pytest.approx(then["elpd"], abs=0.01)
    assert f"{then['nobs']:,}" in str(res.summary())


@pytest.mark.parametrize("stem", FILES)
def test_a_file_opens_whole(stem):
    assert_opens_whole(FOLDER, stem, json.loads((FOLDER / "format3.json").read_text()))


@pytest.mark.parametrize("stem", ["ep", "ep_no_rows"])
def test_a_bound_that_has_moved_is_noticed(stem, tmp_path):
    pinned = write(tmp_path, ["ep"])
    assert_opens_whole(tmp_path, stem, pinned)
    row = pinned["files"][stem]["tables"]["linear"]["values"][0]
    row[2] += 0.06 * row[1]
    with pytest.raises(AssertionError, match="linear"):
        assert_opens_whole(tmp_path, stem, pinned)
