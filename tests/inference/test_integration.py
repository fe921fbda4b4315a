"""EP for group terms and ordered outcomes, against long MCMC and against quadrature."""

import exact_levels
import numpy as np
import pandas as pd
import pytest
from exact_levels import simulate
from helpers import dataset, fit, reference
from scipy.special import log_ndtr, logsumexp, softmax
from statsmodels.miscmodels.ordinal_model import OrderedModel

from probitvb import (
    EP,
    PFM,
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    Exact,
    GroupPrior,
    Normal,
    OptionError,
    SpikeSlab,
    probit_vb,
)
from probitvb.inference.ep.acceleration import Anderson
from probitvb.inference.ep.hyperparameters import integration, nodes
from probitvb.inference.ep.skew import draws as policy

GROUPED = "y ~ x + t + (1 | g)"
LONG_CHAINS = {
    "ohio": ("geepack/ohio", "resp ~ age * smoke + (1 | id)", {}),
    "cbpp": ("lme4/cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", {}),
    "contraception": (
        "mlmRev/Contraception", "use ~ age + urban + livch + (1 + urban | district)", {},
    ),
    "verbagg": ("lme4/VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", {}),
    "housing": (
        "MASS/housing", "Sat ~ Infl + Type + Cont",
        {"ordered": ["Low", "Medium", "High"], "freq_weights": "Freq"},
    ),
    "wine": ("ordinal/wine", "rating ~ temp + contact + (1 | judge)", {"ordered": True}),
}  # fmt: skip


def everything(res):
    parts = [getattr(res, name, None) for name in ("cutpoints", "group_params")]
    return pd.concat([res.summary_frame().iloc[:, :4], *parts])


def errors(found, truth):
    """In the truth's sds."""
    truth = np.asarray(truth)[:, :4]
    return np.abs(np.asarray(found) - truth) / truth[:, 1:2]


@pytest.mark.parametrize("name", LONG_CHAINS)
def test_against_long_chains(name):
    source, formula, options = LONG_CHAINS[name]
    res, truth = probit_vb(formula, dataset(source), **options), reference(f"{name}_nuts")
    found = everything(res)
    assert res.method == "ep" and list(found.index) == list(truth.index)
    assert errors(found, truth).max() < 0.15


@pytest.mark.parametrize(
    "data, slack",
    [
        pytest.param(simulate(200, 2, 2.5), 0.12, id="pairs"),
        pytest.param(simulate(600, 3, 4, [-1]), 0.12, id="families that mostly agree"),
        pytest.param(simulate(20_000, 3, 2, [1]), 0.12, id="very many families"),
        pytest.param(simulate(800, 3, 1.2, [3]), 0.12, id="rare events"),
        pytest.param(simulate(40, 5, 0), 0.12, id="no variance"),
        pytest.param(simulate(30, 4, 0.7, slopes=(0.5, 5)), 0.25, id="separated"),
        pytest.param(simulate(40, 3, 2, [-2, 0, 2]), 0.12, id="ordered, with groups"),
        pytest.param(simulate(25, 1, 0, [-1, 0, 1, 1.8]), 0.08, id="ordered, 25 rows"),
        pytest.param(simulate(300, 1, 0, [-2.5, 0, 0.03, 3]), 0.08, id="rare categories"),
        pytest.param(simulate(40, 1, 0, [-0.5, 0.5], (0.5, 4)), 0.08, id="ordered, separated"),
    ],
)
def test_against_quadrature(data, slack):
    grouped = not data.g.is_unique
    res = probit_vb(GROUPED if grouped else "y ~ x + t", data, ordered=True, standardize=False)
    found = exact_levels.table(res)
    truth, log_evidence = exact_levels.exact(data, grouped, found, 8000 if grouped else 60_000)
    assert errors(found, truth).max() < slack
    assert res.log_evidence == pytest.approx(log_evidence, abs=0.2)


def crossed(levels=120, n=360):
    rng = np.random.default_rng(2)
    a, b = rng.integers(levels, size=(2, n))
    data = pd.DataFrame({"a": a, "b": b, "x": rng.standard_normal(n)})
    effects = 1.3 * rng.standard_normal((2, levels))
    return data.assign(
        y=0.5 * data.x + effects[0, a] + effects[1, b] + rng.standard_normal(n) > 0.7
    )


