import tracemalloc

import arviz
import numpy as np
import pytest
from helpers import Quadrature, fit, fit_matrix, problem
from scipy.signal import lfilter
from scipy.special import ndtr

from probitvb import EP, ConvergenceWarning, Exact, Normal
from probitvb.inference.mcmc import solver as exact
from probitvb.inference.mcmc.convergence import mixing, rank_diagnostics
from probitvb.inference.mcmc.coordinates import LatentCoordinates
from probitvb.inference.mcmc.gibbs import Gibbs
from probitvb.inference.mcmc.hamiltonian import Hamiltonian

MEAN, COV = [0.8, -0.5], [[1.0, 0.6], [0.6, 2.0]]


def with_ones(values):
    return np.column_stack([np.ones(len(values)), values])


def hard_cases():
    line = np.linspace(-1, 1, 60)
    yield *problem(30, 2), [(-4, 4), (-8, 8)]
    yield (line > 0.1).astype(int), with_ones(line), [(-7, 3), (-2, 32)]
    groups = np.tile([-0.5, 0, 0.5], 500)
    yield (np.arange(1500) < 3).astype(int), with_ones(groups), [(-4.5, -2), (-3.5, 3.5)]


@pytest.mark.parametrize("y, x, box", list(hard_cases()), ids=["plain", "separated", "rare"])
def test_against_quadrature(y, x, box):
    truth = Quadrature(y, x, box=box)
    ep, draws = fit_matrix(y, x, "ep"), fit_matrix(y, x, Exact(draws=10_000))
    # A Gaussian misses the long tail that separation or three events leave. The next test shows
    # that this is EP's own error, and not ours.
    skewed = len(y) != 30
    assert ep.log_evidence == pytest.approx(truth.log_evidence, abs=0.1 if skewed else 0.01)
    for res, slack in (ep, 0.15 if skewed else 0.02), (draws, 0.04):
        assert res.converged
        np.testing.assert_allclose((res.params - truth.mean) / truth.sd, 0, atol=0.05)
        np.testing.assert_allclose(res.bse, truth.sd, rtol=slack)
    assert draws.diagnostics["ess"] > 2000
    third = np.abs(truth.weights @ ((truth.points - truth.mean) / truth.sd) ** 3).max()
    assert 0.5 < ep.diagnostics["skewness"] / third < 2
    for axis in 0, 1:
        expected = truth.quantiles(axis, [0.025, 0.975])
        np.testing.assert_allclose(
            draws.conf_int().iloc[axis], expected, atol=0.15 * truth.sd[axis]
        )
    probability = ndtr(truth.points @ x[-1])
    mean = truth.weights @ probability
    actual = draws.get_prediction(x[-1]).summary_frame().iloc[0]
    assert actual.predicted == pytest.approx(mean, abs=0.005)
    assert actual.se == pytest.approx(np.sqrt(truth.weights @ (probability - mean) ** 2), abs=0.005)


@pytest.mark.parametrize("y, x", [case[:2] for case in hard_cases()][:2] + [problem(12, 40)])
def test_ep_is_the_fixed_point_of_the_textbook_sequential_algorithm(y, x):
    sign, gram = 2 * y - 1, 25 * x @ x.T
    tau, nu, cavities = np.zeros(len(y)), np.zeros(len(y)), np.zeros((len(y), 2))
    for i in np.tile(np.arange(len(y)), 25):
        sigma = np.linalg.solve(np.eye(len(y)) + gram * tau, gram)
        v = 1 / (1 / sigma[i, i] - tau[i])
        m = v * (sigma[i] @ nu / sigma[i, i] - nu[i])
        z = sign[i] * m / np.sqrt(1 + v)
        ratio = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / ndtr(z)
        mean = m + sign[i] * v * ratio / np.sqrt(1 + v)
        variance = v - v**2 * ratio * (z + ratio) / (1 + v)
        tau[i], nu[i], cavities[i] = 1 / variance - 1 / v, mean / variance - m / v, (m, v)
    m, v = cavities.T
    masses = ((m / v + nu) ** 2 / (1 / v + tau) - m**2 / v - np.log1p(v * tau)) / 2
    gaussian = (nu @ sigma @ nu - np.linalg.slogdet(np.eye(len(y)) + gram * tau)[1]) / 2
    evidence = gaussian + np.sum(np.log(ndtr(sign * m / np.sqrt(1 + v))) - masses)
    covariance = np.linalg.inv(np.eye(x.shape[1]) / 25 + x.T * tau @ x)
    res = fit_matrix(y, x, "ep")
    assert res.log_evidence == pytest.approx(evidence, abs=1e-6)
    gaussian = res._fit.posterior.uncorrected
    np.testing.assert_allclose((gaussian.mean - covariance @ x.T @ nu) / res.bse, 0, atol=1e-4)
    variances = gaussian.variance(res._fit.functionals)
    np.testing.assert_allclose(variances, np.diag(covariance), rtol=2e-4)


