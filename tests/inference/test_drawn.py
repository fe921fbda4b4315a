"""The exact posterior of plain models, as the chains' own draws."""

from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from helpers import Quadrature, fit, fit_matrix, frame, problem
from scipy import stats
from scipy.special import log_ndtr, ndtr

from probitvb import ConvergenceWarning, Exact, Normal, load
from probitvb.design.base import Combinations, Dense
from probitvb.design.unknowns import Unknowns
from probitvb.inference.likelihoods import Binary
from probitvb.inference.mcmc import likelihood as quick
from probitvb.inference.mcmc.chains import Record
from probitvb.inference.mcmc.coordinates import Coordinates
from probitvb.inference.mcmc.gibbs import Gibbs
from probitvb.inference.mcmc.posterior import DrawnPosterior
from probitvb.linalg.core import GaussianPrior


def chains_of(res):
    return res._fit.posterior.chains(res._fit.functionals)


def test_equal_rows_are_merged_and_no_others():
    rng = np.random.default_rng(0)
    x, offset = rng.integers(2, size=(900, 3)) * [1, 1e-20, 1], rng.integers(2, size=900) / 2
    likelihood = Binary(rng.choice([-1.0, 1.0], 900), rng.uniform(0.5, 2, 900))
    coordinates = Coordinates(Dense(x), offset, GaussianPrior(np.zeros(3), np.array([1, 1e40, 1])))
    rows, counts = quick.distinct_rows(coordinates, likelihood)
    merged = Binary(likelihood.signs[rows], counts)
    assert len(merged) == 32
    beta = np.array([0.3, 1e20, -0.7])
    expected = likelihood.total(likelihood.log_mass(x @ beta + offset))
    assert merged.total(merged.log_mass(x[rows] @ beta + offset[rows])) == pytest.approx(expected)


@pytest.mark.parametrize("p", [3, 1200], ids=["tall", "wide"])
def test_rows_of_a_hundred_million_trials(p):
    """With a coefficient to spare for each row, its predictor has the law of that row alone."""
    x = np.random.default_rng(0).standard_normal((3, p))
    events = np.array([3e7, 2.0, 99_000_000])
    data = pd.DataFrame(x).add_prefix("x").assign(s=events, f=1e8 - events)
    prior = Normal(100 / np.sqrt(p))
    res = fit("cbind(s, f) ~ 0 + .", data, Exact(30_000), prior=prior, standardize=False)
    assert res.converged
    for row, s in zip(x, events, strict=True):
        rough = stats.norm.ppf(stats.beta(s, 1e8 - s).ppf([1e-9, 1 - 1e-9]))
        grid = np.linspace(*rough, 4001)
        log = s * log_ndtr(grid) + (1e8 - s) * log_ndtr(-grid)
        mass = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
        sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
        actual = res.marginal(row)
        assert (actual.mean(), actual.std()) == pytest.approx((mass @ grid, sd), abs=0.05 * sd)
        bounds = np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, grid)
        np.testing.assert_allclose(actual.interval(0.95), bounds, atol=0.15 * sd)


