"""Group and ordered models on which an approximation can be wrong without a sign."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from benchmarks import random_invariants
from benchmarks.random_models import random_model
from probitvb import ApproximationWarning, DataError, probit_vb
from probitvb.inference.ep.hyperparameters import components, integration, nodes, smoothing


def weak_groups(seed):
    """An ordinary random intercept, whose sd the data can barely tell from zero."""
    rng = np.random.default_rng(seed)
    g, x = rng.integers(0, 115, 1800), rng.normal(size=(1800, 2))
    y = -1.2 + 0.3 * x[:, 0] + 0.17 * rng.normal(size=115)[g] + rng.normal(size=1800) > 0
    return pd.DataFrame({"g": g, "a": x[:, 0], "b": x[:, 1], "y": y})


@pytest.mark.parametrize("seed", range(8, 14))
def test_weak_groups_leave_the_coefficients_their_sds(seed):
    data = weak_groups(seed)
    ratios = probit_vb("y ~ a + b + (1 | g)", data).bse / probit_vb("y ~ a + b", data, "ep").bse
    assert ratios.min() > 0.99 and ratios[1:].max() < 1.1


def test_a_weak_group_sd_stays_small():
    formula = "govt ~ y + collegeDegree + female + age + homeOwn + (1 | id)"
    res = probit_vb(formula, dataset("pscl/politicalInformation"))
    np.testing.assert_allclose(res.group_params.iloc[0], [0.167, 0.08, 0.014, 0.32], atol=0.012)


def test_noise_at_two_close_nodes_is_not_amplified():
    spline = smoothing.Spline(np.array([[-1.7, 0.0, 1.7, 1.702]]))
    weights = spline.weights(np.linspace(-2.5, 2.5, 51)[None])
    assert np.abs(weights).sum(axis=1).max() < 3
    np.testing.assert_allclose(
        weights @ [-1.7, 0.0, 1.7, 1.702], np.linspace(-2.5, 2.5, 51), atol=1e-9
    )


@pytest.mark.parametrize("fault", ["mean", "variance", "evidence"])
def test_the_audit_finds_a_fault_in_the_finished_mixture(fault, monkeypatch):
    """Each fault is put into the smoother, which the audit's own runs of EP do not pass through."""
    monkeypatch.setattr(integration, "_MOST_WORK", 0)
    if fault == "evidence":
        plain = nodes.Surrogate.log_evidence
        monkeypatch.setattr(
            nodes.Surrogate, "log_evidence", lambda s, t: plain(s, t) + 3 * np.exp(t[0])
        )
    elif fault == "variance":
        plain = components.Points.variances
        monkeypatch.setattr(components.Points, "variances", lambda *a: plain(*a) / 3)
    else:
        monkeypatch.setattr(
            smoothing.Spline, "weights", lambda s, at: np.eye(s._nodes.shape[1])[[1] * at.shape[1]]
        )
    with pytest.warns(ApproximationWarning) as caught:
        probit_vb("cbind(k, 25 - k) ~ t + (1 | g)", UNANIMOUS)
    assert [warning.message.code for warning in caught] == ["integration-error"]


UNANIMOUS = pd.DataFrame(
    {"k": [13, 20, 21, 22, 5, 23, 25, 25, 1, 0], "t": np.arange(10) % 2, "g": np.arange(10)}
)


def last_group_by_quadrature():
    """The sd and the 95% bounds of the last group's linear predictor. The arms have five groups."""
    f, sd = np.linspace(-16, 16, 401), np.linspace(0.3, 9, 50)[:, None, None]
    mean, k = np.linspace(-8, 8, 65), UNANIMOUS.k.to_numpy()[:, None]
    normal = -((f - mean[:, None]) ** 2) / (2 * sd**2) - np.log(sd)  # (sd, mean, f)
    fits = k * log_ndtr(f) + (25 - k) * log_ndtr(-f)
    groups = np.array([logsumexp(normal + fit, axis=2) for fit in fits])
    # The intercept is the arms' average, and t is centred with a range of 1.
    prior = -(((mean[:, None] + mean) / 2) ** 2 + (mean - mean[:, None]) ** 2) / 50
    others = logsumexp(groups[::2].sum(axis=0)[:, :, None] + prior, axis=1)
    others += groups[1:9:2].sum(axis=0) - sd[:, 0]
    mass = softmax(logsumexp(others[:, :, None] + normal, axis=(0, 1)) + fits[9])
    bounds = np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, f)
    return np.sqrt(mass @ (f - mass @ f) ** 2), bounds


def test_a_unanimous_group_against_quadrature():
    res = probit_vb("cbind(k, 25 - k) ~ t + (1 | g)", UNANIMOUS)
    row = res.get_prediction(UNANIMOUS[-1:], "linear").summary_frame().to_numpy()[0]
    sd, bounds = last_group_by_quadrature()
    assert "ess" not in res.diagnostics
    np.testing.assert_allclose(row[2:], bounds, atol=0.1 * sd)


