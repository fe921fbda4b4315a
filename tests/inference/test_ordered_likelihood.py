"""The likelihood of two bounds against quadrature."""

import numpy as np
import pytest
from scipy import stats

from probitvb.inference.likelihoods import Binary, Ordered

CUTS = np.array([0.0, 0.01, 1.5, 9.0])


@pytest.mark.parametrize("mean", [-300.0, -35.0, -4.0, 0.004, 0.7, 5.0, 40.0])
@pytest.mark.parametrize("spread", [1.0, 2.5])
def test_mass_and_cumulants(mean, spread):
    likelihood, at = Ordered(np.arange(5), CUTS), np.full(5, mean)
    edges = (np.r_[-np.inf, CUTS, np.inf] - mean) / spread
    nodes, weights = np.polynomial.legendre.leggauss(200)
    found = likelihood.moments(at, spread)
    for k, (a, b) in enumerate(zip(edges, edges[1:], strict=False)):
        peak = np.clip(0, a, b)
        reach = 40 / max(abs(peak), 4)
        low, high = max(a, peak - reach), min(b, peak + reach)
        z = (low + high + (high - low) * nodes) / 2
        mass = weights * (high - low) / 2 * np.exp((peak**2 - z**2) / 2)
        first = mass @ z / mass.sum()
        second, third = (mass @ (z - first) ** power / mass.sum() for power in (2, 3))
        log_mass = np.log(mass.sum()) + stats.norm.logpdf(peak)
        assert likelihood.log_mass(at, spread)[k] == pytest.approx(log_mass, rel=1e-9, abs=1e-9)
        assert found.ratio[k] == pytest.approx(first, abs=1e-7)
        assert found.variance[k] == pytest.approx(second, abs=1e-7)
        assert found.shrink[k] == pytest.approx(1 - second, abs=1e-7)
        assert likelihood.third(at, spread)[k] == pytest.approx(third, abs=1e-6)


def test_the_slopes_in_the_cutpoints():
    rng = np.random.default_rng(0)
    categories, mean, counts = rng.integers(5, size=40), rng.normal(2, 3, 40), rng.random(40)

    def total(cuts):
        return counts @ Ordered(categories, cuts).log_mass(mean, 1.3)

    expected = [(total(CUTS + step) - total(CUTS - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    found = Ordered(categories, CUTS, counts).cut_slopes(mean, 1.3)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_one_cutpoint_is_the_binary_likelihood():
    y, mean = np.tile([0, 1], 20), np.linspace(-40, 40, 40)
    ordered, binary = Ordered(y, np.zeros(1)), Binary(2.0 * y - 1)
    np.testing.assert_allclose(ordered.moments(mean, 1.2), binary.moments(mean, 1.2), atol=1e-9)
    np.testing.assert_allclose(ordered.third(mean), binary.third(mean), atol=1e-9)
