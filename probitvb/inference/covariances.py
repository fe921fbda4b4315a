"""The covariance of one group term's q effects, as a function of unconstrained parameters.

They are the logs of the q sds, and then the inverse hyperbolic tangents of the canonical partial
correlations, row by row. Each function takes them as (parameters, draws).
"""

import numpy as np
from scipy.special import betaln

from ..priors import GroupPrior
from ..utils.types import Array


def count(q: int) -> int:
    """The number of parameters of a q × q covariance."""
    return q * (q + 1) // 2


def roots(parameters: Array, q: int) -> Array:
    """Lower-triangular R with covariance RRᵀ, as (draws, q, q)."""
    result, k = np.zeros((parameters.shape[1], q, q)), q
    for row in range(q):
        rest = np.exp(parameters[row])
        for column in range(row):
            result[:, row, column] = rest * np.tanh(parameters[k])
            rest, k = rest / np.cosh(parameters[k]), k + 1
        result[:, row, row] = rest
    return result


def parameters_of(roots: Array) -> Array:
    """The parameters that give these roots: the inverse of `roots`."""
    rest = np.sqrt(np.cumsum(roots[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
    rows, columns = np.tril_indices(roots.shape[1], -1)
    partial = np.arcsinh(roots[:, rows, columns] / rest[:, rows, columns + 1])
    return np.hstack([np.log(rest[:, :, 0]), partial]).T


def log_prior(parameters: Array, q: int, prior: GroupPrior) -> Array:
    """The log density of exponential sds and LKJ correlations (Lewandowski et al. 2009)."""
    scaled, angles = parameters[:q] - np.log(prior.scale), parameters[q:]
    total = (scaled - np.exp(scaled)).sum(axis=0)
    if q == 1:
        return total
    shapes = np.array([[prior.lkj + (q - 2 - column) / 2] for k in range(q) for column in range(k)])
    betas = np.log(2) - 2 * shapes * np.logaddexp(angles, -angles) - betaln(shapes, shapes)
    return total + betas.sum(axis=0)
