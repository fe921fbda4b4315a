"""Programs written against release 35ff4db keep working, and its files keep their numbers."""

import json

import numpy as np
import pytest
from release_first import assert_still_offered, quietly
from release_second import FITS, FOLDER, numbers, surface

from probitvb import load

NAMES = json.loads((FOLDER / "names.json").read_text())
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
PROMISED = 0.05  # in sds: how far a number that was right may move
VARIATIONAL = {"pfm", "mf", "pfm_wide", "pfm_frequencies", "matrix", "sparse_wide"}
# A bound from N independent draws has an sd of 2.7/√N, and two runs differ by √2 times that. These
# allow three such differences at 4,000 draws.
FROM_DRAWS, BY_CHAINS = {"effects", "average"}, 0.18
# That release's sandwich intervals were too short, so their bounds have moved outward. These are
# the least and the most in sds. The least is a t quantile less the normal's, on 399 and on 39 df.
WIDENED = {"survey": (0.005, 0.15), "clusters": (0.06, 0.2), "ordered_clusters": (0.06, 0.2)}
# Of a new fit, that release's bounds were 0.05 sd from these, which are from Exact(60_000).
CORRECTED = {"nested": [[0.327, 0.182, 0.028, 0.744], [0.335, 0.103, 0.179, 0.574]]}
# A new fit places its nodes and points otherwise, and the long upper tail of this correlation shows
# it: that release has 0.260, this one 0.242, and far finer integrations 0.250 to 0.264.
REINTEGRATED = {("slopes", "group_params"): 0.06}


@pytest.fixture(scope="module")
def current():
    return quietly(surface)


@pytest.mark.parametrize("owner", sorted(NAMES.keys() - {"bases"}))
def test_names_arguments_and_their_order(owner, current):
    assert_still_offered(NAMES[owner], current[owner])


def test_errors_and_warnings_keep_their_base_classes(current):
    for name, bases in NAMES["bases"].items():
        assert set(bases) <= set(current["bases"][name])


def assert_same(name, res, refitted):
    found, expected = quietly(lambda: numbers(name, res)), NUMBERS[name]
    slack = 5e-4 if name in VARIATIONAL else PROMISED
    if refitted and name.startswith("exact"):
        slack = BY_CHAINS
    assert found["nobs"] == expected["nobs"]
    assert set(expected["diagnostics"]) <= set(res.diagnostics)
    for key, table in expected["tables"].items():
        assert found["tables"][key]["index"] == table["index"], key
        ours, theirs = np.array(found["tables"][key]["values"]), np.array(table["values"])
        if refitted and key == "group_params":
            theirs = np.array(CORRECTED.get(name, theirs))
        if refitted and name == "learnt" and key not in FROM_DRAWS:
            continue  # its scales now have a prior, and one of them had run to its bound
        allowed = BY_CHAINS if key in FROM_DRAWS else slack
        if refitted:
            allowed = REINTEGRATED.get((name, key), allowed)
        moved = (ours - theirs) / theirs[:, 1:2]
        if name in WIDENED:
            (least, most), moved, outward = WIDENED[name], moved[:, :2], moved[:, 2:] * [-1, 1]
            assert outward.min() > (least if key == "coefficients" else -allowed), key
            assert outward.max() < most + allowed, key
        assert np.max(np.abs(moved)) < allowed, key
    if refitted and name == "learnt":
        return
    for key in "llf", "elpd", "log_evidence":
        assert found[key] == pytest.approx(expected[key], abs=4 * slack), key


@pytest.mark.parametrize("name", FITS)
def test_the_numbers_of_a_fit(name):
    assert_same(name, quietly(FITS[name]), refitted=True)


@pytest.mark.parametrize("name", FITS)
def test_the_numbers_of_a_saved_fit(name):
    assert_same(name, load(FOLDER / f"{name}.pvb"), refitted=False)
