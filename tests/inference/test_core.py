"""Both forms of the Gaussian core against the equations written out densely."""

import numpy as np
import pytest
from helpers import problem
from scipy.integrate import quad

from probitvb.design.base import Dense
from probitvb.inference import truncated
from probitvb.inference.likelihoods import Binary
from probitvb.linalg.core import GaussianPrior
from probitvb.linalg.dual import ObservationSpace
from probitvb.linalg.primal import CoefficientSpace


@pytest.mark.parametrize("kind", [ObservationSpace, CoefficientSpace])
@pytest.mark.parametrize("n, p", [(50, 7), (12, 12), (9, 60)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_core_is_the_dense_algebra(kind, n, p, weighted):
    rng = np.random.default_rng(1)
    y, x = problem(n, p)
    s, r, new = rng.uniform(0.5, 25, p), rng.standard_normal(n), rng.standard_normal((4, p))
    w = np.r_[0.0, 1e-30, 1e-9, rng.random(n - 3)] if weighted else np.ones(n)
    space = kind(Dense(x), Binary(2.0 * y - 1), np.zeros(n), GaussianPrior(np.zeros(p), s))
    core = space.core(w if weighted else None)
    v = np.linalg.inv(np.diag(1 / s) + x.T * w @ x)
    sigma, response = x @ v @ x.T, core.respond(r)
    for found, expected in [
        (core.log_det, np.linalg.slogdet(np.eye(n) + (x * s) @ x.T * w)[1]),
        (core.times(new.T), v @ new.T),
        (core.leverage, np.diag(sigma)),
        (core.retained, 1 - w * np.diag(sigma)),
        (space.shift(response.state), v @ x.T @ r),
        (response.residual, r - w * (sigma @ r)),
        (space.penalty(response.state), (v @ x.T @ r) ** 2 @ (1 / s)),
        (core.variance(Dense(new)), np.diag(new @ v @ new.T)),
        (core.covariance(Dense(new)), new @ v @ new.T),
        (core.cubes(Dense(new), r), (new @ v @ x.T) ** 3 @ r),
        (core.coefficient_cavity(response), [1 / np.diag(v) - 1 / s, v @ x.T @ r / np.diag(v)]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    if kind is CoefficientSpace:
        np.testing.assert_allclose(core.root @ core.root.T, v, rtol=1e-7, atol=1e-7)
    draws = core.draw(np.zeros((space.rank, 20_000)), rng)
    sd = np.sqrt(np.diag(v))
    assert np.abs((np.cov(draws) - v) / np.outer(sd, sd)).max() < 0.04


@pytest.mark.parametrize("x", [-1e4, -200, -30.1, -29.9, -25, -15, -10.1, -9.9, -8, -1, 0, 2.5, 9])
def test_truncated_normal_against_quadrature(x):
    unit = 1 / max(1, -x)

    def integral(function):
        weight = lambda t: np.exp(x * t - t * t / 2 - max(x, 0) ** 2 / 2)  # noqa: E731
        return quad(lambda u: function(u * unit) * weight(u * unit), 0, 60, points=[1, 10])[0]

    mass = integral(lambda t: 1)
    mean = integral(lambda t: t) / mass
    m2, m3, m4, m5, m6 = (integral(lambda t, k=k: (t - mean) ** k) / mass for k in range(2, 7))
    found = truncated.moments(np.array([float(x)]))
    np.testing.assert_allclose([found.mean[0], found.variance[0]], [mean, m2], rtol=1e-8)
    expected = [m3, m4 - 3 * m2**2, m5 - 10 * m3 * m2, m6 - 15 * m4 * m2 - 10 * m3**2 + 30 * m2**3]
    # The floor is the quadrature's rounding, which matters only where nothing is cut off.
    errors = np.ravel(truncated.cumulants(np.array([float(x)]))[1:]) - expected
    assert np.all(np.abs(errors) < 1e-5 * np.abs(expected) + 1e-9 * m2 ** (np.arange(3, 7) / 2))
    draws = truncated.draw(np.array([float(x)]), (np.arange(20_000) + 0.5) / 20_000)
    assert draws.mean() == pytest.approx(mean, rel=1e-3)
