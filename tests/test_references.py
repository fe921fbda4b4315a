"""Agreement with the authors' code, long MCMC and the paper's Table 2: see reference/README.md."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import MROZ, fit, fit_matrix, reference

from probitvb import (
    PFM,
    ApproximationWarning,
    MeanField,
    Normal,
    SpikeSlab,
    cross_validate,
    probit_vb,
)

FORMULAS = {
    "alzheimer_pairs": "diagnosis ~ .^2",
    "alzheimer_main": "diagnosis ~ .",
    "lesion": "y ~ .",
    "mroz": MROZ,
}


@pytest.fixture(scope="module")
def alzheimer(alzheimer):
    return alzheimer.assign(diagnosis=alzheimer.Class == "Impaired").drop(columns="Class")


@pytest.fixture
def case(request):
    name = request.param
    data = request.getfixturevalue(name.split("_")[0])
    held = np.arange(len(data)) % 10 == 0
    return name, FORMULAS[name], data[~held], data[held]


@pytest.mark.parametrize(
    "case, sweeps",
    [("alzheimer_pairs", (7, 175)), ("lesion", (10, 87)), ("mroz", (6, 10))],
    indirect=["case"],
)
@pytest.mark.filterwarnings("ignore:PFM's 95% intervals are off on the standardized scale")
def test_the_authors_code(case, sweeps):
    name, formula, train, _ = case
    published = reference(f"{name}_published_code")
    res = fit(formula, train).standardized
    assert list(res.params.index) == list(published.index)
    assert ((res.params - published.pfm_mean) / published.pfm_sd).abs().max() < 1e-5
    assert (res.bse / published.pfm_sd - 1).abs().max() < 1e-5
    pfm, mf = (fit(formula, train, solver("cavi", tol=1e-3)) for solver in (PFM, MeanField))
    np.testing.assert_allclose([pfm.n_iter, mf.n_iter], sweeps, atol=2)
    np.testing.assert_allclose(mf.standardized.bse, published.mf_sd, rtol=1e-5)


@pytest.mark.parametrize("method", ["ep", "exact"])
@pytest.mark.parametrize("case", FORMULAS, indirect=True)
def test_long_chains(case, method):
    name, formula, train, test = case
    truth = reference(f"{name}_exact_coefs")
    res = probit_vb(formula, train, method).standardized
    assert ((res.params - truth["mean"]) / truth.sd).abs().max() < 0.06
    assert (res.bse / truth.sd - 1).abs().max() < (
        0.08 if (name, method) == ("alzheimer_main", "ep") else 0.04
    )
    expected = reference(f"{name}_exact_predictions").probability
    np.testing.assert_allclose(res.predict(test), expected, atol=0.02)


@pytest.mark.parametrize("case", ["alzheimer_main", "alzheimer_pairs", "mroz"], indirect=True)
def test_the_audit_warns_where_it_should(case):
    name, formula, train, _ = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        probit_vb(formula, train)
    assert [w.category for w in caught] == [ApproximationWarning] * (name != "alzheimer_pairs")


def half_sd(x, rows=slice(None)):
    return (x - x[rows].mean(axis=0)) / (2 * x[rows].std(axis=0, ddof=1))


def papers_design(name, data):
    if name == "lesion":
        return data.y.to_numpy(), data.drop(columns="y").to_numpy()
    inputs = half_sd(
        pd.get_dummies(data.drop(columns="diagnosis"), drop_first=True).to_numpy(float)
    )
    a, b = np.array([pair for pair in combinations(range(134), 2) if pair[0] < 129]).T
    return data.diagnosis.to_numpy(), np.hstack([inputs, inputs[:, a] * inputs[:, b]])


@pytest.mark.parametrize(
    "name, printed", [("lesion", (27.24, 48.66)), ("alzheimer", (187.52, 228.71))]
)
def test_table_2(name, printed, request):
    y, x = papers_design(name, request.getfixturevalue(name))
    folds, losses = reference(f"{name}_folds").fold.to_numpy(), np.zeros(2)
    for fold in range(1, 6):
        train = folds != fold
        design = np.column_stack([np.ones(len(x)), half_sd(x, train)])
        for k, solver in enumerate((PFM, MeanField)):
            p = fit_matrix(y[train], design[train], solver("cavi", tol=1e-3)).predict(
                design[~train]
            )
            losses[k] -= np.log(np.where(y[~train], p, 1 - p)).sum()
    np.testing.assert_allclose(losses, printed, rtol=0.01)


@pytest.mark.filterwarnings("ignore::probitvb.ApproximationWarning")
@pytest.mark.parametrize("method, prior", [("pfm", Normal("auto")), ("ep", SpikeSlab())])
def test_learnt_and_sparse_priors_predict_better_than_the_papers(method, prior, alzheimer):
    folds = reference("alzheimer_folds").fold
    scores = cross_validate("diagnosis ~ .^2", alzheimer, folds, method=method, prior=prior)
    assert scores.log_loss <= 120