@pytest.mark.parametrize("sampler", [Gibbs, Hamiltonian])
@pytest.mark.parametrize("full", [False, True])
def test_both_samplers_with_a_prior_mean(sampler, full, monkeypatch):
    if sampler is Gibbs:
        monkeypatch.setattr(
            exact, "_choose_sampler", lambda space: (Gibbs(space), LatentCoordinates(space))
        )
    else:
        monkeypatch.setattr(Gibbs, "cost", np.inf)
    y, x = np.array([1, 0]), np.array([[1.0, 2.0], [0.5, 1.5]])
    prior = Normal(mean=MEAN, cov=COV) if full else Normal([2, 3], MEAN)
    truth = Quadrature(y, x, MEAN, COV if full else np.diag([4, 9]))
    res = fit_matrix(y, x, "exact", prior=prior)
    assert res.diagnostics["sampler"] == sampler.name
    np.testing.assert_allclose((res.params - truth.mean) / truth.sd, 0, atol=0.03)
    np.testing.assert_allclose(res.bse, truth.sd, rtol=0.02)


def test_a_full_prior_under_every_method():
    y, x = problem(25, 2)
    truth, prior = Quadrature(y, x, MEAN, COV, box=[(-3, 3), (-6, 6)]), Normal(mean=MEAN, cov=COV)
    for method, slack in ("ep", 0.01), ("exact", 0.03), ("pfm", 0.1), ("mf", 0.15):
        res = fit_matrix(y, x, method, prior=prior)
        np.testing.assert_allclose((res.params - truth.mean) / truth.sd, 0, atol=slack)
        assert res.log_evidence == pytest.approx(truth.log_evidence, abs=0.01)
    assert truth.log_evidence - 0.5 < fit_matrix(y, x, prior=prior).elbo < truth.log_evidence


def test_wide_data_with_repeated_rows_mix():
    y, x = problem(10, 300)
    res = fit_matrix(np.tile(y, 2), np.tile(x, (2, 1)), Exact(draws=3000))
    assert res.converged and res.diagnostics["sampler"] == Hamiltonian.name


@pytest.mark.parametrize("n, p", [(40, 3), (25, 60)])
def test_loo_against_real_refits(n, p):
    y, x = problem(n, p)
    refits = np.array(
        [fit_matrix(np.delete(y, i), np.delete(x, i, 0), "ep").predict(x[i])[0] for i in range(n)]
    )
    loo = fit_matrix(y, x).loo()
    np.testing.assert_allclose(loo.probabilities, refits, atol=0.015)
    scores = np.log(np.where(y, refits, 1 - refits))
    assert loo.elpd == pytest.approx(scores.sum(), rel=0.015) and loo.deviance == -2 * loo.elpd
    assert loo.se == pytest.approx(np.sqrt(n) * scores.std(ddof=1), rel=0.05)


def test_the_loo_auc_counts_equal_rows_as_ties():
    y, x = problem(200, 2)
    group = x[:, 1] > 0
    ordinary = 0.5 + abs(group[y == 1].mean() - group[y == 0].mean()) / 2
    assert fit_matrix(y, with_ones(group), "ep").loo().auc == pytest.approx(ordinary)
    assert fit_matrix(y, x[:, :1], "ep").loo().auc == 0.5


def test_a_seed_fixes_the_draws():
    y, x = problem(10, 30)
    first, again, other = (fit_matrix(y, x, Exact(2000, seed)).params for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_short_chains_warn():
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        res = fit_matrix(*problem(30, 3), Exact(draws=100))
    assert not res.converged and "R-hat" in str(res.summary())


def test_mixing_agrees_with_arviz():
    noise = np.random.default_rng(0).standard_normal((3, 2000, 4))
    draws = np.array(
        [lfilter([1], [1, -r], e, axis=0) for r, e in zip((0.2, 0.9, 0.5), noise, strict=True)]
    )
    draws[2, :, 0] += 2
    for rhat, ess, chains in zip(*mixing(draws), draws, strict=True):
        assert rhat == pytest.approx(arviz.rhat(chains.T, method="split"))
        assert ess == pytest.approx(arviz.ess(chains.T, method="mean"), rel=0.02)


def test_rank_diagnostics_agree_with_arviz_and_see_a_narrow_chain():
    draws = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((4, 1000, 4)), axis=1)
    draws[0, :, 0] /= 5
    draws[1] = np.exp(3 * draws[1])
    draws[2] = np.where(draws[2] < 0.5, 0.0, draws[2])  # ties, as under a spike
    result = rank_diagnostics(draws)
    assert mixing(draws)[0][0] < 1.01 and result.rhat[0] > 1.2
    for rhat, bulk, tail, chains in zip(*result, draws, strict=True):
        assert rhat == pytest.approx(arviz.rhat(chains.T, method="rank"))
        assert bulk == pytest.approx(arviz.ess(chains.T, method="bulk"), rel=0.03)
        assert tail == pytest.approx(arviz.ess(chains.T, method="tail"), rel=0.03)


def test_memory_is_not_p_times_draws():
    y, x = problem(10, 20_000)
    tracemalloc.start()
    fit_matrix(y, x, Exact(draws=5000)).summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 20_000 * 5000 * 8


@pytest.mark.parametrize("trials", [100, 10**8])
def test_a_level_without_events_converges_soon_to_the_damped_fixed_point(trials):
    data = {"g": list("abc"), "yes": [trials // 2, trials // 3, 0], "n": [trials] * 3}
    quick, damped = (
        fit("cbind(yes, n - yes) ~ g", data, solver) for solver in (EP(), EP(1e-7, 20_000, 0.03))
    )
    assert quick.n_iter < 40 and damped.converged
    assert quick.log_evidence == pytest.approx(damped.log_evidence, abs=1e-4)
    np.testing.assert_allclose(quick.params, damped.params, atol=0.01)
