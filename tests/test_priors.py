import dataclasses
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import MROZ, Quadrature, dataset, fit, fit_matrix, frame, problem, reference, same_fit
from scipy.special import logsumexp

from probitvb import (
    EP,
    PFM,
    ApproximationWarning,
    ConvergenceWarning,
    Normal,
    OptionError,
    ProbitVB,
    ProbitVBError,
    SpikeSlab,
    load,
    probit_vb,
)

DATA = frame()


def test_a_column_outranks_its_term_and_a_term_its_order():
    scale = {"g[T.c]": 0.1, "default": 3, "g": 0.5, "order 2": 0.2, "g : x": 0.7, "I(z^2)": 2}
    formula = "y ~ x * g + I(z**2) + x:k"
    spelt = Normal([3, 3, 0.5, 0.1, 2, 0.7, 0.7, 0.2], [0, 1, 0, 0, 0, 0, 0, 0])
    same_fit(fit(formula, DATA, prior=Normal(scale, {"x": 1})), fit(formula, DATA, prior=spelt))


def test_expected_active_is_the_papers_shrinking_variance():
    y, x = problem(10, 400)
    same_fit(
        fit_matrix(y, x, prior=Normal(expected_active=100)), fit_matrix(y, x, prior=Normal(2.5))
    )


@pytest.mark.parametrize("n, p", [(30, 4), (8, 20)])
@pytest.mark.parametrize("method", ["pfm", "mf", "ep"])
def test_a_full_covariance_is_a_change_of_basis(method, n, p):
    y, x = problem(n, p)
    root = np.tril(np.random.default_rng(0).normal(0, 0.3, (p, p)), -1) + np.eye(p)
    res = fit_matrix(y, x, method, prior=Normal(cov=root @ root.T))
    white = fit_matrix(y, x @ root, method, prior=Normal(1))
    np.testing.assert_allclose(res.params, root @ white.params, atol=1e-4)
    np.testing.assert_allclose(res.predict(), white.predict(), atol=1e-4)


def test_a_posterior_serves_as_the_next_prior(mroz):
    options = {"method": "ep", "standardize": False}
    first = fit(MROZ, mroz[::2], **options)
    prior = Normal(mean=first.params[::-1], cov=first.cov_params().iloc[::-1])
    same_fit(fit(MROZ, mroz[1::2], prior=prior, **options), fit(MROZ, mroz, **options), 0.05)


