"""Files of format 2, of simulated data. They and their numbers must never be written again."""

import json
from pathlib import Path

import numpy as np
import pytest

from probitvb import load
from probitvb.storage import archive

FILES = Path(__file__).parents[1] / "files"
EXPECTED = json.loads((FILES / "format2.json").read_text())
NEW = EXPECTED.pop("new")
# This file's intercept was 0.11 sd off, and is corrected on loading. These are from Exact(40_000).
EXPECTED["groups"]["table"][0][:4] = -0.845, 0.525, -1.934, 0.134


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
        if "clusters" in res.diagnostics:  # its intervals were too narrow, and are corrected
            refitted = res.model.fit().summary_frame().to_numpy()
            assert np.all(refitted[:, 2] < released[:, 2]) and np.all(
                released[:, 3] < refitted[:, 3]
            )
            released[:, 2:] = refitted[:, 2:]
        assert np.max(np.abs(table.to_numpy() - released)[:, :4] / released[:, 1:2]) < sds, part
        np.testing.assert_allclose(table.to_numpy()[:, 4:], released[:, 4:], atol=sds / 2)
    moved = np.abs(np.array(res.predict(NEW)) - expected["predicted"])
    assert np.all(moved < sds * (np.array(res.get_prediction(NEW).se) if res.method == "ep" else 1))
    # A file of chains has no scores: they come from a new fit by EP, which is corrected too.
    scores = res.loo()
    allowed = 0.05 * scores.se if name == "exact_ordered_groups" else 1e-3
    assert scores.elpd == pytest.approx(expected["elpd"], abs=allowed)


def test_an_old_warning_of_narrow_sandwich_intervals_is_replaced(tmp_path, monkeypatch):
    content = archive.read(FILES / "format2_survey.pvb")[1]
    stale = "There are only 20 clusters, and a sandwich needs 30 or more."
    content["notes"] = [[stale, "ApproximationWarning"], ["Another warning.", "DataWarning"]]
    monkeypatch.setattr(archive, "VERSION", 2)
    archive.write(tmp_path / "old.pvb", content)
    res = load(tmp_path / "old.pvb")
    assert [note[:2] for note in res._fit.finished.notes] == [("saved-note", "Another warning.")]
    assert res.diagnostics["least_df"] < res.diagnostics["clusters"]


@pytest.mark.parametrize("path", ["format1_ep.pvb", "format2_counts.pvb"])
def test_an_old_file_can_shed_its_rows(path, tmp_path):
    res = load(FILES / path)
    res.save(tmp_path / "fit.pvb", data=False)
    np.testing.assert_allclose(load(tmp_path / "fit.pvb").summary_frame(), res.summary_frame())


@pytest.mark.parametrize("name", ["learnt", "groups"])
def test_an_old_file_keeps_its_numbers_when_saved_again(name, tmp_path):
    res = load(FILES / f"format2_{name}.pvb")
    res.save(tmp_path / "fit.pvb")
    again = load(tmp_path / "fit.pvb")
    assert str(again.summary()) == str(res.summary()) and again.log_evidence == res.log_evidence
    assert again._fit.finished.problem.scales is None
