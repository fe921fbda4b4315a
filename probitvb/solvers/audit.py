"""How far a variational fit's standard deviations fall short, by linear response.

The response of the fit's means to a small tilt of the posterior estimates the exact covariance
(Giordano, Broderick and Jordan 2015). For PFM and MF it is the core at the Newton weights.
"""

import numpy as np

from .._typing import Array
from ..design.weights import Weights
from ..posterior.base import Posterior
from ..posterior.core import Core

TRUSTED = 0.8  # below this ratio of sds, a fit warns


def audited_columns(orders: Array) -> Array:
    """All columns of a small model; of a wide one the lowest orders and an even spread."""
    p = len(orders)
    if p <= 1000:
        return np.arange(p)
    lowest = np.argsort(orders.astype(np.int8), kind="stable")[:160]
    return np.union1d(lowest, np.linspace(0, p - 1, 96).astype(int))


def sd_ratios(posterior: Posterior, linear_response: Core, columns: Array) -> Array:
    """Fitted sd / linear-response sd for these standardized coefficients."""
    space = posterior.space
    chosen = Weights.selecting(columns, space.design.shape[1])
    part = next(space.projections(chosen, len(columns)))
    return np.sqrt(part.variance(posterior.form) / part.variance(linear_response.form))


def interpolates(posterior: Posterior) -> bool:
    """Whether the typical row all but sets its own linear predictor, as in Theorem 1."""
    space = posterior.space
    return space.design.wide and float(np.mean(space.unit.leverage)) > 0.5
