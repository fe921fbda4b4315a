"""The coreset on which chains draw from a strongly skewed ordered posterior."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.special import ndtr

from probitvb.inference.ep.hyperparameters import ordered_coreset as module
from probitvb.inference.likelihoods import Ordered
from probitvb.inference.tall.calibration import Terms


def survey(n=3000, rare=0):
    """Everyone at a small site gives the top answer, and `rare` rows a middle one of their own."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_t(5, (n, 3)), columns=list("abc"))
    data["site"] = np.arange(n) < 12
    y = 2 * np.digitize(data.a - data.b / 2 + rng.normal(size=n), [-0.5, 0.8])
    y[n - rare :] = 1
    return data.assign(y=np.where(data.site, 4, y))


def coreset_of(res):
    centre = res._fit.posterior._centre
    return module.ordered_coreset(res._fit.finished.problem, centre.core, centre.solved)


def log_likelihood(problem, draws):
    """At each draw of the coefficients and the later cutpoints, written out."""
    x, likelihood = problem.design.dense(), problem.likelihood
    far = np.full((1, draws.shape[1]), np.inf)
    cuts, linear = (
        np.vstack([-far, 0 * draws[:1], draws[x.shape[1] :], far]),
        x @ draws[: x.shape[1]],
    )
    lower, upper = (cuts[likelihood.categories + k] - linear for k in (0, 1))
    mass = np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))
    return likelihood.each_count() @ np.log(mass)


def test_its_likelihood_is_that_of_all_the_rows_wherever_the_chains_go():
    res = fit("y ~ .", survey(), ordered=True)
    posterior, whole = res._fit.posterior, res._fit.finished.problem
    draws = np.hstack(list(posterior.draws(500, np.random.default_rng(0))))
    small = posterior._draws._model
    assert len(small.likelihood) == 600
    exact = log_likelihood(whole, draws)
    assert exact.std() > 1 and np.std(log_likelihood(small, draws) - exact) < 0.02


@pytest.mark.parametrize("n, rare", [(3000, 0), (3000, 3), (45_000, 3)])
def test_it_keeps_the_rare_rows_and_the_size_of_each_category(n, rare):
    res = fit("y ~ .", survey(n, rare), ordered=True)
    small, whole = coreset_of(res), res._fit.finished.problem.likelihood
    categories, counts = small.likelihood.categories, small.likelihood.counts
    assert len(counts) == 600 and np.sum(small.design.dense()[:, -1] > 0.5) == 12
    np.testing.assert_allclose(np.bincount(categories, counts), np.bincount(whole.categories), 1e-3)
    if rare:
        np.testing.assert_array_equal(counts[categories == 1], np.ones(rare))


def test_a_sample_that_misses_the_totals_gives_way_to_all_the_rows(monkeypatch):
    res = fit("y ~ .", survey(), ordered=True)
    monkeypatch.setattr(module, "calibrate", lambda terms, weights, *_: weights)
    assert coreset_of(res) is res._fit.finished.problem


def test_the_totals_over_cavities_are_the_derivatives_of_their_log_likelihood():
    rng = np.random.default_rng(0)
    x, y, spread = rng.normal(size=(50, 2)), np.arange(50) % 4, rng.uniform(1, 3, 50)

    def totals(at):
        return Terms(x, Ordered(y, np.r_[0, at[2:]]), x @ at[:2], spread).totals(None)

    anchor = np.array([0.5, -1, 0.7, 2])
    ends = [[totals(anchor + sign * step) for step in 1e-5 * np.eye(4)] for sign in (1, -1)]
    for part, expected in ("log_likelihood", totals(anchor).score), ("score", -totals(anchor)[1]):
        up, down = (np.array([getattr(total, part) for total in end]) for end in ends)
        np.testing.assert_allclose((up - down) / 2e-5, expected, atol=1e-6)
