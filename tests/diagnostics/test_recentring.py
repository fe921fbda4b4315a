"""Leave-one-out scores of wide models, against fits that never saw the row."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit
from scipy.special import log_ndtr

from probitvb import ApproximationWarning, Normal, compare
from probitvb.inference.ep.sites import iterate

# Few genes make quick refits. At this scale they swamp the intercept as 1,100 would by default.
WIDE = Normal({"Intercept": 5, "default": 7})


@pytest.fixture(scope="module")
def genes():
    data = dataset("ISLR/NCI60")
    renal = data.labs == "RENAL"
    rows = renal | (np.arange(64) % 4 == 0)
    x = data.iloc[:, :550].set_axis([f"x{k}" for k in range(550)], axis=1)
    x = pd.concat([x, (renal & (renal.cumsum() <= 4)).astype(int).rename("y")], axis=1)
    return x[rows].reset_index(drop=True)


def refits(formula, data, **options):
    """Each row's probability of the event, from a fit on the others."""
    return np.array(
        [
            fit(formula, data.drop(index=i), "ep", **options).predict(data.loc[[i]]).iloc[0]
            for i in data.index
        ]
    )


def elpd(y, probabilities):
    return np.log(np.where(y, probabilities, 1 - probabilities)).sum()


def cavities(res):
    """The score that the centre of all rows gives."""
    sweep = iterate(res._fit.finished.problem.space()).sweep
    return log_ndtr(sweep.space.likelihood.signs * sweep.cavity_mean / sweep.spread).sum()


@pytest.mark.parametrize(
    "formula, prior",
    [("y ~ .", WIDE), ("y ~ 0 + .", Normal({"g": 5, "default": 7}, {"order 1": 0.14, "g": 0}))],
)
def test_against_real_refits(genes, formula, prior):
    data = genes.assign(g=np.resize(["a", "b"], len(genes))) if "0" in formula else genes
    real = refits(formula, data, prior=prior)
    for method in "ep", "pfm":
        res = fit(formula, data, method, prior=prior)
        assert res.loo().elpd == pytest.approx(elpd(data.y, real), abs=0.3)
        np.testing.assert_allclose(res.loo().probabilities, real, atol=0.04)
    assert cavities(res) < elpd(data.y, real) - 3


def test_without_standardization_nothing_is_centred(genes):
    centred = (genes - genes.mean()).assign(y=genes.y)
    res = fit("y ~ .", centred, "ep", prior=WIDE, standardize=False)
    assert res.loo().elpd == pytest.approx(cavities(res))


def test_counts_move_the_centre_as_their_rows_would(genes):
    w = 1 + np.arange(len(genes)) % 3
    weighted = fit("y ~ .", genes, "ep", prior=WIDE, freq_weights=w)
    repeated = fit("y ~ .", genes.loc[genes.index.repeat(w)], "ep", prior=WIDE)
    assert weighted.loo().elpd == pytest.approx(repeated.loo().elpd, abs=1e-3)
    counts = genes.drop(columns="y").assign(s=2 * genes.y, f=2 - 2 * genes.y)
    whole = fit("cbind(s, f) ~ .", counts, "ep", prior=WIDE).loo("row").elpd
    assert whole == pytest.approx(fit("y ~ .", genes, "ep", prior=WIDE).loo().elpd, abs=0.5)


def test_a_mixture_cannot_be_recentred_and_says_so(genes):
    res = fit("y ~ . + (1 | g)", genes.assign(g=np.arange(len(genes)) % 6), "ep", prior=WIDE)
    for ask in res.loo, lambda: compare({"a": res, "b": res}):
        with pytest.warns(ApproximationWarning, match="centred on all rows"):
            ask()
