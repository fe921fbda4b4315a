"""The sampler on models with group terms or an ordered outcome."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, reference
from scipy import stats
from scipy.special import ndtr

from probitvb import ConvergenceWarning, Exact, Normal, NotAvailableError, ProbitVB, load
from probitvb.fitting import make_problem
from probitvb.inference.ep.hyperparameters.mode import find_peak
from probitvb.inference.mcmc import chains
from probitvb.inference.mcmc.coordinates import choose_coordinates
from probitvb.inference.mcmc.joint import Joint

COLUMNS = ["mean", "sd", "ci_lower", "ci_upper"]
LEVELS = ["Low", "Medium", "High"]


def everything(res):
    unknowns, tables = res._fit.unknowns, [res.summary_frame()]
    tables += [res.group_params] if unknowns.groups else []
    tables += [res.cutpoints] if unknowns.cutpoints > 1 else []
    return pd.concat(tables)[COLUMNS]


@pytest.mark.parametrize(
    "case, source, formula, options",
    [
        ("ohio", "geepack/ohio", "resp ~ age * smoke + (1 | id)", {}),
        ("cbpp", "lme4/cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", {}),
        (
            "contraception",
            "mlmRev/Contraception",
            "use ~ age + urban + livch + (1 + urban | district)",
            {},
        ),
        (
            "housing",
            "MASS/housing",
            "Sat ~ Infl + Type + Cont",
            {"ordered": LEVELS, "freq_weights": "Freq"},
        ),
        ("wine", "ordinal/wine", "rating ~ temp + contact + (1 | judge)", {"ordered": True}),
    ],
)
def test_against_long_chains_of_another_sampler(case, source, formula, options):
    res = fit(formula, dataset(source), Exact(2400, chains=16, warmup=55), **options)
    expected = reference(f"{case}_nuts")
    errors = (everything(res).loc[expected.index] - expected[COLUMNS]).div(expected.sd, axis=0)
    assert res.converged
    # Three or four standard errors of 2,000 independent draws; a long tail's bound is less sure.
    assert (errors.abs().max() < [0.09, 0.09, 0.25, 0.25]).all()


def small(n=24, extra=0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 2 + extra))).add_prefix("x")
    return data.assign(
        g=np.arange(n) % 4,
        h=np.arange(n) // 2 % 3,
        y=rng.permutation(np.arange(n) % 2),
        r=rng.permutation(np.arange(n) % 4),
        w=rng.integers(1, 4, n),
    )


def dense_log_density(problem, unknowns_vector, theta):
    """The model as the docs state it, in the cutpoints, coefficients, effects and θ."""
    structure, layout, vector = problem.hyperparameters, problem.unknowns, unknowns_vector
    beta, cuts = vector[: layout.p], np.append(0.0, vector[layout.cuts])
    linear, total = problem.design.matvec(beta) + problem.offset, 0.0
    for k, term in enumerate(structure.groups):
        q = term.inputs.shape[1]
        effects = vector[layout.effects(k)].reshape(-1, q)[:-1]
        root = vector[layout.root(k)].reshape(q, q)
        total += stats.multivariate_normal(cov=root @ root.T).logpdf(effects).sum()
        linear = linear + (term.inputs * effects[term.codes]).sum(axis=1)
    prior = structure.population_prior(theta)
    total += stats.multivariate_normal(prior.mean, prior.variance).logpdf(beta)
    ordered = layout.cutpoints > 1
    y = problem.likelihood.categories if ordered else (problem.likelihood.signs > 0).astype(int)
    bounds = np.concatenate([[-np.inf], cuts, [np.inf]])
    masses = ndtr(bounds[y + 1] - linear) - ndtr(bounds[y] - linear)
    return total + problem.likelihood.total(np.log(masses)) + structure.log_prior(theta)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x0 + offset(x1) + (1 + x0 + x1 | g) + (x0 || h)", {"freq_weights": "w"}),
        ("r ~ x0 + (1 | g) + (1 + x1 | h) + (1 | g:h)", {"ordered": True}),
        ("r ~ x0 + x1", {"ordered": True, "prior": Normal(mean=0.5, cov=[[2, 1], [1, 3]])}),
        ("r ~ x0 * x1 + (1 | g)", {"ordered": True, "prior": Normal("auto", mean=0.2)}),
        ("y ~ 0 + x0 + x1", {"prior": Normal("auto")}),
    ],
)
def test_the_target_is_the_model_times_the_jacobian_and_the_force_its_gradient(formula, options):
    model = ProbitVB.from_formula(formula, small(), **options)
    problem = make_problem(model._training, model.prior)
    structure, layout, rng = problem.hyperparameters, problem.unknowns, np.random.default_rng(0)
    target = Joint(structure, choose_coordinates(problem), find_peak(structure), rng)
    u = 0.3 + 2 * rng.standard_normal((target.size, 30))
    z, before = u[: target.map.size], target.draw(u)
    after = target.draw(target.map.learn(z, np.exp(z[0] / 4), u))  # the same points, mapped anew
    np.testing.assert_allclose(after.coordinates, before.coordinates)
    np.testing.assert_allclose(after.hyper, before.hyper)
    spare = [i for k in range(len(layout.groups)) for i in structure.positions(k)[-1]]
    free = np.setdiff1d(np.arange(layout.gaussian), spare)
    steps, gaps = 1e-5 * np.eye(target.size), []
    for u in 0.4 * rng.standard_normal((3, target.size, 1)):
        around = u + np.hstack([0 * u, steps, -steps])
        force, energy = target.evaluate(around, True)
        slopes = np.subtract(*np.split(energy[1:], 2)) / 2e-5
        np.testing.assert_allclose(force[:, 0], -slopes, atol=1e-3)
        vectors, thetas = np.vstack(target.draw(around)[:3]), target.map(around[: len(z)]).theta
        vectors[0] += vectors[layout.cuts].sum(axis=0) / layout.cutpoints
        jacobian = np.subtract(*np.split(np.vstack([thetas, vectors[free]])[:, 1:], 2, axis=1))
        expected = dense_log_density(problem, vectors[:, 0], thetas[:, 0])
        gaps.append(expected + np.linalg.slogdet(jacobian)[1] + energy[0] + (u * u).sum() / 2)
    assert np.ptp(gaps) < 1e-5


def test_a_wide_ordered_model_with_groups_against_weighted_draws_from_the_prior(tmp_path):
    data = small(6, extra=6).assign(r=[0, 1, 2, 2, 1, 2], g=[0, 0, 1, 1, 2, 2])
    x, rng, size = data.filter(like="x"), np.random.default_rng(1), 400_000
    formula = f"r ~ {' + '.join(x)} + (1 | g)"
    prior = Normal(0.3, mean=0.1)
    res = fit(
        formula,
        data,
        Exact(12_000, chains=60, warmup=55),
        ordered=True,
        prior=prior,
        standardize=False,
    )
    beta, sd = rng.normal(0.1, 0.3, (8, size)), rng.exponential(size=size)
    effects = sd * rng.standard_normal((3, size))
    linear = x.values @ beta + effects[data.g]
    # The cutpoints' prior would waste most draws, so they are proposed near their rows.
    offset, gap = rng.laplace(0, 1.0, size), rng.exponential(2.0, size)
    cuts = linear[0] + offset + np.array([0 * gap, gap])
    bounds = np.vstack([np.full(size, -np.inf), cuts, np.full(size, np.inf)])
    weights = (ndtr(bounds[data.r + 1] - linear) - ndtr(bounds[data.r] - linear)).prod(axis=0)
    weights *= np.exp(np.abs(offset) + gap / 2 - ((cuts / prior.cutpoint_scale) ** 2).sum(0) / 2)
    values = np.vstack([beta, sd, cuts, effects])
    mean = values @ weights / weights.sum()
    spread = np.sqrt((values - mean[:, None]) ** 2 @ weights / weights.sum())
    actual = pd.concat([everything(res), res.random_effects["g"][COLUMNS]])
    np.testing.assert_allclose((actual["mean"] - mean) / spread, 0, atol=0.08)
    np.testing.assert_allclose(actual["sd"], spread, rtol=0.08)
    chances = ndtr(linear - cuts[1]) @ weights / weights.sum()
    np.testing.assert_allclose(res.predict().iloc[:, 2], chances, atol=0.015)

    res.save(tmp_path / "fit.pvb")
    pd.testing.assert_frame_equal(everything(load(tmp_path / "fit.pvb")), everything(res))
    posterior, rows = res._fit.posterior, res._fit.linear(res._fit.training.rows, cut=1)
    whole = rows.matvec(np.hstack(list(posterior.draws(12_000, rng))))
    for draws in (
        whole,
        posterior.chains(rows).reshape(6, -1),
        posterior.draws_of(rows, 12_000, rng),
    ):
        np.testing.assert_allclose(ndtr(draws).mean(axis=1), chances, atol=0.02)
        np.testing.assert_allclose(np.cov(draws), posterior.covariance(rows), atol=0.01)
        np.testing.assert_allclose(draws.var(axis=1), posterior.variance(rows), atol=0.01)


def test_three_large_groups_mix():
    """The intercept's spread then follows the group sd, over a range of a hundred to one."""
    data = pd.DataFrame({"g": list("abc"), "s": [140, 150, 185]})
    res = fit("cbind(s, 300 - s) ~ 1 + (1 | g)", data, Exact(3200))
    assert res.diagnostics["ess"] > 1200
    with pytest.raises(NotAvailableError, match="group terms"):
        res.sun_params()


