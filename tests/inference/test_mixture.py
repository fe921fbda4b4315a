"""The mixture over group sds: its moments, its audit, and nested factors against quadrature."""

import exact_levels
import numpy as np
import pandas as pd
import pytest
from exact_levels import simulate
from helpers import fit
from scipy import stats
from scipy.special import ndtr, softmax

from probitvb.design.base import Combinations
from probitvb.inference.ep.hyperparameters import integration

GROUPED = "y ~ x + t + (1 | g)"


def test_variances_covariances_and_draws_tell_one_story():
    """Of every unknown: the coefficients, the effects, that of a new level, and the sd."""
    inner = fit(GROUPED, simulate(20, 6, 1))._fit
    posterior, size = inner.posterior, inner.unknowns.size
    unknowns = Combinations.selecting(np.arange(size), size)
    covariance = posterior.covariance(unknowns)
    np.testing.assert_allclose(np.diag(covariance), posterior.variance(unknowns))
    draws = np.hstack(list(posterior.draws(20_000, np.random.default_rng(0))))
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(draws) - covariance) / np.outer(sd, sd)).max() < 0.05


def test_the_audit_errs_on_the_safe_side_under_separation(monkeypatch):
    monkeypatch.setattr(integration, "_MOST_WORK", 0)
    data = simulate(30, 4, 0.7, slopes=(0.5, 5))
    res = fit(GROUPED, data, standardize=False)
    found = exact_levels.table(res)
    truth = exact_levels.exact(data, True, found, 8000)[0]
    errors = np.abs(found - truth)[:, 2:].max(axis=1) / truth[:, 1]
    assert res.diagnostics["bound_error_term"] == "t" and errors.argmax() == 1
    assert 1 < res.diagnostics["bound_error"] / errors.max() < 4


def nested_by_quadrature(events, axes):
    """The posterior mean and sd of the intercept and the two sds, on a grid of these `axes`.

    `events` has a row for each outer level, with the events in three rows of its two inner ones.
    """
    z = np.linspace(-5, 5, 41)
    normal, (intercept, outer, inner) = softmax(-(z**2) / 2), np.meshgrid(*axes, indexing="ij")
    centres = intercept[..., None] + outer[..., None] * z
    p = ndtr(centres[..., None] + inner[..., None, None] * z)
    given = [p**k * (1 - p) ** (3 - k) @ normal for k in range(4)]
    logs = stats.norm.logpdf(intercept, 0, 5) - outer - inner
    for (first, second), count in zip(*np.unique(events, axis=0, return_counts=True), strict=True):
        logs += count * np.log(given[first] * given[second] @ normal)
    points, weights = np.reshape([intercept, outer, inner], (3, -1)), softmax(logs.ravel())
    return points @ weights, np.sqrt(np.diag(np.cov(points, aweights=weights, ddof=0)))


def test_small_nested_groups_and_their_audit_against_quadrature():
    rng, rows = np.random.default_rng(0), np.arange(1800)
    data = pd.DataFrame({"a": rows // 6, "b": rows // 3})
    effects = rng.normal(0, 2.5, 300)[data.a] + rng.normal(0, 2.5, 600)[data.b]
    data["y"] = effects + rng.standard_normal(1800) > 0.5
    res = fit("y ~ 1 + (1 | a) + (1 | b)", data, standardize=False)
    found = np.vstack([res.summary_frame().iloc[:, :2], res.group_params.iloc[:, :2]])
    axes = [centre + spread * np.linspace(-4, 5, 10) for centre, spread in found]
    mean, sd = nested_by_quadrature(data.y.to_numpy().reshape(-1, 2, 3).sum(axis=2), axes)
    np.testing.assert_allclose(found[:, 1], sd, rtol=0.04)
    error = np.max(np.abs(found[:, 0] - mean) / sd)
    assert error < 0.25 and 0.5 < res.diagnostics["bound_error"] / error < 2


def test_a_predictor_without_its_row_is_uncertain_of_the_group_sd_too():
    # How far the first level is shrunk depends on the sd. Its one small row hardly moves that.
    data = pd.DataFrame(
        {"g": [0, *range(8)], "s": [1, 9, 4, 5, 3, 6, 5, 4, 5], "n": [1, *[10] * 8]}
    )
    formula = "cbind(s, n - s) ~ 1 + (1 | g)"
    mean, variance = fit(formula, data)._fit.finished.without_rows[:, 0]
    expected = fit(formula, data[1:]).get_prediction(data[:1], "linear")
    assert mean == pytest.approx(expected.predicted[0], abs=0.15 * expected.se[0])
    assert variance == pytest.approx(expected.se[0] ** 2, rel=0.15)