def wide():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.standard_normal((40, 100))).add_prefix("v")
    return data.assign(g=np.arange(40) % 10, y=data.v0 + rng.standard_normal(40) < 0.6)


def slopes():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(120), 6)
    x, effects = rng.standard_normal((720, 2)), 1.3 * rng.standard_normal((120, 3))[g]
    y = effects[:, 0] + (x * effects[:, 1:]).sum(axis=1) + rng.standard_normal(720) > 0.5
    return {"y": y, "a": x[:, 0], "b": x[:, 1], "g": g}


# The last rows of each table under Exact(60_000), whose bounds are good to about 0.03 sd.
SAMPLED = {
    "y ~ x + (1 | a) + (1 | b)": (
        crossed,
        [
            [-0.978, 0.379, -1.853, -0.353],
            [0.628, 0.212, 0.266, 1.098],
            [1.884, 0.526, 1.09, 3.129],
            [1.962, 0.539, 1.151, 3.256],
        ],
    ),
    "y ~ a + b + (a + b || g)": (
        slopes,
        [
            [-0.016, 0.168, -0.347, 0.314],
            [1.563, 0.24, 1.149, 2.086],
            [1.265, 0.238, 0.847, 1.781],
            [1.346, 0.249, 0.908, 1.886],
        ],
    ),
}


@pytest.mark.parametrize("formula", SAMPLED)
def test_small_crossed_groups_and_three_effects_against_the_sampler(formula):
    make, truth = SAMPLED[formula]
    assert errors(everything(probit_vb(formula, make()))[-len(truth) :], truth).max() < 0.15


def test_a_group_term_hardly_moves_a_wide_model():
    """The coefficients give each linear predictor a prior sd of 25, beside the group's 1."""
    found, plain = (
        everything(fit(f, wide(), "ep"))[:101] for f in ("y ~ . + (1 | g)", "y ~ . - g")
    )
    assert errors(found, plain).max() < 0.05


def test_the_audit_warns_of_many_cutpoints_on_few_rows(monkeypatch):
    monkeypatch.setattr(nodes, "_MOST_ROUNDS", 2)
    monkeypatch.setattr(integration, "_MOST_WORK", 0)
    data = simulate(30, 1, 0).assign(y=lambda d: d.index % 20 + 10 * d.t)
    with pytest.warns(ApproximationWarning, match='the cutpoints.*method="exact"'):
        res = probit_vb("y ~ x + t", data, ordered=True)
    assert res.diagnostics["bound_error"] > 0.25


def test_joint_draws_have_the_moments_and_any_skew():
    res = probit_vb(GROUPED, simulate(300, 3, 4, [-1]))
    draws = res.sample(20_000, seed=0)
    np.testing.assert_allclose((draws.mean() - res.params) / res.bse, 0, atol=0.03)
    np.testing.assert_allclose(draws.std(), res.bse, rtol=0.025)
    res = probit_vb("y ~ x + t", simulate(40, 1, 0, [-0.5, 0.5], (0.5, 4)), ordered=True)
    bounds = res.sample(8000, seed=0).t.quantile([0.025, 0.975])
    np.testing.assert_allclose(bounds, res.conf_int().loc["t"], atol=0.15 * res.bse.t)


@pytest.mark.parametrize("formula, slack", [("y ~ a + (1 | g)", 0.12), ("y ~ a + (a | g)", 0.17)])
def test_draws_for_small_groups_have_the_skew_of_their_marginals(formula, slack):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(100), 5)
    a, effects = rng.standard_normal(500), 1.3 * rng.standard_normal((100, 2))[g]
    latent = effects[:, 0] + effects[:, 1] * a * ("a |" in formula) + rng.standard_normal(500)
    data = pd.DataFrame({"g": g, "a": a, "y": latent > 0.5})
    res, new = probit_vb(formula, data), data[::40]
    expected, rows = res.get_prediction(new, "linear").summary_frame(), res._fit.training.rows
    few = res._fit.posterior.draws_of(res._fit.linear(rows).take(new.index.values), 30_000, rng)
    for draws in res.posterior_epred(new, 30_000, 0, "linear").values.T, few:
        found = [draws.mean(axis=1), draws.std(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)]
        assert (
            errors(np.transpose(found), expected).max(axis=0) < [0.04, 0.04, slack, slack]
        ).all()


