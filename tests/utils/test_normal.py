"""The normal distribution's functions of large arrays, against SciPy."""

import numpy as np
import pytest
from scipy import special

from probitvb.utils import normal

X = np.r_[np.linspace(-37, 37, 100_001), -np.logspace(0, 150, 1000)]
EDGES = np.tile([np.nan, np.inf, -np.inf, 0.0, 50, -50, 1e300], 1000)


def mills(x):
    with np.errstate(divide="ignore"):
        return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


PAIRS = [
    (normal.cdf, special.ndtr),
    (normal.log_cdf, special.log_ndtr),
    (normal.mills, mills),
    (lambda x: normal.log_cdf_and_mills(x)[0], special.log_ndtr),
    (lambda x: normal.log_cdf_and_mills(x)[1], mills),
]


@pytest.mark.parametrize("ours, scipys", PAIRS)
def test_each_keeps_its_relative_accuracy_in_both_tails(ours, scipys):
    rounding = 5e-15 * (1 + np.minimum(X * X, 1400))  # that of x², in exp(−x²/2)
    assert np.all(np.abs(ours(X) - scipys(X)) <= rounding * np.abs(scipys(X)))
    np.testing.assert_allclose(ours(EDGES), scipys(EDGES), rtol=1e-14)


@pytest.mark.parametrize("ours, scipys", PAIRS)
def test_any_layout_and_size_is_served(ours, scipys):
    x = np.random.default_rng(0).normal(size=(30, 40, 20))
    before = x.copy()
    for part in x, x.T, x[:, ::2], x.swapaxes(0, 1), x[0, 0], x[:0], np.round(x).astype(int):
        np.testing.assert_allclose(ours(part), scipys(part), rtol=1e-13)
    np.testing.assert_array_equal(x, before)


def test_the_rough_forms():
    x, far = np.random.default_rng(0).uniform(-24, 12, 10_000), np.array([-1e6, -100, 50, 1e6])
    np.testing.assert_allclose(normal.rough_mills(x), mills(x), rtol=0, atol=1e-6)
    np.testing.assert_allclose(normal.rough_log_cdf(x), special.log_ndtr(x), rtol=0, atol=2e-6)
    np.testing.assert_allclose(normal.rough_mills(far), mills(far), rtol=3e-3)
    np.testing.assert_allclose(normal.rough_log_cdf(far), special.log_ndtr(far), rtol=3e-3)