def test_priors_are_frozen_copies():
    scale = {"x": 1}
    prior = Normal(scale)
    scale["x"] = 2
    assert prior == Normal({"x": 1}) != Normal(scale) and Normal(cov=np.eye(2)) == Normal(
        cov=np.eye(2)
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.scale = 3


@pytest.mark.parametrize(
    "make, pattern",
    [
        (lambda: Normal(0), "positive"),
        (lambda: Normal("automatic"), "automatic"),
        (lambda: Normal({"x": -1}), "'x'"),
        (lambda: Normal(mean=np.nan), "finite"),
        (lambda: Normal({"xx": 1}), "'xx'.*Did you mean 'x'"),
        (lambda: Normal({"order 2": 1}), "order 2"),
        (lambda: Normal([1, 2, 3]), "3 values.*2 coefficients"),
        (lambda: Normal(cov=np.eye(3)), "3 × 3"),
        (lambda: Normal(cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: Normal(cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Normal(2, cov=np.eye(2)), "place of scale"),
        (lambda: Normal("auto", expected_active=3), "expected_active"),
        (lambda: SpikeSlab(inclusion=1.5), "between 0 and 1"),
        (lambda: 5, "Normal"),
    ],
)
def test_bad_priors(make, pattern):
    with pytest.raises(ProbitVBError, match=pattern):
        fit("y ~ x", DATA, prior=make())


def interacting(n, d, pair_effect, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, d))
    pairs = np.triu(rng.standard_normal((d, d)), 1) * pair_effect
    linear = x @ rng.normal(0, 0.6, d) + np.sum(x @ pairs * x, axis=1)
    return pd.DataFrame(x).add_prefix("v").assign(y=linear + rng.standard_normal(n) > 0)


@pytest.mark.parametrize("n, d", [(600, 6), (100, 14)])
def test_the_prior_shows_the_learnt_scales_at_which_pfm_fits(n, d):
    data = interacting(n, d, 0.25, seed=2)
    res = fit("y ~ .^2", data, prior=Normal("auto"))
    learnt = res.prior.scale
    assert list(learnt) == ["order 1", "order 2"]
    assert f"{learnt['order 2']:.3g}" in str(res.summary())
    if n > len(res.params):  # separable data leave the overall size open
        # The true sds on the standardized scale, where a column has sd 1/2 and a product 1/4.
        assert 0.5 < learnt["order 1"] / 1.2 < 2 and 0.5 < learnt["order 2"] / 1.0 < 2
    same_fit(res, fit("y ~ .^2", data, prior=res.prior))


def test_some_scales_fixed_and_the_rest_learnt():
    res = fit("y ~ x + g + z", DATA, prior=Normal({"z": 0.01, "g": "auto"}))
    assert res.prior.scale["z"] == 0.01 and 0.05 < res.prior.scale["g"] < 2
    same_fit(res, fit("y ~ x + g + z", DATA, prior=res.prior))


def test_terms_without_any_effect_get_a_small_scale_and_no_warning():
    half = interacting(100, 3, 0)
    mirrored = pd.concat([half, (-half.drop(columns="y")).assign(y=~half.y)])
    res = probit_vb("y ~ .^2", mirrored, "ep", prior=Normal("auto"))
    assert res.prior.scale["order 2"] < res.prior.scale["order 1"] / 2
    assert res.converged and res.standardized.bse.min() > 0.01


@pytest.mark.parametrize("n, correlation", [(60, 0), (200, 0.5), (120, 0.9)])
def test_inclusion_probabilities_against_every_model(n, correlation):
    rng = np.random.default_rng(n)
    x = rng.multivariate_normal(np.zeros(7), (1 - correlation) * np.eye(7) + correlation, n) / 2
    y = x[:, :3] @ [1.5, -0.8, 0.5] + rng.standard_normal(n) > 0
    x = np.column_stack([np.ones(n), x])
    res = fit_matrix(y, x, "ep", prior=SpikeSlab(inclusion=0.3))
    models = np.array([(True, *rest) for rest in product([False, True], repeat=7)])
    means, logs = (
        np.zeros(models.shape),
        models[:, 1:].sum(axis=1) * np.log(3 / 7) + 7 * np.log(0.7),
    )
    for k, kept in enumerate(models):
        each = fit_matrix(y, x[:, kept], "ep", prior=Normal({"const": 5, "default": 1}))
        logs[k] += each.log_evidence
        means[k, kept] = each.params
    weights = np.exp(logs - logsumexp(logs))
    np.testing.assert_allclose(res.inclusion_probs, weights @ models, atol=0.05)
    np.testing.assert_allclose(res.params, weights @ means, atol=0.06)
    assert res.log_evidence == pytest.approx(logsumexp(logs), abs=0.15)


def test_spike_and_slab_against_quadrature():
    y, x = problem(50, 2, seed=4)
    x[:, 1] = np.random.default_rng(1).normal(0.05 * y, 0.5)
    slab, spike = (
        Quadrature(y, x, cov=np.diag([25, s**2]), box=[(-2, 2), (-5 * s, 5 * s)]) for s in (1, 1e-6)
    )
    included = 1 / (1 + np.exp(spike.log_evidence - slab.log_evidence))
    res = fit_matrix(y, x, "ep", prior=SpikeSlab())
    assert 0.2 < included < 0.9 and res.inclusion_probs["x1"] == pytest.approx(included, abs=0.02)
    assert res.params["x1"] == pytest.approx(included * slab.mean[1], abs=0.02)
    second = included * (slab.sd[1] ** 2 + slab.mean[1] ** 2)
    assert res.bse["x1"] ** 2 + res.params["x1"] ** 2 == pytest.approx(second, rel=0.05)


@pytest.fixture(scope="module")
def needles():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 1005))
    y = x[:, :5] @ [1, -1, 1, -1, 1] + rng.standard_normal(200) > 0
    return ProbitVB(y, np.column_stack([np.ones(200), x]), prior=SpikeSlab()).fit("ep")


