"""MCMC under a spike-and-slab prior, and the credible sets that come from it."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, fit_matrix, frame, reference
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

import probitvb
from probitvb import ConvergenceWarning, Exact, NotAvailableError, OptionError, SpikeSlab
from probitvb.design.base import Dense
from probitvb.inference.mcmc import sparse_chains, sparse_models
from probitvb.inference.problem import Slab

QUICK = Exact(draws=3000, chains=40, warmup=28)


def every_model(y, x, rate, weights, offset):
    """Inclusion probabilities, means and sds by quadrature, for three coefficients of sd 1."""
    grid = np.linspace(-4, 4, 53)
    masses = np.append(rate * softmax(-(grid**2) / 2), 1 - rate)
    nodes = np.array(list(product(range(len(masses)), repeat=3)))
    points = np.append(grid, 0.0)[nodes]
    logs = np.log(masses)[nodes].sum(axis=1)
    logs += log_ndtr((2 * y - 1) * (points @ x.T + offset)) @ weights
    shares = np.exp(logs - logsumexp(logs))
    mean = shares @ points
    return shares @ (nodes < len(grid)), mean, np.sqrt(shares @ (points - mean) ** 2)


@pytest.mark.filterwarnings("ignore:freq_weights are not whole")
@pytest.mark.parametrize(
    "n, weight, shift, moves",
    [
        (16, 1, 0.5, "all"),
        (2, 1, 0.0, "hamiltonian"),
        (12, 3, -0.5, "hamiltonian"),
        (16, 0.4, 0.0, "latent"),
    ],
)
def test_against_quadrature_over_every_model(n, weight, shift, moves, monkeypatch):
    if moves != "all":
        monkeypatch.setattr(sparse_chains, "_FUTILE", 2.0)
        monkeypatch.setattr(sparse_chains, "_SUFFICIENT", 2.0 * (moves == "hamiltonian"))
    rng = np.random.default_rng(n)
    x = rng.multivariate_normal(np.zeros(3), 0.2 * np.eye(3) + 0.8, n) / max(weight, 1) ** 0.4
    y = (x[:, 0] + rng.standard_normal(n) > 0).astype(int)
    y[:2] = 0, 1
    weights, offset = np.full(n, weight), np.full(n, shift)
    data = pd.DataFrame(x, columns=list("abc")).assign(y=y, o=offset)
    options = {"prior": SpikeSlab(inclusion=0.3), "freq_weights": weights, "standardize": False}
    res = fit("y ~ 0 + a + b + c + offset(o)", data, Exact(8000, 1, 160, 21), **options)
    inclusion, mean, sd = every_model(y, x, 0.3, weights, offset)
    np.testing.assert_allclose(res.inclusion_probs, inclusion, atol=0.025)
    np.testing.assert_allclose((res.params - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose(res.bse, sd, rtol=0.06)


def test_sweeps_of_neighbourhoods_in_blocks_keep_the_linear_posterior(monkeypatch):
    monkeypatch.setattr(sparse_models, "_BLOCK", 3)
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(np.zeros(6), 0.3 * np.eye(6) + 0.7, 10)
    y = x[:, 0] + rng.standard_normal(10)
    slab = Slab(np.array([0.2, 0.5, 1, 0.3, 0.1, 0.6]), np.array([1, 2, 0.1, 1, 4, 0.5]))
    models = np.array([m for m in product([0, 1], repeat=6) if m[2]])
    covariances = np.eye(10) + np.einsum("ij,mj,kj->mik", x, models * slab.variances, x)
    logs = np.log(np.where(models, slab.rates, 1 - slab.rates)).sum(axis=1)
    logs -= (np.linalg.slogdet(covariances)[1] + np.linalg.inv(covariances) @ y @ y) / 2
    regression = sparse_models.Regression(Dense(x), np.ones(10), slab)
    state, offered, shares = np.zeros((500, 6)), np.array([0.3, 0.9, 1, 0.2, 0.5, 1]), []
    for _ in range(60):
        residuals = regression.residuals(y[:, None] - x @ state.T)
        state = regression.sweep(state, residuals, offered, rng)
        shares.append(np.mean(state != 0, axis=0))
    np.testing.assert_allclose(np.mean(shares[20:], axis=0), softmax(logs) @ models, atol=0.02)


@pytest.fixture(scope="module")
def tumours():
    data = dataset("dslabs/brca").rename(columns=lambda name: name.removeprefix("x."))
    return fit("y ~ .", data, Exact(5000), prior=SpikeSlab(), event="M")


def test_against_long_chains_on_collinear_columns(tumours):
    expected = reference("brca_gibbs")
    np.testing.assert_allclose(tumours.inclusion_probs, expected.inclusion, atol=0.05)
    errors = (tumours.standardized.params - expected["mean"].values) / expected.sd.values
    assert errors.abs().max() < 0.12
    bounds = tumours.standardized.conf_int().loc["texture_worst"]
    assert bounds[0] == 0 and bounds[1] == pytest.approx(2.35, abs=0.1)
    assert 1 <= tumours.diagnostics["inclusion_rhat"] < 1.05
    assert 400 < tumours.diagnostics["inclusion_ess"] < 5000


def test_summaries_are_those_of_the_draws(tumours):
    draws, table = tumours.sample(5000, seed=0), tumours.summary_frame(alpha=0.1)
    np.testing.assert_allclose((draws != 0).mean(), tumours.inclusion_probs)
    np.testing.assert_allclose(draws.cov(ddof=0), tumours.cov_params(), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(draws.std(ddof=0), table.sd)
    np.testing.assert_allclose((draws > 0).mean(), table.prob_positive, atol=0.003)
    assert (draws < table.ci_lower).mean().max() < 0.055 > (draws > table.ci_upper).mean().max()
    assert (draws <= table.ci_lower).mean().min() > 0.045 < (draws >= table.ci_upper).mean().min()
    linear = tumours.posterior_epred(size=5000, seed=0, which="linear").iloc[:, :40]
    np.testing.assert_allclose(tumours.predict()[:40], ndtr(linear).mean(), atol=0.002)


def test_effects_keep_the_zeros_of_the_draws(tumours):
    effects = tumours.get_margeff().summary_frame()
    assert effects.loc["texture_worst", "ci_lower"] == 0


def test_it_saves_and_loads(tumours, tmp_path):
    tumours.save(tmp_path / "fit")
    loaded = probitvb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary_frame(), tumours.summary_frame())
    pd.testing.assert_frame_equal(loaded.credible_sets(), tumours.credible_sets())


def test_rare_events_in_large_counts_mix():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((40, 4)), columns=list("abcd"))
    data["k"] = rng.binomial(10**6, ndtr(-3.7 + 0.1 * data.a + 0.008 * data.b))
    formula = "cbind(k, 1000000 - k) ~ a + b + c + d"
    res = fit(formula, data, QUICK, prior=SpikeSlab())
    by_ep = fit(formula, data, "ep", prior=SpikeSlab())
    np.testing.assert_allclose(res.inclusion_probs, by_ep.inclusion_probs, atol=0.04)
    assert res.diagnostics["ess"] > 1500 and res.bse["a"] == pytest.approx(by_ep.bse["a"], rel=0.06)


def test_chains_that_are_too_short_say_so():
    with pytest.warns(ConvergenceWarning, match="inclusion probabilities may be off"):
        res = fit("y ~ x + z", frame(), Exact(40, warmup=0), prior=SpikeSlab())
    with pytest.warns(ConvergenceWarning, match="credible_sets rests on MCMC"):
        res.credible_sets()


def test_a_set_gathers_the_columns_that_share_a_signal():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 12))
    x[:, 1:4] = x[:, [1]] * [1, -1, 1] + 0.05 * x[:, 4:7]
    y = x[:, 0] + 0.9 * x[:, 1] + rng.standard_normal(150) > 0
    data = pd.DataFrame(x).add_prefix("v").assign(y=y)
    res = fit("y ~ .", data, QUICK, prior=SpikeSlab(inclusion=0.05))
    sets = res.credible_sets()
    assert [set(terms) for terms in sets.terms] == [{"v0"}, {"v1", "v2", "v3"}]
    assert res.inclusion_probs[["v1", "v2", "v3"]].max() < 0.6
    draws = res.sample(3000, 0, ["v1", "v2", "v3"])
    assert sets.probability[1] == pytest.approx((draws != 0).any(axis=1).mean())
    assert sets.min_correlation[1] == pytest.approx(np.abs(np.corrcoef(x[:, 1:4].T)).min())
    assert len(res.credible_sets(0.5).terms[1]) == 2


def test_the_prior_alone_makes_no_set():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((12, 1)) + 0.3 * rng.standard_normal((12, 10))
    res = fit_matrix(np.arange(12) % 2, x, QUICK, prior=SpikeSlab(0.2, inclusion=0.5))
    assert (res.sample(3000, 0) != 0).any(axis=1).mean() > 0.99
    sets = res.credible_sets()
    assert sets.empty and list(sets) == ["terms", "probability", "min_correlation"]


def test_a_fit_by_ep_runs_the_sampler_for_its_sets():
    res = fit("y ~ x + k", frame(100), "ep", prior=SpikeSlab())
    assert list(res.credible_sets().terms) == [("x",)]
    with pytest.raises(OptionError, match="level"):
        res.credible_sets(95)
    with pytest.raises(NotAvailableError, match="SpikeSlab"):
        fit("y ~ x", frame()).credible_sets()
