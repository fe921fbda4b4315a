"""The sandwich against its equations, where an offset and a narrow prior both matter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit, frame
from scipy import integrate, sparse, stats
from scipy.special import ndtr, ndtri

from probitvb import Normal, probit_vb
from probitvb.design.base import Combinations
from probitvb.results.groups import cutpoint_functionals

DATA = frame(120).assign(
    grade=lambda d: d.y + (d.z < 4), w=lambda d: d.k**2, id=lambda d: d.index // 3
)


def moments(res, ordered):
    """Of the coefficients, and then any cutpoints."""
    inner = res._fit
    parts = [inner.functionals, *([cutpoint_functionals(inner)[0]] if ordered else [])]
    rows = Combinations(sparse.vstack([part.matrix for part in parts], format="csr"))
    return rows.matvec(inner.posterior.mean), inner.posterior.covariance(rows)


@pytest.mark.parametrize("outcome", ["y", "grade"])
def test_the_covariance_is_bread_meat_bread(outcome):
    ordered, formula, scale = outcome == "grade", f"{outcome} ~ x + offset(1 - z / 5)", 0.15
    options = {"prior": Normal(scale), "standardize": False, "freq_weights": "w"}
    mean, bread = moments(fit(formula, DATA, "ep", ordered=ordered, **options), ordered)

    def by_cluster(theta):
        slope, cuts = (theta[0], theta[1:]) if ordered else (theta[1], -theta[:1])
        edges, linear = np.r_[-np.inf, cuts, np.inf], slope * DATA.x + 1 - DATA.z / 5
        p = ndtr(edges[DATA[outcome] + 1] - linear) - ndtr(edges[DATA[outcome]] - linear)
        return np.bincount(DATA.id, DATA.w * np.log(p))

    unit = np.eye(len(mean))
    scores = np.array([by_cluster(mean + h) - by_cluster(mean - h) for h in 1e-6 * unit]) / 2e-6
    prior_sds = np.array([scale, 5, 5] if ordered else [scale, scale])
    meat = 40 / 39 * scores @ scores.T + unit / prior_sds**2
    found = moments(fit(formula, DATA, ordered=ordered, cluster="id", **options), ordered)
    np.testing.assert_allclose(found[0], mean)
    np.testing.assert_allclose(found[1], bread @ meat @ bread, rtol=1e-6)


def unequal(seed=0, clusters=24):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), np.geomspace(4, 200, clusters).astype(int))
    x, noise = rng.normal(size=(2, len(g)))
    latent = 0.3 * (g % 2) + 0.4 * x + 0.5 * rng.normal(size=clusters)[g] + noise
    columns = {"y": latent > 0.2, "grade": np.digitize(latent, [-0.5, 0.2, 1]), "x": x}
    return pd.DataFrame(columns).assign(g=g, t=g % 2)


def test_the_sums_match_their_equation_in_any_blocks_and_with_strata(monkeypatch):
    data = unequal().assign(s=lambda d: d.g % 5).sample(frac=1, random_state=0)
    data["g"] = np.where(data.g > 20, 100 + data.index, data.g)  # many clusters of one row
    data["w"] = 1.0 * (data.g != 3)  # a cluster outside the subpopulation
    options = {"cluster": "g", "strata": "s", "sampling_weights": "w", "standardize": False}
    whole = probit_vb("y ~ t + x", data, **options)
    monkeypatch.setattr("probitvb.design.base.Design._step", lambda *_: 37)
    res = probit_vb("y ~ t + x", data, **options)
    np.testing.assert_allclose(res.conf_int(), whole.conf_int(), rtol=1e-8)
    x = sm.add_constant(data[["t", "x"]])
    scores = pd.DataFrame(sm.Probit(data.y, x).score_obs(res.params) * data[["w"]].to_numpy())
    totals = scores.groupby([data.s.to_numpy(), data.g.to_numpy()]).sum()
    meat = sum(len(part) * part.cov() for _, part in totals.groupby(level=0)) + np.eye(3) / 25
    bread = fit("y ~ t + x", data[data.w > 0], "ep", standardize=False).cov_params().to_numpy()
    np.testing.assert_allclose(res.cov_params(), bread @ meat.to_numpy() @ bread, rtol=1e-6)


@pytest.mark.parametrize("outcome", ["y", "grade"])
def test_the_jackknife_is_that_of_real_refits(outcome):
    data, options = unequal(), {"ordered": outcome == "grade", "standardize": False}
    res = probit_vb(f"{outcome} ~ t + x", data, cluster="g", **options)
    refits = [fit(f"{outcome} ~ t + x", data[data.g != g], "ep", **options) for g in range(24)]
    jackknife = np.sqrt(23 / 24 * sum((other.params - res.params) ** 2 for other in refits))
    inner = res._fit
    rule = inner.posterior.rule
    found = np.sqrt(inner.functionals.row_forms(rule.jackknife))
    np.testing.assert_allclose(found, jackknife, rtol=0.02)
    assert found[-2] > 1.06 * res.bse["t"]
    half = stats.t.ppf(0.975, rule.df(inner.functionals)) * np.maximum(found, res.bse)
    np.testing.assert_allclose(res.conf_int()[1] - res.params, half)


@pytest.mark.parametrize("formula, df", [("y ~ 1", 11), ("y ~ t", 10)])
def test_equal_clusters_get_the_t_test_of_their_means(formula, df):
    g = np.arange(2400) // 200
    events = np.random.default_rng(0).integers(85, 115, 12)
    data = pd.DataFrame({"g": g, "t": g % 2, "y": np.arange(2400) % 200 < events[g]})
    res, means = probit_vb(formula, data, cluster="g"), data.groupby("g").mean()
    inner = res._fit
    assert inner.posterior.rule.df(inner.functionals)[-1] == pytest.approx(df, abs=0.02)
    peer = smf.ols(formula, means.assign(y=ndtri(means.y))).fit(cov_type="HC3", use_t=True)
    sd = peer.bse.iloc[-1] * np.sqrt(11 / 12)
    assert res.pvalues.iloc[-1] == pytest.approx(
        2 * stats.t.sf(abs(peer.params.iloc[-1]) / sd, df), abs=0.01
    )


def test_many_light_clusters_are_widened_without_being_tracked(monkeypatch):
    data = frame(150).assign(w=1.0)
    tracked = probit_vb("y ~ x * g + z * h", data, sampling_weights="w")
    monkeypatch.setattr("probitvb.inference.sandwich._MOST_TRACKED", 16)
    res = probit_vb("y ~ x * g + z * h", data, sampling_weights="w")
    found, expected = (np.diag(r._fit.posterior.rule.jackknife) for r in (res, tracked))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_every_table_is_widened_alike_and_no_estimate_or_sd_is():
    res = probit_vb("y ~ t + x", unequal(), cluster="g")
    pvalue, (low, high) = res.pvalues["t"], res.conf_int().loc["t"]
    quantile = (high - low) / 2 / res.bse["t"]
    assert quantile > 2.4 and res.marginal("t").std() == pytest.approx(res.bse["t"])
    assert res.conf_int(pvalue).loc["t"].abs().min() < 1e-6
    assert integrate.quad(res.marginal("t").pdf, low, high)[0] == pytest.approx(0.95)
    tests = res.t_test("t = 0").pvalue[0], res.wald_test("t = 0").pvalue
    np.testing.assert_allclose([*tests, res.wald_test_terms().pvalue["t"]], pvalue)
    for table in res.avg_comparisons("t").summary_frame(), res.get_margeff().summary_frame():
        _, sd, lower, upper = table.iloc[0, :4]
        assert (upper - lower) / 2 / sd == pytest.approx(quantile, rel=0.04)
    new = {"t": 0, "x": 0}
    linear, mean = (res.get_prediction(new, which) for which in ("linear", "mean"))
    np.testing.assert_allclose(mean.conf_int(), ndtr(res.conf_int().iloc[:1]))
    np.testing.assert_allclose(mean.predicted, ndtr(linear.predicted / np.hypot(1, linear.se)))


def test_a_file_without_the_rule_gets_it_again():
    inner = probit_vb("grade ~ t + x", unequal(), cluster="g", ordered=True)._fit
    arrays = {key: inner.posterior.arrays()[key] for key in ("mean", "covariance")}
    again = type(inner.posterior).restore(inner.finished.problem, arrays)
    np.testing.assert_allclose(again.rule.jackknife, inner.posterior.rule.jackknife)