def test_strong_signals_are_found_among_noise(needles):
    included = needles.inclusion_probs.to_numpy()
    assert included[0] == 1 and included[1:6].min() > 0.95 and np.sum(included[6:] > 0.5) <= 1
    assert set(needles.summary().content.names[:5]) == {"x1", "x2", "x3", "x4", "x5"}
    assert needles.prior.inclusion == {"order 1": pytest.approx(1005**-0.5)}


def test_everything_respects_the_point_mass(needles):
    name = (needles.inclusion_probs - 0.3).abs().idxmin()
    included, marginal = needles.inclusion_probs[name], needles.marginal(name)
    assert marginal.cdf(0) - marginal.cdf(-1e-12) == pytest.approx(1 - included)
    assert marginal.ppf(0.5) == 0 and 0 in needles.conf_int().loc[name].tolist()
    assert needles.prob_positive[name] <= included and needles.pvalues[name] == 1
    assert needles.conf_int().loc[needles.inclusion_probs.idxmin()].tolist() == [0, 0]
    for draws in needles.sample(4000, 0, name)[name], marginal.rvs(4000, 0):
        assert np.mean(draws == 0) == pytest.approx(1 - included, abs=0.03)
        assert np.std(draws) == pytest.approx(needles.bse[name], rel=0.1)
    assert "P(incl)" in str(needles.summary())


def test_a_main_effect_in_data_units_is_a_mixture_over_models():
    data = frame(200).assign(z=lambda d: d.z + 20)
    prior = SpikeSlab(inclusion={"x": 1, "z": 1, "x:z": 0.2})
    res = fit("y ~ x * z", data, "ep", prior=prior)
    slab = Normal({"Intercept": 5, "default": 1})
    small, large = (fit(formula, data, "ep", prior=slab) for formula in ("y ~ x + z", "y ~ x * z"))
    weight = 1 / (1 + 4 * np.exp(small.log_evidence - large.log_evidence))
    at = np.linspace(-3, 4, 50)
    expected = (1 - weight) * small.marginal("x").cdf(at) + weight * large.marginal("x").cdf(at)
    marginal = res.marginal("x")
    assert 0.05 < weight < 0.5 and marginal.stats("k") > 3
    np.testing.assert_allclose(marginal.cdf(at), expected, atol=0.03)
    np.testing.assert_allclose(marginal.cdf(marginal.ppf([0.01, 0.5])), [0.01, 0.5], atol=1e-6)


def test_the_sum_of_rival_coefficients_is_surely_not_zero():
    data = frame(300).assign(twin=lambda d: d.x + 0.02 * d.k)
    res = fit("y ~ x + twin", data, "ep", prior=SpikeSlab())
    alone = fit("y ~ x", data, "ep", prior=SpikeSlab())
    assert res.inclusion_probs[1:].max() < 0.9
    np.testing.assert_allclose(
        res.marginal("x + twin").interval(), alone.conf_int().loc["x"], atol=0.05
    )


def test_a_slab_that_is_always_in_is_the_normal_prior():
    always = fit("y ~ x * g", DATA, "ep", prior=SpikeSlab(2, inclusion=1))
    normal = fit("y ~ x * g", DATA, "ep", prior=Normal({"Intercept": 5, "default": 2}))
    same_fit(always, normal, 0.02)  # the Normal fit alone is corrected for skew
    assert always.log_evidence == pytest.approx(normal.log_evidence, abs=1e-3)


