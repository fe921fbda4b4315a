"""Programs written against release 5011c1f keep working, and its files keep their numbers."""

import json

import numpy as np
import pytest
from helpers import problem
from release_first import FILES, FITS, FOLDER, NEW, assert_still_offered, numbers, quietly, surface

from probitvb import load

NAMES = json.loads((FOLDER / "names.json").read_text())
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
# In sds: Monte Carlo error, and the skew of up to 0.15 that the release's EP left out.
SLACK = {"exact": 0.08, "ep": 0.07, "counts_ep": 0.07}


@pytest.fixture(scope="module")
def current():
    return surface()


@pytest.mark.parametrize("owner", NAMES)
def test_names_arguments_and_their_order(owner, current):
    assert_still_offered(NAMES[owner], current[owner])


def assert_same(found, expected, slack):
    """Within `slack` posterior sds; effects, which come from draws, within their own noise."""
    assert (found["names"], found["nobs"]) == (expected["names"], expected["nobs"])
    for key, allowed in ("table", slack), ("prediction", slack), ("effects", max(slack, 0.15)):
        ours, theirs = np.array(found[key]), np.array(expected[key])
        assert np.max(np.abs(ours - theirs)[:, :4] / theirs[:, 1:2]) < allowed, key
    signs = [np.array(side["table"])[:, 4] for side in (found, expected)]
    np.testing.assert_allclose(*signs, atol=slack)
    np.testing.assert_allclose(found["standardized"], expected["standardized"], slack, slack)
    np.testing.assert_allclose(found["fitted"], expected["fitted"], atol=slack / 5)
    for key in "elpd", "log_evidence":
        assert found[key] == pytest.approx(expected[key], abs=2e-3)


# Learnt scales now have a prior, so a new fit of "learnt" is of another model. Its file is pinned.
@pytest.mark.parametrize("name", [name for name in FITS if name != "learnt"])
def test_the_numbers_of_a_fit(name):
    assert_same(numbers(*quietly(FITS[name])), NUMBERS[name], SLACK.get(name, 5e-4))


@pytest.mark.parametrize("name", ["ep", "counts_ep"])
def test_ep_moves_by_its_correction_for_skew_and_no_more(name):
    res = quietly(FITS[name])[0]
    released = np.array(NUMBERS[name]["table"])
    np.testing.assert_allclose(res.summary_frame().to_numpy()[:, :2], released[:, :2], rtol=5e-4)
    skewness = np.array([res.marginal(term).stats("s") for term in res.params.index])
    moved = (res.conf_int().to_numpy() - released[:, 2:4]) / released[:, 1:2]
    np.testing.assert_allclose(moved.T, [skewness * (1.96**2 - 1) / 6] * 2, atol=2e-3)


@pytest.mark.parametrize("name", FILES)
def test_the_numbers_of_a_saved_fit(name):
    shape = {"matrix": (200, 4), "sparse_wide": (20, 60)}.get(name)
    new = NEW if shape is None else problem(*shape, seed=2)[1][:4]
    assert_same(numbers(load(FOLDER / f"{name}.pvb"), new), NUMBERS[f"{name}.pvb"], 5e-4)