def test_frequency_weights_against_quadrature():
    data = pd.DataFrame({"y": [0, 1, 0, 1], "x": [-1, -1, 1, 1], "w": [40, 1, 2, 3]})
    res = fit("y ~ x", data, Exact(8000), freq_weights="w", standardize=False)
    grid = Quadrature(data.y[:0], np.empty((0, 2)), box=[(-5, 2), (-2, 5)])
    linear = (grid.points[:, :1] + grid.points[:, 1:] * data.x.values) * (2 * data.y.values - 1)
    mass = grid.weights * np.exp(log_ndtr(linear) @ data.w.values)
    mean = mass @ grid.points / mass.sum()
    sd = np.sqrt(mass @ (grid.points - mean) ** 2 / mass.sum())
    np.testing.assert_allclose((res.params - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(res.bse, sd, rtol=0.04)


@pytest.fixture(params=["tall", "wide by Gibbs", "wide by Hamiltonian", "very wide by Gibbs"])
def sampled(request, monkeypatch):
    if request.param == "wide by Hamiltonian":
        monkeypatch.setattr(Gibbs, "cost", np.inf)
    y, x = problem(*{"tall": (60, 3), "very wide by Gibbs": (6, 40)}.get(request.param, (6, 8)))
    res = fit_matrix(y, x, Exact(draws=3000, chains=20), prior=Normal(1, mean=0.3))
    assert ("Gibbs" in res.diagnostics["sampler"]) == ("Gibbs" in request.param)
    return res


def test_chains_and_draws_have_the_reported_moments_and_survive_a_file(sampled, tmp_path):
    whole, fitted = chains_of(sampled), sampled._fit
    few = fitted.posterior.chains(fitted.functionals.take(np.arange(2)))
    assert whole.shape == (len(sampled.params), 20, 150)
    for draws in whole.reshape(-1, 3000), few.reshape(-1, 3000), sampled.sample(3000, 0).values.T:
        k = len(draws)
        scale = sampled.bse.values[:k]
        np.testing.assert_allclose((draws.mean(axis=1) - sampled.params[:k]) / scale, 0, atol=0.08)
        gap = np.cov(draws) - sampled.cov_params().values[:k, :k]
        np.testing.assert_allclose(gap / np.outer(scale, scale), 0, atol=0.1)
    sampled.save(tmp_path / "fit.pvb")
    again = load(tmp_path / "fit.pvb")
    np.testing.assert_array_equal(chains_of(again), whole)
    pd.testing.assert_frame_equal(again.summary_frame(), sampled.summary_frame())


def test_chains_that_have_not_mixed_show_it():
    line = np.linspace(-1, 1, 200)
    with pytest.warns(ConvergenceWarning):
        res = fit_matrix(line > 0, np.vander(line, 2), Exact(draws=400, chains=40))
    rhat = max(arviz.rhat(chains, method="rank") for chains in chains_of(res))
    assert 1.05 < rhat <= res.diagnostics["rhat"] + 1e-9


def test_a_released_file_has_its_chains():
    res = load(Path(__file__).parents[1] / "releases" / "first" / "counts_exact.pvb")
    chains, actual = chains_of(res), res.diagnostics
    assert chains.shape == (3, actual["chains"], actual["draws"] // actual["chains"])
    np.testing.assert_allclose((chains.mean(axis=(1, 2)) - res.params) / res.bse, 0, atol=0.1)


def posterior_of(draws):
    coordinates = Coordinates(Dense(draws[:, :1].T), np.zeros(1), None)
    return DrawnPosterior(
        coordinates, Unknowns(1), coordinates, Record(1, draws, draws[:0], draws[:0], [])
    )


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(4), stats.halfnorm(), stats.t(6)])
def test_smoothing_keeps_the_shape(law):
    draws = np.random.default_rng(0).permutation(law.ppf((np.arange(20_000) + 0.5) / 20_000))
    posterior, q = posterior_of(draws[None]), np.array([[0.025, 0.5, 0.975]])
    actual = posterior.evaluate(Combinations.selecting(np.arange(1), 1), lambda m: m.ppf(q))
    np.testing.assert_allclose(actual, law.ppf(q), atol=0.025 * law.std())
    # A prediction takes its shape from fewer draws, the more of its variance is the latent's.
    x = np.array([[0.05], [0.3], [1.0], [4.0]])
    below = posterior.evaluate(Dense(x), lambda m: np.exp(m.log_signs()), -0.5, noise=1.0)
    np.testing.assert_allclose(below[:, 1], ndtr(x * draws - 0.5).mean(axis=1), atol=0.003)


def test_a_clear_effect_has_a_tail_area_beyond_the_last_draw():
    exact, ep = (fit("y ~ x", frame(300), method).pvalues["x"] for method in ("exact", "ep"))
    assert ep < 1e-9 and 0.8 < np.log(exact) / np.log(ep) < 1.25
