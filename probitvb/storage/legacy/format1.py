"""Opening files of format 1, which release 0.1.0 wrote.

It held `cbind` counts as one row for each trial, where today a cell holds all the trials of a row
that had one outcome. Its content is put under the keys of format 2, and goes on from there.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...inference.problem import Problem
from ...utils.types import Array


def sampled_rows(n: int) -> slice:
    """Return the observations, out of n, whose linear predictors are in a file's fingerprint."""
    return slice(0, n, 1 + n // 1000)


def with_new_keys(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content under newer keys. Its formula and scaling keep their old meaning."""
    old, posterior = saved["response"], saved["posterior"]
    event = None if old["counts"] else old["event"]
    response = {
        **old,
        "levels": [old["other"], old["event"]],
        "trials": np.ones(len(old["y"])) if old["counts"] else None,
    }
    if posterior["kind"] == "sparse":
        posterior = {**posterior, "arrays": {**posterior["arrays"], "sites": saved["gaussian"]}}
    if posterior["kind"] == "sampled":
        chains = saved["diagnostics"]["chains"]
        posterior = {**posterior, "arrays": {**posterior["arrays"], "chains": chains}}
    return {
        **saved,
        "options": {"standardize": saved["standardize"], "event": event, "edition": 1},
        "response": response,
        "weights": None,
        "group_prior": {},
        "posterior": posterior,
        "notes": [[message, None] for message in saved["notes"]],
        "data_notes": [],
    }


def in_cells(saved: dict[str, Any], problem: Problem) -> tuple[dict[str, Any], Array]:
    """Return the content with one entry for each cell, and the cells in its fingerprint."""
    trials = problem.likelihood.counts
    assert trials is not None
    starts = (np.cumsum(trials) - trials).astype(np.intp)
    n, p = round(trials.sum()), problem.design.shape[1]
    space, arrays = problem.space(), dict(saved["posterior"]["arrays"])

    def state(old: Array) -> Array:
        """Return a posterior's state in the terms of the space that the cells have."""
        if p >= n and problem.prior.variance.ndim == 1:
            return np.add.reduceat(old, starts)
        if not space.wide:
            return old
        basis = space.shift(np.eye(space.rank))  # there are now fewer cells than coefficients
        return np.linalg.lstsq(basis, old, rcond=None)[0]

    for key in arrays.keys() & {"state", "states"}:
        arrays[key] = state(arrays[key])
    if "weights" in arrays:
        arrays["weights"] = np.add.reduceat(arrays["weights"], starts)
    if "x" in arrays:
        arrays["x"] = np.add.reduceat(arrays["x"], starts) / trials
    evidence = saved["evidence"] and [saved["evidence"][0], saved["evidence"][1][starts]]
    content = {**saved, "posterior": {**saved["posterior"], "arrays": arrays}, "evidence": evidence}
    return content, np.searchsorted(starts, np.arange(n)[sampled_rows(n)], side="right") - 1
