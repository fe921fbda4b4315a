"""The sampler integrates over learnt prior scales."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.special import log_ndtr, logsumexp, ndtr

from probitvb import Exact, Normal, load

AUTO = {"prior": Normal("auto"), "standardize": False}


def taper(tau):
    return np.exp(-((tau / 60) ** 4))


def weighted_summary(values, weights):
    """The mean, sd, quartiles and median of each row."""
    mean = values @ weights
    sd = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    pairs = zip(values, np.argsort(values), strict=True)
    quartiles = [np.interp([0.25, 0.5, 0.75], weights[k].cumsum(), row[k]) for row, k in pairs]
    return mean, sd, np.array(quartiles)


def test_counts_against_quadrature_over_the_coefficients_and_the_scale():
    x = np.random.default_rng(0).standard_normal((8, 2))
    events = np.array([4, 7, 3, 9, 3, 8, 0, 2])
    data = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "k": events})
    res = fit("cbind(k, 10 - k) ~ 0 + a + b", data, Exact(6000), **AUTO)

    axis, log_tau = np.linspace(-1.2, 1.8, 150), np.linspace(-6, 5, 111)
    beta = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    variance = np.exp(2 * log_tau)[:, None] / (x * x).sum(axis=1).mean()
    log = events @ log_ndtr(x @ beta) + (10 - events) @ log_ndtr(-x @ beta)
    log = log - (beta * beta).sum(axis=0) / (2 * variance) - np.log(variance)
    log += (-np.log(np.cosh(log_tau)) - (np.exp(log_tau) / 60) ** 4)[:, None]
    mass = np.exp(log - logsumexp(log))
    mean, sd, _ = weighted_summary(beta, mass.sum(axis=0))
    np.testing.assert_allclose((res.params - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose(res.bse, sd, rtol=0.05)
    by_scale = mass.sum(axis=1)
    median = np.interp(0.5, by_scale.cumsum() - by_scale / 2, log_tau)
    assert res._fit.finished.solution.log_scales == pytest.approx([median], abs=0.06)


@pytest.mark.parametrize("grouped", [False, True], ids=["two scales", "ordered, with groups"])
def test_a_wide_model_against_weighted_draws_from_the_prior(grouped, tmp_path):
    rng, size = np.random.default_rng(1), 400_000
    inputs = rng.standard_normal((6, 4))
    data = pd.DataFrame(inputs[:5], columns=list("abcd")).assign(g=[0, 0, 1, 1, 1])
    main = inputs[:, :4]
    pairs = np.prod(inputs.T[np.array(np.triu_indices(4, 1))], axis=0).T
    taus = np.abs(rng.standard_cauchy((2, size)))
    beta = np.vstack(
        [
            tau * rng.standard_normal((x.shape[1], size)) / np.sqrt((x[:5] ** 2).sum(axis=1).mean())
            for x, tau in zip((main, pairs), taus, strict=True)
        ]
    )
    linear, weights = np.hstack([main, pairs]) @ beta, taper(taus).prod(axis=0)
    if grouped:
        y, formula = np.array([0, 2, 1, 2, 2]), "y ~ (a + b + c + d)^2 + (1 | g)"
        cuts = np.sort(rng.laplace(0, 2.5, (2, size)), axis=0)  # the prior would waste most draws
        log_ratio = np.abs(cuts) / 2.5 - (cuts / AUTO["prior"].cutpoint_scale) ** 2 / 2
        weights *= np.exp(log_ratio.sum(axis=0))
        linear += (rng.exponential(size=size) * rng.standard_normal((2, size)))[[0, 0, 1, 1, 1, 0]]
    else:
        y, formula, cuts = np.array([0, 1, 1, 1, 0]), "y ~ 0 + (a + b + c + d)^2", 0 * taus[:1]
    bounds = np.vstack([np.full(size, -np.inf), cuts, np.full(size, np.inf)])
    weights *= (ndtr(bounds[y + 1] - linear[:5]) - ndtr(bounds[y] - linear[:5])).prod(axis=0)
    kept = weights > 1e-4
    weights = weights[kept] / weights[kept].sum()
    options = {**AUTO, "ordered": True} if grouped else AUTO
    res = fit(formula, data.assign(y=y), Exact(4000, chains=50, warmup=30), **options)

    _, sd, quartiles = weighted_summary(beta[:, kept], weights)
    widths = quartiles[:, 2:] - quartiles[:, :1]
    # The tails are so heavy that a normal of the right sd would have quartiles twice as far apart.
    assert np.median(1.35 * sd / widths[:, 0]) > 1.5
    errors = (res.conf_int(0.5).to_numpy() - quartiles[:, ::2]) / widths
    assert np.abs(errors).max() < 0.2
    drawn = res.sample(4000, 0).quantile([0.25, 0.75]).T.to_numpy()[: len(beta)]
    assert np.abs((drawn - quartiles[:, ::2]) / widths).max() < 0.2
    assert np.median(res.bse / sd) == pytest.approx(1, abs=0.2)
    medians = weighted_summary(np.log(taus[:, kept]), weights)[2][:, 1]
    np.testing.assert_allclose(res._fit.finished.solution.log_scales, medians, atol=0.2)
    rows = pd.DataFrame(inputs, columns=list("abcd")).assign(g=[0, 0, 1, 1, 1, 0])
    chances = np.asarray(res.predict(rows)).reshape(6, -1)[:, -1]
    np.testing.assert_allclose(chances, ndtr(linear - cuts[-1])[:, kept] @ weights, atol=0.03)

    res.save(tmp_path / "fit.pvb")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.pvb").summary_frame(), res.summary_frame())
    posterior, functionals = res._fit.posterior, res._fit.functionals
    covariance, variance = posterior.covariance(functionals), posterior.variance(functionals)
    np.testing.assert_allclose(np.diag(covariance), variance)
    chains = posterior.chains(functionals).reshape(len(variance), -1)
    assert np.median(chains.var(axis=1) / variance) == pytest.approx(1, abs=0.2)
