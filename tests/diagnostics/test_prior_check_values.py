"""What the checks on the prior measure, under offsets, counts and prior means."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import fit, fit_matrix, frame, problem

from probitvb import Normal
from probitvb.diagnostics.prior.base_rate import base_score
from probitvb.inference.likelihoods import Binary


@pytest.mark.parametrize("scale, least, most", [(0.175, 2, 3.5), (0.145, 4.5, 7)])
def test_a_prior_is_mentioned_once_it_costs_a_deviance_of_four(scale, least, most):
    data = frame(1000).eval("x = x - 2").eval("shift = 0.75 - 0.15 * z - 0.4 * x")
    res = fit("y ~ x + offset(shift)", data, "mf", prior=Normal({"x": scale}), standardize=False)
    family = sm.families.Binomial(sm.families.links.Probit())
    peer = sm.GLM(data.y, sm.add_constant(data.x), family, offset=data["shift"])
    cost = 2 * (peer.fit().llf - peer.loglike(res.params.to_numpy()))
    assert least < cost < most
    said = re.findall(r"disagree on x.*lower by (\d+)", " ".join(str(res.summary()).split()))
    assert said == ([f"{cost:.0f}"] if cost > 4 else [])


@pytest.mark.parametrize("mean, disagrees", [(2, False), (-6, True)])
def test_a_wide_model_is_judged_against_the_mean_of_its_prior(mean, disagrees):
    _, x = problem(60, 80)
    y = 2 * x[:, 1] + np.random.default_rng(1).standard_normal(60) > 0
    res = fit_matrix(y, x, "ep", prior=Normal(0.1, mean * np.eye(80)[1]))
    assert any("disagree" in note.message for note in res._fit.notes) == disagrees


def test_the_base_rate_counts_every_trial():
    expected = 30 * np.log(29.5 / 40) + 10 * np.log(9.5 / 40)
    assert base_score(Binary(np.array([1.0, -1.0]), np.array([30.0, 10.0]))) == pytest.approx(
        expected
    )