@pytest.mark.parametrize("formula, ordered", [("y ~ . + (1 | g)", False), ("g ~ . - y", True)])
def test_a_wide_models_skewed_rows_call_for_the_sampler(formula, ordered, monkeypatch):
    """No coefficient is skewed, yet Gaussian draws ignore the wall that each row has."""
    res = fit(formula, wide().assign(g=lambda d: d.g % 3), ordered=ordered)
    assert res.diagnostics["skewness"] < 0.2
    monkeypatch.setattr(policy, "MOST_WORK", 0)
    with pytest.warns(ApproximationWarning, match="joint draws"):
        res.posterior_epred(size=10)


def test_a_marginal_is_a_distribution():
    marginal = probit_vb(GROUPED, simulate(30, 4, 0.7, slopes=(0.5, 5))).marginal("t")
    x = np.linspace(*marginal.interval(1 - 1e-7), 4001)
    mass = marginal.pdf(x) * (x[1] - x[0])
    np.testing.assert_allclose(np.cumsum(mass) - mass / 2, marginal.cdf(x), atol=2e-3)
    scores = (x - marginal.mean()) / marginal.std()
    moments = [mass @ scores**power for power in (1, 2, 3, 4)]
    np.testing.assert_allclose(
        moments, np.add([0, 1, *marginal.stats("sk")], [0, 0, 0, 3]), atol=0.02
    )
    assert np.mean(marginal.rvs(20_000, 0) < marginal.ppf(0.1)) == pytest.approx(0.1, abs=0.007)


def test_frequencies_are_repeated_rows():
    data = simulate(30, 4, 1, [-1, 0.5]).assign(w=lambda d: 1 + d.index % 3)
    weighted = probit_vb(GROUPED, data, ordered=True, freq_weights="w")
    repeated = probit_vb(GROUPED, data.loc[data.index.repeat(data.w)], ordered=True)
    assert errors(everything(weighted), everything(repeated)).max() < 1e-3


@pytest.mark.parametrize("weight", [0.2, 0.5, 0.8, 1.5])
def test_fractional_frequencies_against_quadrature(weight):
    levels, events = np.array([35, 10, 10, 10, 35]), np.arange(5)  # by their events in four rows
    y = np.repeat(events, levels)[:, None] > np.arange(4)
    data = {"y": y.ravel(), "g": np.arange(400) // 4, "w": np.full(400, weight)}
    with pytest.warns(DataWarning, match="not whole numbers"):
        res = probit_vb("y ~ 1 + (1 | g)", data, freq_weights="w")
    a, sd, v = np.ix_(np.linspace(-1.5, 1.5, 31), np.arange(0.01, 5, 0.02), np.linspace(-6, 6, 81))
    up, down = weight * log_ndtr(a + sd * v), weight * log_ndtr(-a - sd * v)
    log = -(a**2 / 50 + sd)[..., 0]
    for k, count in zip(events, levels, strict=True):
        log += count * logsumexp(k * up + (4 - k) * down - v**2 / 2, axis=2)
    mass, sd = softmax(logsumexp(log, axis=0)), sd.ravel()
    bounds = np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, sd)
    truth = [mass @ sd, np.sqrt(mass @ (sd - mass @ sd) ** 2), *bounds]
    assert errors(res.group_params, [truth]).max() < 0.12


