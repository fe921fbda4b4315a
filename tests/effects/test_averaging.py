"""The shortcuts behind effects and averages, each against the long way round."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, frame
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import ndtr

from probitvb import DataWarning, Normal, OptionError
from probitvb.effects import estimation, subsampling
from probitvb.effects.counterfactuals import Setting
from probitvb.effects.parameters import Parameters, plain_draws
from probitvb.effects.populations import choose_population
from probitvb.effects.sums import Slope, sums, tangents
from probitvb.effects.variables import Scenarios
from probitvb.fitted import unwrap_results


def gaps(found, expected):
    """In the expected sds."""
    found, expected = np.asarray(found), np.asarray(expected)
    return np.abs(found - expected) / expected[:, 1:2]


def described(draws):
    return np.column_stack([draws.mean(1), draws.std(1), np.quantile(draws, [0.025, 0.975], 1).T])


@pytest.fixture(scope="module")
def graded():
    """An ordered outcome with correlated random slopes."""
    data, rng = frame(300, seed=2).assign(id=np.arange(300) % 25), np.random.default_rng(0)
    effects = rng.normal(0, [0.9, 0.7], (25, 2))[data.id]
    latent = effects[:, 0] + (0.5 + effects[:, 1]) * (data.x - 2) + (data.h == "v")
    data["y"] = np.digitize(latent + rng.standard_normal(300), [-0.3, 1.2])
    return fit("y ~ x + h + z + (1 + x | id)", data, ordered=True), data


def over_groups(res, data, draws):
    """Each category's mean probability, by quadrature over a new level's effects; (3, draws)."""
    inner = unwrap_results(res, "res")
    rows, unknowns = inner.training.spec.rows(data), inner.unknowns
    roots = draws[unknowns.root(0)].reshape(2, 2, -1)
    sd = np.linalg.norm(np.einsum("ia,abs->ibs", rows.groups[0].inputs, roots), axis=1)
    linear, (nodes, weights) = rows.design.dense() @ draws[: unknowns.p], hermegauss(24)
    above = [
        ndtr((linear - cut)[..., None] + sd[..., None] * nodes).mean(axis=0)
        @ weights
        / weights.sum()
        for cut in (0, draws[unknowns.cuts][0])
    ]
    return np.array([1 - above[0], above[0] - above[1], above[1]])


def test_ordered_effects_over_the_population_of_groups(graded):
    res, data = graded
    draws = np.hstack(
        list(unwrap_results(res, "res").posterior.draws(3000, np.random.default_rng(1)))
    )
    row = data[:1].assign(x=3.0, h="u", z=4.0)
    moved = [row, row.assign(x=3 + 1e-5), row.assign(h="v")]
    here, beyond, other = (over_groups(res, rows, draws) for rows in moved)
    held = {"x": 3, "h": "u", "z": 4}
    effects = res.get_margeff(atexog=held).summary_frame()
    assert effects.index.names == ["variable", "y"]
    ratios = res.avg_comparisons("h", comparison="ratio", at={"x": 3, "z": 4}).summary_frame()
    for found, expected in [
        (effects.loc["x"], described((beyond - here) / 1e-5)),
        (effects.loc["h[T.v]"], described(other - here)),
        (res.avg_predictions(at=held).summary_frame(), described(here)),
    ]:
        assert gaps(found, expected).max() < 0.2
    np.testing.assert_allclose(ratios.estimate, np.median(other / here, axis=1), rtol=0.03)
    odds = res.avg_comparisons("h", comparison="odds_ratio", at={"x": 3, "z": 4}).summary_frame()
    expected = np.median(other / here * (1 - here) / (1 - other), axis=1)
    np.testing.assert_allclose(odds.estimate, expected, rtol=0.03)


def test_categories_sum_to_zero_or_one(graded):
    res, data = graded
    effects = res.get_margeff(size=200).summary_frame()["dy/dx"]
    np.testing.assert_allclose(effects.groupby("variable").sum(), 0, atol=1e-12)
    some, rows = pd.Series(data.index < 8, name="some"), data[:8]
    before, after = (res.predict(rows.assign(x=rows.x + k), groups="new").mean() for k in (0, 1))
    found = res.avg_predictions(some, size=2000).summary_frame().estimate
    np.testing.assert_allclose(found.groupby("some").sum(), 1)
    np.testing.assert_allclose(found[True], before, atol=0.004)
    found = res.avg_comparisons("x", by=some, size=2000).summary_frame().estimate
    np.testing.assert_allclose(found[True], after - before, atol=0.004)


def test_a_grouping_cannot_be_set(graded):
    with pytest.raises(OptionError, match="only groups the rows"):
        graded[0].avg_predictions(at={"id": 3})
    with pytest.warns(DataWarning, match="without each one's own effect"):
        graded[0].avg_predictions("id", size=100)


@pytest.mark.parametrize("groups", ["new", "known"])
def test_tangents_are_derivatives(graded, groups):
    inner = unwrap_results(graded[0], "res")
    scenarios = Scenarios(inner.training)
    population = choose_population(inner, scenarios, groups)
    sample = next(population.map(lambda sample: sample, 1))
    centre = next(plain_draws(inner, population.groups, 1, np.random.default_rng(0)))
    counterfactuals = [Setting(added={"x": 1.0}), Slope("x", scenarios.variable("x").span), Slope()]
    step = 1e-7 * np.eye(len(centre.vector))
    joint, *others = np.split(centre.vector + step, np.cumsum([inner.unknowns.p, 2, 4]))
    for below in False, True:
        found = tangents(sample, counterfactuals, centre, below)
        here = sums(sample, counterfactuals, centre, below)
        there = sums(sample, counterfactuals, Parameters(joint, joint, *others), below)
        np.testing.assert_allclose(found[..., :1], here)
        np.testing.assert_allclose(found[..., 1:], (there - here) / 1e-7, atol=1e-6)


@pytest.mark.parametrize(
    "formula, unusual", [("y ~ x * g + log(z) + h", 4), ("y ~ z + g + I(x * (g == 'rare'))", 1e9)]
)
def test_a_few_rows_stand_for_all(formula, unusual, monkeypatch):
    """In the second case, the first samples miss the only rows in which x has a slope."""
    monkeypatch.setattr(subsampling, "_UNUSUAL", unusual)
    data = frame(1500, seed=3)
    data.loc[:5, "g"] = "rare"
    data.loc[:5, "y"] = [0, 1, 1, 0, 1, 1]
    res, taken = fit(formula, data, "ep"), []

    def counted(*arguments):
        found = subsampling.stages(*arguments)
        taken.extend(len(stage.rows) for stage in found for _ in stage.estimands)
        return found

    def tables():
        found = res.get_margeff(size=300), res.avg_comparisons("g", comparison="ratio", size=300)
        return np.vstack([table.summary_frame() for table in found])

    monkeypatch.setattr(estimation, "stages", counted)
    thinned = tables()
    assert np.median(taken) <= 256
    monkeypatch.setattr(subsampling, "FEW_ROWS", len(data))
    assert gaps(thinned, tables()).max() < 0.05


@pytest.mark.parametrize("method", ["pfm", "ep"])
def test_bounds_hardly_depend_on_the_seed(method):
    res = fit("y ~ x + z + g + h", frame(1500), method)
    first, second = (res.get_margeff(size=1000, seed=seed).summary_frame() for seed in (1, 2))
    assert 0 < gaps(first, second).max() < 0.04  # plain quantiles would differ by 0.12 on average


def test_the_sharp_edge_of_a_separated_level():
    """One mother has ptl = 3. Expected: 240,000 exact draws, through `posterior_epred`."""
    formula = "low ~ age + lwt + C(race)*smoke + C(ptl) + C(ftv)"
    found = fit(formula, dataset("MASS/birthwt"), "ep").avg_comparisons("ptl", 3).summary_frame()
    assert gaps(found, [[-0.1962, 0.1532, -0.3203, 0.3134]]).max() < 0.15


def test_pvalues_agree_with_the_bounds():
    res = fit("y ~ x + z + g + h + k + b", frame(400), "ep")
    effects = res.get_margeff(size=2000)
    # A main effect on the probability has the sign of its coefficient.
    scores = stats.norm.isf([effects.pvalues / 2, res.pvalues[1:] / 2])
    clear = scores[1] > 3
    np.testing.assert_allclose(*scores[:, ~clear], atol=0.05)
    assert clear.any() and np.all(scores[0, clear] > 3)
    for k in np.flatnonzero(~clear):
        assert np.abs(effects.conf_int(effects.pvalues[k])[k]).min() < 1e-9


@pytest.mark.parametrize("method, at", [("pfm", "overall"), ("ep", "overall"), ("pfm", "mean")])
def test_a_wide_model_drawn_given_its_linear_predictors(method, at, monkeypatch):
    rng, data = np.random.default_rng(0), frame(12, seed=4)
    data = pd.concat([data, data[:2]]).assign(u=rng.normal(size=14), offset=rng.normal(size=14))
    prior = Normal(scale=0.8, mean=0.2)
    res = fit("y ~ (x + z + g + b)^2 + u + h + offset(offset)", data, method, prior=prior)
    monkeypatch.setattr(estimation, "DRAWS_FOR_EACH", 10**6)

    def tables():
        moved = res.avg_comparisons("x", 0.1, by="h", at={"z": 2}, size=24_000)
        return np.vstack([res.get_margeff(at, size=24_000).summary_frame(), moved.summary_frame()])

    conditioned = tables()
    monkeypatch.setattr(estimation, "_conditioning_rows", lambda *_: None)
    assert np.all(gaps(conditioned, tables()) < [0.04, 0.04, 0.15, 0.15])


@pytest.mark.parametrize("rows, formula", [(12, "y ~ (x + z + g + b)^2"), (600, "y ~ x + z + g")])
def test_pfm_draws_a_few_functionals_by_a_shorter_way(rows, formula):
    inner = unwrap_results(fit(formula, frame(rows)), "res")
    posterior, functionals = inner.posterior, inner.training.rows.design.take(slice(5))
    draws = posterior.draws_of(functionals, 8000, np.random.default_rng(0))
    tails = np.array([[0.025, 0.975]])
    expected = posterior.evaluate(functionals, lambda m: np.hstack([m.mean, m.sd, m.ppf(tails)]))
    assert np.all(gaps(described(draws), expected) < [0.04, 0.03, 0.15, 0.15])
    sds = np.outer(expected[:, 1], expected[:, 1])
    np.testing.assert_allclose(
        (np.cov(draws) - posterior.covariance(functionals)) / sds, 0, atol=0.06
    )


def test_a_wide_model_keeps_the_spread_of_its_learnt_scale():
    """Given the linear predictors, a fixed scale would leave the slope's tails too light."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(12, 250))).add_prefix("x").assign(y=np.arange(12) % 2)
    res = fit("y ~ .", data, "ep", prior=Normal("auto"))
    linear = (res.posterior_epred(data.assign(x0=data.x0 + k), 2000, 1) for k in (0, 5))
    before, after = (draws.mean(axis=1) for draws in linear)
    table = res.avg_comparisons("x0", 5, size=2000).summary_frame()
    assert table.se.item() == pytest.approx(np.std(after - before), rel=0.07)


def test_two_seeds_agree_on_the_clearest_of_thousands():
    data = dataset("ISLR/NCI60").iloc[:, -1501:]
    res = fit("y ~ .", data.assign(y=data.labs.isin(["RENAL", "NSCLC"])).drop(columns="labs"))
    first, second = (
        np.argsort(-np.abs(res.get_margeff(size=2000, seed=k).tvalues)) for k in (1, 2)
    )
    assert len(np.intersect1d(first[:20], second[:20])) >= 17