def one_event():
    x = np.random.default_rng(0).normal(size=200)
    return pd.DataFrame({"g": np.arange(200) // 10, "x": x, "y": np.arange(200) == 7})


def test_one_event_in_groups_is_sampled():
    """The mixture alone puts the intercept's upper bound 0.8 sd too high."""
    res = probit_vb("y ~ x + (1 + x | g)", one_event())
    assert res.method == "ep" and res.diagnostics["ess"] > 1000
    assert res.conf_int().loc["Intercept"].iloc[1] == pytest.approx(-2.52, abs=0.15)
    assert res.avg_predictions().summary_frame().ci_upper.item() == pytest.approx(0.045, abs=0.008)


def test_one_event_in_a_model_too_large_to_sample_warns(monkeypatch):
    monkeypatch.setattr(integration, "_MOST_WORK", 0)
    with pytest.warns(ApproximationWarning, match="few events"):
        probit_vb("y ~ x + (1 + x | g)", one_event())


@pytest.mark.parametrize("seed", [200_311, 200_361])
def test_slopes_that_separate_their_levels_are_doubted(seed, monkeypatch):
    """Against 36,000 draws, a bound of these models' group effects is 0.41 and 0.62 sd off."""
    monkeypatch.setattr(integration, "_MOST_WORK", 0)
    res, warned = random_model(seed).fit()
    assert [warning.code for warning in warned] == ["integration-error"]
    assert res.diagnostics["bound_error_term"] == "the group effects"
    assert 0.3 < res.diagnostics["bound_error"] < 0.7


def test_rare_events_in_very_unlike_groups_are_doubted(monkeypatch):
    """Against 36,000 draws, this model's intercept is 0.39 sd off, and its group sd 0.64."""
    monkeypatch.setattr(integration, "_MOST_WORK", 0)
    assert "integration-error" in [warning.code for warning in random_model(200_622).fit()[1]]


@pytest.mark.parametrize("millions", [0.04, 40, 4000])
def test_a_rare_middle_category_keeps_its_count(millions):
    ends = millions * 1e6 * np.array([0.3, 0.2, 0.225, 0.275])
    data = pd.DataFrame({"x": [0, 0, 1, 1, 0, 1], "y": [0, 2, 0, 2, 1, 1], "w": [*ends, 14, 16]})
    res = probit_vb("y ~ x", data, ordered=True, freq_weights="w")
    # Under a prior that is flat in the gap, the count's posterior is a gamma of shape 30 + 1.
    assert (data.w @ res.predict(data))[1] == pytest.approx(31, abs=0.3)
    count = res.avg_predictions().summary_frame().loc[1] * data.w.sum()
    np.testing.assert_allclose(count, [31, np.sqrt(31), 21.06, 42.83], atol=0.6)


def test_a_few_vast_studies():
    """Each study's two arms are known all but exactly, so the slope is their average difference."""
    rng, trials = np.random.default_rng(0), np.repeat([10**5, 10**6, 10**7, 3 * 10**6], 2)
    linear = rng.normal(-1, 0.5, 8)
    data = pd.DataFrame({"s": np.arange(8) // 2, "t": np.arange(8) % 2, "n": trials})
    data["k"] = rng.binomial(trials, ndtr(linear))
    res = probit_vb("cbind(k, n - k) ~ t + (1 + t | s)", data)
    assert res.params.t == pytest.approx(np.mean(linear[1::2] - linear[::2]), abs=0.02)
    np.testing.assert_allclose(res.predict(data, which="linear"), linear, atol=0.02)


@pytest.mark.parametrize("term", ["0 + item", "1 + item"])
def test_an_effect_for_every_answer_is_refused(term):
    answers = dataset("psych/lsat6").rename_axis("person").reset_index()
    long = answers.melt("person", var_name="item", value_name="y")
    with pytest.raises(DataError, match=r"5 effects, and one observation.*\(1 \| person\)"):
        probit_vb(f"y ~ 0 + item + ({term} | person)", long)


def test_the_outer_sd_of_nested_groups_keeps_its_lower_tail():
    """The inner sd can stand in for the outer, along a ridge that is curved in their logs."""
    rng, inner = np.random.default_rng(3), np.arange(80)
    data = pd.DataFrame({"a": inner // 2, "b": inner})
    linear = 0.5 * rng.normal(size=40)[data.a] + 0.8 * rng.normal(size=80)
    data["k"] = rng.binomial(10**5, ndtr(linear))
    res = probit_vb("cbind(k, 100000 - k) ~ 1 + (1 | a) + (1 | b)", data)
    # The linear predictors are known, so this is a one-way analysis of variance.
    pairs, (outer, within) = linear.reshape(40, 2), np.ogrid[0.0025:2:0.005, 0.3:1.5:0.005]
    between = outer**2 + within**2 / 2
    logs = -39 / 2 * np.log(between) - 39 * pairs.mean(axis=1).var(ddof=1) / (2 * between)
    logs += (
        -40 * np.log(within) - pairs.var(axis=1, ddof=1).sum() / (2 * within**2) - outer - within
    )
    mass = softmax(logsumexp(logs, axis=1))
    bounds = np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, outer.ravel())
    row = res.group_params.iloc[0]
    np.testing.assert_allclose(row[["ci_lower", "ci_upper"]], bounds, atol=0.12 * row.sd)


@pytest.mark.parametrize("seed", range(24))
def test_the_invariants_of_random_models(seed, monkeypatch):
    monkeypatch.setattr(random_invariants, "MOST_ROWS", 100)
    assert random_invariants.check(seed, refit=seed % 6 == 5)["broken"] == []
