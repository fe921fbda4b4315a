"""How far an approximation is from the exact posterior, estimated from the fit itself.

The response of a variational fit's means to a small tilt of the posterior estimates the exact
covariance (Giordano, Broderick and Jordan 2015). For PFM and MF it is the core at the Newton
weights. EP matches two moments of each term, and what it leaves out starts with the third.
"""

import numpy as np

from .._typing import Array
from ..design.combinations import Combinations
from ..posterior.base import Posterior
from ..posterior.core import Core, Projection

TRUSTED = 0.8  # below this ratio of sds, a fit warns
SKEWED = 0.3  # a skewness that moves a 95% bound by 0.14 sd; from here on, EP's summary says so


def audited_columns(orders: Array) -> Array:
    """All columns of a small model; of a wide one the lowest orders and an even spread."""
    p = len(orders)
    if p <= 1000:
        return np.arange(p)
    lowest = np.argsort(orders.astype(np.int8), kind="stable")[:160]
    return np.union1d(lowest, np.linspace(0, p - 1, 96).astype(int))


def _projection(posterior: Posterior, columns: Array) -> Projection:
    chosen = Combinations.selecting(columns, posterior.space.design.shape[1])
    return next(posterior.space.projections(chosen, len(columns)))


def skewness(posterior: Posterior, site_skew: Array, columns: Array) -> Array:
    """The exact skewness of these standardized coefficients, to first order in EP's errors."""
    part = _projection(posterior, columns)
    return posterior.core.cubes(part.matrix, site_skew) / part.variance(posterior.form) ** 1.5


def sd_ratios(posterior: Posterior, linear_response: Core, columns: Array) -> Array:
    """Fitted sd / linear-response sd for these standardized coefficients."""
    part = _projection(posterior, columns)
    return np.sqrt(part.variance(posterior.form) / part.variance(linear_response.form))


def interpolates(posterior: Posterior) -> bool:
    """Whether the typical row all but sets its own linear predictor, as in Theorem 1."""
    space = posterior.space
    return space.design.wide and float(np.mean(space.unit.leverage)) > 0.5