def test_one_event_mixes_though_the_intercept_follows_the_group_sd():
    x = np.random.default_rng(0).normal(size=200)
    data = pd.DataFrame({"g": np.arange(200) // 10, "x": x, "y": np.arange(200) == 17})
    res = fit("y ~ x + (1 + x | g)", data, Exact(3200, chains=32))
    assert res.converged and res.diagnostics["ess"] > 800


def test_unanimous_groups_mix_though_their_spread_grows_with_the_sd():
    data = pd.DataFrame({"k": [13, 20, 21, 22, 5, 23, 25, 25, 1, 0], "t": [0, 1] * 5})
    model = ProbitVB.from_formula("cbind(k, 25 - k) ~ t + (1 | g)", data.assign(g=range(10)))
    problem = make_problem(model._training, model.prior)
    sizes = [Exact(6000, seed, 60).run(problem).diagnostics["ess"] for seed in range(3)]
    assert np.mean(sizes) > 800


def test_studies_of_millions_of_trials_pin_their_own_arms():
    trials, chances = np.repeat([1e5, 1e6, 3e6, 1e7], 2), np.array([1, 2, 3, 3, 2, 4, 1, 3]) / 20
    data = pd.DataFrame({"k": trials * chances, "n": trials, "t": [0, 1] * 4})
    data["s"] = np.arange(8) // 2
    res = fit("cbind(k, n - k) ~ t + (1 + t | s)", data.round(), Exact(2400, chains=24))
    arms, sd = res.get_prediction(data).summary_frame(), np.sqrt(chances * (1 - chances) / trials)
    assert res.converged
    np.testing.assert_allclose((arms.predicted - chances) / sd, 0, atol=0.15)
    np.testing.assert_allclose(arms.se, sd, rtol=0.1)


def test_a_rare_middle_category_among_forty_million():
    """The gap's prior is flat, so 30 such rows make its expected count a gamma of shape 31."""
    data = pd.DataFrame({"y": [0, 1, 2] * 2, "x": [0, 0, 0, 1, 1, 1]})
    data["w"] = [1.2e7, 14, 8e6, 9e6, 16, 1.1e7]
    res = fit("y ~ x", data, Exact(2400, chains=24), ordered=True, freq_weights="w")
    gap = res._fit.posterior.hyper_draws[0]
    count = gap * 2e7 * stats.norm.pdf(stats.norm.ppf([0.6, 0.45])).sum()
    assert (count.mean(), count.std()) == pytest.approx((31, np.sqrt(31)), abs=0.5)


def test_many_effects_are_thinned_and_the_rest_are_not(monkeypatch):
    model, method = ProbitVB.from_formula("y ~ x0 + (1 | g)", small()), Exact(3000, warmup=30)
    whole = model.fit(method)
    monkeypatch.setattr(chains, "_EFFECTS_KEPT", 100)
    thinned = model.fit(method)
    pd.testing.assert_frame_equal(everything(thinned), everything(whole))
    first, second = (res.random_effects["g"] for res in (whole, thinned))
    np.testing.assert_allclose(first["mean"], second["mean"])
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.15)
    rows = whole._fit.linear(whole._fit.training.rows)
    every, some = (res._fit.posterior.chains(rows) for res in (whole, thinned))
    np.testing.assert_allclose(every[:, :, ::3], some)
    slope, posterior = thinned._fit.functionals.take(np.array([1])), thinned._fit.posterior
    drawn = posterior.draws_of(slope, 3000, np.random.default_rng(0))
    np.testing.assert_array_equal(np.sort(drawn[0]), np.sort(posterior.chains(slope).ravel()))


def test_short_chains_warn():
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        assert not fit("y ~ x0 + (1 | g)", small(), Exact(100, chains=1, warmup=25)).converged
