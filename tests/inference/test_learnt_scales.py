"""Prior scales that are integrated over, against a grid of fits at fixed scales."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import logsumexp, softmax

from benchmarks.learnt_scales import average_error, coverage, random_wide, scale_error, simulated
from probitvb import Exact, Normal, NotAvailableError, ProbitVB
from probitvb.inference.ep.hyperparameters.wide_draws import WideDraws


@pytest.fixture(scope="module", params=[(120, 12), (40, 150)], ids=["tall", "wide"])
def fits(request):
    """A fit with its scale learnt; and on a grid of log τ, fixed fits with their log weights."""
    n, p = request.param
    y, x, _ = simulated(0.3, 0, n)
    x, thetas = x[:, : p + 1], np.linspace(-5, 4.6, 33)
    res = ProbitVB(y, x, prior=Normal("auto")).fit("ep")
    # Standardized columns have an sd of 0.5, so a typical row has the sum of squares p/4.
    sds = np.exp(thetas) / np.sqrt(p / 4 * (n - 1) / n)
    fixed = [ProbitVB(y, x, prior=Normal([5, *[sd] * p])).fit("ep") for sd in sds]
    prior = np.log(2 / np.pi) + thetas - np.log1p(np.exp(2 * thetas)) - (np.exp(thetas) / 60) ** 4
    return res, fixed, sds, prior + [fit.log_evidence for fit in fixed] + np.log(0.3)


def test_moments_and_evidence_are_those_of_the_grid(fits):
    res, fixed, _, logs = fits
    weights, means = softmax(logs), np.array([fit.params for fit in fixed])
    sd = np.sqrt(weights @ ([fit.bse**2 for fit in fixed] + (means - weights @ means) ** 2))
    np.testing.assert_allclose((res.params - weights @ means) / sd, 0, atol=0.03)
    np.testing.assert_allclose(res.bse, sd, rtol=0.06)
    assert res.log_evidence == pytest.approx(logsumexp(logs), abs=0.08)


@pytest.mark.parametrize("method", ["ep", "pfm"])
@pytest.mark.filterwarnings("ignore::probitvb.ApproximationWarning")
def test_the_prior_shows_the_posterior_median(fits, method):
    res, _, sds, logs = fits
    weights = softmax(logs)
    median = np.exp(np.interp(0.5, np.cumsum(weights) - weights / 2, np.log(sds)))
    assert res.model.fit(method).prior.scale["order 1"] == pytest.approx(median, rel=0.1)


def test_the_prior_of_a_scale_is_a_density(fits):
    scales = fits[0]._fit.finished.problem.scales
    assert quad(lambda t: np.exp(scales.log_prior(np.array([t]))), -30, 6)[0] == pytest.approx(
        1, 1e-5
    )


def test_intervals_hold_the_true_probabilities_of_wide_data():
    assert np.mean([coverage(0.15, seed, "ep")[0] for seed in range(100, 103)]) > 0.9


def test_a_mixture_over_scales_has_no_closed_form():
    y, x, _ = simulated(0.3, 0, 60)
    with pytest.raises(NotAvailableError, match="learnt scales"):
        ProbitVB(y, x[:, :3], prior=Normal("auto")).fit(Exact(3000)).sun_params()


@pytest.mark.filterwarnings("ignore::probitvb.ApproximationWarning")
@pytest.mark.parametrize("seed", [502, 510])
def test_the_scale_of_wide_data_is_followed_over_its_plateau(seed):
    assert scale_error(*random_wide(seed)) < 0.1


@pytest.mark.filterwarnings("ignore::probitvb.ApproximationWarning")
def test_the_averages_of_a_wide_model_need_no_chain_over_its_scale():
    y, x = random_wide(507)
    res = ProbitVB(y, x, prior=Normal("auto")).fit("ep")
    assert isinstance(res._fit.posterior._draws, WideDraws)
    assert average_error(y, x) < 0.2