def test_spike_and_slab_reports_no_convergence():
    with pytest.warns(ConvergenceWarning, match="spike-and-slab"):
        assert not fit("y ~ .", DATA, EP(max_iter=2), prior=SpikeSlab()).converged


def test_rivals_are_weighed_together(tmp_path):
    data = dataset("dslabs/brca").rename(columns=lambda name: name.removeprefix("x."))
    res, expected = fit("y ~ .", data, prior=SpikeSlab(), event="M"), reference("brca_gibbs")
    np.testing.assert_allclose(res.inclusion_probs, expected.inclusion, atol=0.05)
    bounds = res.standardized.conf_int().loc["texture_worst"]
    assert bounds[0] == 0 and bounds[1] == pytest.approx(2.35, abs=0.1)
    draws = res.sample(2000, 0, "texture_worst")
    assert (draws == 0).mean().item() == pytest.approx(0.06, abs=0.02)
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(load(tmp_path / "fit").conf_int(), res.conf_int())


def test_a_bound_that_barely_excludes_zero_is_doubted():
    # By MCMC the inclusion probability of medv is 0.97, and its interval holds zero.
    res = fit("chas ~ .", dataset("MASS/Boston"), prior=SpikeSlab())
    assert res.conf_int().loc["medv", 0] > 0
    text = " ".join(str(res.summary()).split())
    assert """excludes zero for 'medv'. method="exact" can""" in text


def test_ep_ends_on_words_that_rest_on_single_rows():
    rng = np.random.default_rng(24)
    x = rng.negative_binomial(0.02, 1 / (1 + 400 / np.arange(3, 303)), (60, 300))
    x = np.column_stack([np.ones(60), x[:, x.std(axis=0) > 0]])
    y = x[:, 1:31] @ rng.standard_normal(30) + rng.standard_normal(60) > 0
    with pytest.warns(ApproximationWarning, match="means but not its variances"):
        res = ProbitVB(y, x, prior=SpikeSlab(), standardize=False).fit()
    assert res.converged and res.n_iter < 200


def test_leave_one_out_forgets_the_row_in_each_inclusion_too():
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(30), rng.standard_normal((30, 20))]), rng.random(30) < 0.5
    prior, rest = SpikeSlab(inclusion=0.1), ~np.eye(30, dtype=bool)
    refits = np.array([fit_matrix(y[k], x[k], prior=prior).predict(x[~k]).item() for k in rest])
    elpd = np.log(np.where(y, refits, 1 - refits)).sum()
    assert fit_matrix(y, x, prior=prior).loo().elpd == pytest.approx(elpd, abs=1)


def test_the_default_falls_to_ep_where_pfm_does_not_cover_the_model():
    res = probit_vb("y ~ x + z", frame(), prior=SpikeSlab())
    assert res.method == "ep" and "Expectation propagation" in str(res.summary())
    for method in PFM(), "mf":
        with pytest.raises(OptionError, match="SpikeSlab.*method='ep'"):
            probit_vb("y ~ x + z", frame(), method, prior=SpikeSlab())


def test_nothing_changes_a_prior_after_the_fit():
    scales = {"order 1": 2.0}
    res = fit("y ~ x", frame(), prior=Normal(scales))
    before, scales["order 1"] = str(res.summary()), 50
    with pytest.raises(TypeError, match="read-only"):
        res.prior.scale["order 1"] = 99
    assert str(res.summary()) == before
    cov = pd.DataFrame(np.eye(2), ["Intercept", "x"], ["Intercept", "x"])
    res = fit("y ~ x", frame(), prior=Normal(cov=cov))
    for held in res.prior.cov, res.model.prior.cov:
        held.iloc[0, 0] = 9
    assert res.prior == Normal(cov=cov)