def test_levels_of_one_fractional_row():
    rng, g = np.random.default_rng(0), np.r_[np.arange(120) // 4, 30 + np.arange(200)]
    x = rng.standard_normal(320)
    y = 0.5 * x + 1.5 * rng.standard_normal(230)[g] + rng.standard_normal(320) > 0
    data = {"y": y, "x": x, "g": g, "w": np.where(g < 30, 1, 0.3)}
    with pytest.warns(DataWarning, match="not whole numbers"):
        res = probit_vb("y ~ x + (1 | g)", data, freq_weights="w")
    truth = [[0.365, 0.107, 0.157, 0.575], [0.434, 0.187, 0.039, 0.793]]  # from Exact(3000)
    assert errors(everything(res)[1:], truth).max() < 0.2


def test_an_offset_moves_the_coefficient_and_nothing_else():
    data, flat = simulate(40, 5, 1), {"prior": Normal(1000), "standardize": False}
    plain, moved = (
        everything(probit_vb(GROUPED + more, data, **flat)) for more in ("", "+ offset(2 * x)")
    )
    moved.loc["x", ["mean", "ci_lower", "ci_upper"]] += 2
    assert errors(moved, plain).max() < 0.02


def test_a_tight_group_prior_gives_the_model_without_groups():
    data = simulate(40, 5, 1)
    res = probit_vb(GROUPED, data, group_prior=GroupPrior(scale=0.001))
    assert errors(everything(res)[:3], everything(probit_vb("y ~ x + t", data, "ep"))).max() < 0.01
    expected = 0.001 * np.array([1, 1, -np.log(0.975), -np.log(0.025)])
    np.testing.assert_allclose(res.group_params.iloc[0], expected, rtol=0.04)


def test_a_learnt_scale_beside_groups_and_cutpoints_against_the_sampler():
    rng, data = np.random.default_rng(0), simulate(30, 5, 1.0)[["g"]]
    x = rng.standard_normal((150, 20))
    latent = x @ rng.normal(0, 0.3, 20) + rng.standard_normal(30)[data.g]
    data = data.join(pd.DataFrame(x).add_prefix("v"))
    data["y"] = np.searchsorted([-1, 1], latent + rng.standard_normal(150))
    res = probit_vb("y ~ . + (1 | g)", data, ordered=True, prior=Normal("auto"))
    exact = res.model.fit(Exact(12_000))
    assert "ess" not in res.diagnostics and errors(everything(res), everything(exact)).max() < 0.2
    assert res.prior.scale["order 1"] == pytest.approx(exact.prior.scale["order 1"], rel=0.03)


def test_a_wide_prior_approaches_maximum_likelihood():
    data = simulate(4000, 1, 0, [-1, 0.2, 1.5]).assign(x=lambda d: d.x + 2000)
    mle = OrderedModel(data.y, data[["x", "t"]] - [2000, 0], distr="probit").fit(
        method="newton", disp=0
    )
    res = probit_vb("y ~ x + t", data, ordered=True, prior=Normal(1e4), standardize=False)
    np.testing.assert_allclose((res.params - mle.params[:2]) / res.bse, 0, atol=0.03)
    np.testing.assert_allclose(res.bse, mle.bse[:2], rtol=0.01)
    cuts = mle.model.transform_threshold_params(mle.params)[1:-1]
    np.testing.assert_allclose(res.cutpoints["mean"] - 2000 * res.params.x, cuts, atol=0.003)


def test_reversing_the_levels_flips_the_signs():
    data = simulate(60, 1, 0, [-1, 0, 1.5])
    up, down = (probit_vb("y ~ x + t", data, ordered=o) for o in ([0, 1, 2, 3], [3, 2, 1, 0]))
    flipped = everything(down).iloc[[0, 1, 4, 3, 2], [0, 1, 3, 2]] * [-1, 1, -1, -1]
    assert errors(flipped, everything(up)).max() < 0.02
    np.testing.assert_allclose(up.loo().pointwise, down.loo().pointwise, rtol=0.02)


def test_too_many_effects_outside_the_largest_factor_are_refused():
    rows = np.arange(24_000)
    data = {"y": rows % 3 == 0, "a": rows % 6000, "b": rows // 4 % 5500}
    with pytest.raises(DataError, match="besides those of a.*5,501.*'b'.*limit is 5,000"):
        probit_vb("y ~ (1 | a) + (1 | b)", data)


@pytest.mark.parametrize(
    "options, pattern",
    [
        ({"method": PFM()}, "does not cover group terms"),
        ({"method": "mf"}, "does not cover group terms"),
        ({"prior": SpikeSlab()}, "SpikeSlab.*group terms.*auto"),
        ({"cluster": "g"}, "cannot be combined"),
    ],
)
def test_what_does_not_go_with_group_terms(options, pattern):
    with pytest.raises(OptionError, match=pattern):
        probit_vb(GROUPED, simulate(40, 3, 1), **options)


def test_too_few_sweeps_warn():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(GROUPED, simulate(40, 3, 1), EP(max_iter=1)).converged


def test_a_site_with_a_pull_but_no_precision_does_not_halt_the_others():
    sites, proposal = np.array([[0.5, 0.0], [0.2, 1e-9]]), np.array([[0.6, 1e-3], [0.3, 1e-3]])
    step = Anderson().step(sites, proposal, np.ones(2), np.ones(2))
    assert 0.54 < step[0, 0] < 0.56
    np.testing.assert_allclose(step[:, 1], proposal[:, 1])
