"""Held-out probabilities against quadrature, and their scores against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame
from scipy import stats
from scipy.special import ndtr
from two_coefficients import DATA, FORMULA, PRIOR, Truth, solved

from probitvb import compare, cross_validate


def left_out(truth):
    """p(yᵢ | the other rows) = 1 / E[1 / p(yᵢ | β)], under the posterior of all rows."""
    distinct = truth.data.drop_duplicates()
    own = ndtr((2 * distinct.y.to_numpy()[:, None] - 1) * truth.linear(distinct))
    return truth.data.merge(distinct.assign(own=1 / (1 / own @ truth.weights)), "left").own.values


@pytest.mark.parametrize("name", ["ep", "mf", "exact"])
def test_leave_one_out_whatever_the_method(name):
    loo, own = solved(name).res.loo(), left_out(solved("ep").truth)
    assert loo.pointwise.index.equals(DATA.index) and loo.probabilities.index.equals(DATA.index)
    np.testing.assert_allclose(loo.probabilities, np.where(DATA.y, own, 1 - own), atol=3e-4)
    np.testing.assert_allclose(loo.pointwise, np.log(own), atol=1e-3)


def test_cross_validation_with_an_offset():
    folds = np.arange(len(DATA)) % 2
    found = cross_validate(FORMULA, DATA, folds, method="ep", prior=PRIOR).probabilities
    for fold in 0, 1:
        expected = Truth(DATA[folds != fold]).probability(DATA[folds == fold])
        np.testing.assert_allclose(found[folds == fold], expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["loo", "folds"])
def test_scores_are_scikit_learns(kind):
    metrics = pytest.importorskip("sklearn.metrics")
    data, formula = frame(), "y ~ x + z"
    if kind == "loo":
        scores = fit(formula, data, "ep").loo()
    else:
        scores = cross_validate(formula, data, method="ep")
    y, p = data.y, scores.probabilities
    loss = metrics.log_loss(y, p, normalize=False)
    np.testing.assert_allclose(
        [scores.log_loss, scores.elpd, scores.deviance], [loss, -loss, 2 * loss]
    )
    assert scores.auc == pytest.approx(metrics.roc_auc_score(y, p))
    assert scores.se == pytest.approx(len(y) * stats.sem(stats.bernoulli.logpmf(y, p)))


def test_every_column_of_a_comparison():
    fits = {"two groups": solved("ep, two groups"), "slope": solved("ep")}
    table = compare({name: case.res for name, case in fits.items()})
    scores = {name: np.log(left_out(case.truth)) for name, case in fits.items()}
    best = max(scores.values(), key=np.sum)
    assert table.elpd.is_monotonic_decreasing
    for name, own in scores.items():
        expected = {
            "elpd": own.sum(),
            "se": len(own) * stats.sem(own),
            "elpd_diff": (own - best).sum(),
            "se_diff": np.sqrt(len(own)) * np.std(own - best, ddof=1),
            "deviance": -2 * own.sum(),
            "log_evidence": fits[name].truth.log_evidence,
        }
        assert table.loc[name, list(expected)].to_dict() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ (1 | g)"])
def test_the_auc_of_groups_ranks_each_row_by_the_others(formula):
    """With each group's mean prediction, which has seen the row, coin flips would score 0.78."""
    rng, g = np.random.default_rng(0), np.arange(240) // 4
    for spread in 0, 1:
        y = pd.Series(spread * rng.standard_normal(60)[g] + rng.standard_normal(240) > 0)
        others, y = (y.groupby(g).transform("sum") - y).to_numpy(), y.to_numpy()
        wins = np.sign(others[y, None] - others[~y]) * (g[y, None] != g[~y])
        found = fit(formula, {"y": y, "g": g}, "ep").loo().auc
        assert found == pytest.approx(0.5 + wins.mean() / 2, abs=0.02)
