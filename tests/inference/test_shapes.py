import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import ndtr

from probitvb.inference.ep.skew.remainder import systematic_sample
from probitvb.inference.ep.skew.shapes import Shaped, of_log_density, of_skewness

Q = np.array([[1e-4, 0.025, 0.3, 0.5, 0.975, 1 - 1e-4]])


def like(truth, shapes):
    return Shaped(np.array([truth.mean()]), np.array([truth.std()]), shapes)


def test_no_skewness_is_the_normal_far_into_the_tails():
    truth, x = stats.norm(1, 2), np.array([[-40.0, -3, 1, 9, 30]])
    found = like(truth, of_skewness(np.zeros(1)))
    np.testing.assert_allclose(found.ppf(Q), truth.ppf(Q), atol=1e-6)
    np.testing.assert_allclose(found.log_tails(x), [truth.logcdf(x), truth.logsf(x)], 1e-6, 1e-9)
    np.testing.assert_allclose(found.logpdf(x), truth.logpdf(x), 1e-6)


@pytest.mark.parametrize("sigma", [0.03, 0.4])
def test_a_skewness_alone_gives_the_lognormal(sigma):
    truth = stats.lognorm(sigma)
    found = like(truth, of_skewness(truth.stats("s")[None]))
    np.testing.assert_allclose(found.ppf(Q), truth.ppf(Q), atol=1e-3 * truth.std())
    np.testing.assert_allclose(np.ravel(found.shape()), truth.stats("sk"), rtol=2e-3)


@pytest.fixture(scope="module")
def log_gamma():
    """The log of a gamma(2) variable, known by its log density 2x − eˣ at a few points."""
    x = np.array([[-12, -8, -5, -3, -2, -1, -1, 0, 0.7, 1.4, 2, 2.6, 3.3]])
    return stats.loggamma(2), of_log_density(x, 2 * x - np.exp(x), 2 - np.exp(x))


def test_a_log_density_gives_its_distribution(log_gamma):
    truth, profile = log_gamma
    found = like(truth, profile.shapes)
    np.testing.assert_allclose([*profile.mean, *profile.sd], [truth.mean(), truth.std()], atol=2e-3)
    np.testing.assert_allclose(found.ppf(Q), truth.ppf(Q), atol=0.01)
    np.testing.assert_allclose(found.logpdf(truth.ppf(Q)), truth.logpdf(truth.ppf(Q)), atol=0.03)
    np.testing.assert_allclose(np.exp(found.log_tails(found.ppf(Q))[0]), Q, rtol=1e-10)


@pytest.mark.parametrize("scale", [0.5, 30])
def test_noise_is_added_by_convolution(log_gamma, scale):
    truth = stats.loggamma(2, scale=scale)
    noisy = like(truth, log_gamma[1].shapes).plus_noise(1.0)
    expected = quad(lambda x: truth.pdf(x) * ndtr(x), -12 * scale, 4 * scale, points=[0])[0]
    assert np.exp(noisy.log_signs()[0, 1]) == pytest.approx(expected, abs=1e-3)


def test_thinning_keeps_the_total_and_every_large_row():
    sizes = np.random.default_rng(0).pareto(0.8, 5000)
    rows, weights = systematic_sample(sizes, 100)
    assert len(rows) == 100 and weights @ sizes[rows] == pytest.approx(sizes.sum())
    large = np.flatnonzero(sizes > sizes.sum() / 100)
    assert len(large) and np.all(weights[np.isin(rows, large)] == 1) and set(large) <= set(rows)
