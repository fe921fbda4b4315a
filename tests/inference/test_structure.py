"""The eliminated core against the dense algebra, and the hyperparameters against their formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

from probitvb.design.base import Combinations, Dense
from probitvb.inference import covariances
from probitvb.inference.ep.sites import iterate
from probitvb.inference.likelihoods import Binary, Ordered
from probitvb.inference.variance_components import GroupEffects, VarianceComponents
from probitvb.linalg import block
from probitvb.linalg.block import GroupedSpace
from probitvb.linalg.core import GaussianPrior
from probitvb.priors import GroupPrior

LAYOUTS = {  # each term's factor, levels and q
    "one": [("a", 9, 1)],
    "slopes": [("a", 7, 3)],
    "uncorrelated": [("a", 12, 1), ("b", 3, 1), ("a", 12, 1)],
    "crossed": [("b", 4, 2), ("a", 11, 2), ("c", 3, 1)],
    "sparse": [("a", 50, 1), ("b", 30, 1)],
}


def structure(layout, rng, n=70, p=3, categories=2, full=False):
    codes = {factor: rng.integers(levels, size=n) for factor, levels, _ in layout}
    groups = tuple(GroupEffects(f, j, codes[f], rng.normal(0.5, 1, (n, q))) for f, j, q in layout)
    x = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    y, counts = np.arange(n) % categories, rng.integers(1, 4, n).astype(float)
    likelihood = Binary(2.0 * y - 1, counts)
    if categories > 2:
        likelihood = Ordered(y, np.arange(categories - 1.0), counts)
    variance = rng.uniform(1, 9, p)
    prior = GaussianPrior(rng.normal(0, 0.3, p), np.diag(variance) + 0.5 if full else variance)
    return VarianceComponents(
        Dense(x), likelihood, rng.normal(0, 0.3, n), prior, groups, GroupPrior(0.7, 3)
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(4))
def test_the_eliminated_core_is_the_dense_one(layout, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    if seed % 2:  # runs of a few levels
        monkeypatch.setattr(block, "LARGE_BLOCK", 600)
    model = structure(LAYOUTS[layout], rng, full=seed > 1)
    theta = rng.normal(-0.3, 0.8, len(model.start))
    space, columns = model.space(theta), [model.design.dense()]
    assert isinstance(space, GroupedSpace)
    for term, root in zip(model.groups, model.roots(theta), strict=True):
        dummies = np.eye(term.levels + 1)[term.codes]
        columns.append(np.einsum("nj,nq->njq", dummies, term.inputs @ root[0]).reshape(70, -1))
    x, own = np.hstack(columns), model.prior.variance
    s = block_diag(own if own.ndim == 2 else np.diag(own), np.eye(x.shape[1] - 3))
    w, r = np.r_[0, 1e-20, rng.uniform(0, 3, 68)], rng.standard_normal(70)
    v, core = np.linalg.inv(np.linalg.inv(s) + x.T * w @ x), space.core(w)
    sigma, new = x @ v @ x.T, rng.standard_normal((4, len(v)))
    own = [model.positions(k)[term.codes] for k, term in enumerate(model.groups)]
    with_own = np.take_along_axis(x @ v, np.hstack(own), axis=1)
    slots = np.concatenate([model.slots([k]) for k in range(len(own))])
    for found, expected in [
        (core.log_det, np.linalg.slogdet(np.eye(70) + x @ s @ x.T * w)[1]),
        (core.leverage, np.diag(sigma)),
        (core.solve(r), v @ x.T @ r),
        (core.respond(r).predictor, sigma @ r),
        (space.penalty(new[0]), new[0] @ np.linalg.solve(s, new[0])),
        (core.variance(Dense(new)), np.diag(new @ v @ new.T)),
        (core.variance(Combinations(sparse.eye(len(v), format="csr"))), np.diag(v)),
        (core.covariance(Dense(new)), new @ v @ new.T),
        (core.with_rows(Dense(new)), new @ v @ x.T),
        (core.with_own_effects()[:, slots], with_own),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
    if not seed:
        draws, sd = core.draw(np.zeros((len(v), 20_000)), rng), np.sqrt(np.diag(v))
        assert np.abs((np.cov(draws) - v) / np.outer(sd, sd)).max() < 0.04


@pytest.mark.parametrize("layout, p, categories", [
    ("crossed", 3, 2), ("uncorrelated", 3, 4), ("slopes", 90, 3), (None, 3, 5), (None, 200, 3),
])  # fmt: skip
def test_the_slopes_of_the_evidence(layout, p, categories):
    rng = np.random.default_rng(0)
    model = structure(LAYOUTS.get(layout, []), rng, p=p, categories=categories)
    if p > 70:
        model = replace(model, likelihood=replace(model.likelihood, counts=None))
    theta = rng.normal(-0.3, 0.5, len(model.start))
    sweep = iterate(model.space(theta), tol=1e-9).sweep
    assert sweep.space.wide == (p > 70)
    direction = 1e-4 * rng.standard_normal(len(theta))
    up, down = (iterate(model.space(theta + d), tol=1e-9).sweep for d in (direction, -direction))
    expected = (up.log_evidence - down.log_evidence) / 2
    assert model.slopes(theta, sweep) @ direction == pytest.approx(expected, rel=1e-5)


def test_the_prior_of_a_covariance_is_exponential_and_lkj():
    rng = np.random.default_rng(0)
    theta = rng.logistic(0, 1, (6, 200_000)) * [[1], [1], [1], [0.4], [0.4], [0.4]]
    proposal = stats.logistic.logpdf(theta, 0, [[1], [1], [1], [0.4], [0.4], [0.4]]).sum(axis=0)
    log_weights = covariances.log_prior(theta, 3, GroupPrior(0.7, 3)) - proposal
    assert logsumexp(log_weights) == pytest.approx(np.log(200_000), abs=0.02)
    roots, weights = covariances.roots(theta, 3), np.exp(log_weights - logsumexp(log_weights))
    sds = np.linalg.norm(roots, axis=2)
    np.testing.assert_allclose(weights @ sds, 0.7, rtol=0.02)
    correlations = roots @ roots.swapaxes(1, 2) / sds[:, None] / sds[:, :, None]
    squares = np.tensordot(weights, correlations**2, 1)[np.tril_indices(3, -1)]
    np.testing.assert_allclose(squares, 1 / (2 * 3 + 3 - 1), rtol=0.03)
    np.testing.assert_allclose(covariances.parameters_of(roots[:99]), theta[:, :99], atol=1e-9)


def test_the_prior_of_the_cutpoints_is_ordered_normal():
    rng = np.random.default_rng(0)
    model, theta, intercept = structure([], rng, categories=5), rng.standard_normal(3), 0.8
    given, cuts = model.population_prior(theta), np.r_[0, np.cumsum(np.exp(theta))] - intercept
    found = model.log_prior(theta)
    found += stats.norm.logpdf(intercept, given.mean[0], np.sqrt(given.variance[0]))
    density = stats.norm.logpdf(cuts, 0, np.sqrt(model.prior.variance[0])).sum() + np.log(24)
    assert found == pytest.approx(density + theta.sum())
