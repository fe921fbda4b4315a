"""Better marginals for the likeliest coefficients, by weighing every model of their rivals.

EP weighs each coefficient's spike against its slab with the others held Gaussian. That fails for
columns that can stand in for one another: it gives the better one too much. So each likely column
is taken with its closest rivals, for which EP's Gaussian gives a likelihood exp(−βᵀΛβ/2 + ηᵀβ).
Putting rival r in the model, with d = Λᵣᵣ + 1/slab, multiplies the model's weight by

    odds · exp(ηᵣ²/2d) / √(slab · d),

and leaves the likelihood with Λ − ΛᵣΛᵣᵀ/d and η − Λᵣηᵣ/d. So the rivals are removed in turn, each
doubling the models, and the column itself comes last. The cost is O(2ᵐ) for m columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from ....design.base import Combinations
from ....linalg.core import Core
from ....utils.types import Array
from ...distributions import slab_variance
from ...problem import Slab

_BLOCK = 10  # columns that are weighed together
# The candidates: the likeliest columns, and for the first few of them the best few to replace each.
_LIKELIEST, _LEADERS, _PARTNERS = 96, 8, 4
# Smaller changes to an inclusion probability, and to a bound in sds, are within the error of the
# enumeration itself. EP's marginal is then kept, which agrees with the reported mean and sd.
_NOTICEABLE_INCLUSION, _NOTICEABLE_BOUND = 0.01, 0.1


class Enumerated(NamedTuple):
    """Some columns' inclusion probabilities, and their means and variances where not zero."""

    columns: Array
    included: Array
    centres: Array
    variances: Array


NOTHING_ENUMERATED = Enumerated(np.empty(0, dtype=np.intp), *np.empty((3, 0)))


def _candidates(core: Core, included: Array, rates: Array) -> Array:
    """The columns that are weighed anew, which are also the only ones that count as rivals."""
    optional = np.flatnonzero(rates < 1)
    if len(optional) <= _LIKELIEST:
        return optional
    ranked = optional[np.argsort(-included[optional], kind="stable")[:_LIKELIEST]]
    leaders = Combinations.selecting(ranked[:_LEADERS], len(included)).dense().T
    overlap = np.abs(core.times(leaders)[optional]) / core.space.prior.variance[optional, None]
    return np.union1d(ranked, optional[np.argpartition(-overlap, _PARTNERS, 0)[: _PARTNERS + 1]])


def _last_marginal(
    precision: Array, natural: Array, rates: Array, slabs: Array
) -> tuple[Array, Array, Array]:
    """For each of k blocks, the inclusion, slab mean and slab variance of its last column."""
    precision, natural, weights = (
        precision[..., None],
        natural[..., None],
        np.zeros((len(rates), 1)),
    )
    log_odds = np.log(rates / (1 - rates) / np.sqrt(slabs))
    for r in range(rates.shape[1]):  # the models lie along the last axis
        d, pull = np.maximum(precision[:, 0, 0], 0.0) + 1 / slabs[:, [r]], natural[:, 0]
        with_it = weights + log_odds[:, [r]] + (pull * pull / d - np.log(d)) / 2
        row, precision, natural = precision[:, 0, 1:], precision[:, 1:, 1:], natural[:, 1:]
        scaled, without = row / d[:, None], weights
        precision = np.concatenate([precision, precision - scaled[:, None] * row[:, :, None]], -1)
        natural = np.concatenate([natural, natural - scaled * pull[:, None]], -1)
        weights = np.concatenate([without, with_it], -1)
    shares, means = softmax(with_it, axis=1), pull / d
    centres = np.sum(shares * means, axis=1)
    variances = np.sum(shares * (1 / d + (means - centres[:, None]) ** 2), axis=1)
    return expit(logsumexp(with_it, 1) - logsumexp(without, 1)), centres, variances


def enumerate_rivals(
    core: Core, mean: Array, variance: Array, included: Array, slab: Slab
) -> Enumerated:
    """The marginals that differ from EP's, which have these moments and inclusion probabilities.

    `core` is EP's Gaussian, whose prior is the coefficients' sites.
    """
    columns, sites = _candidates(core, included, slab.rates), core.space.prior
    if len(columns) < 2:
        return NOTHING_ENUMERATED
    covariance = core.covariance(Combinations.selecting(columns, len(mean)))
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / sds / sds[:, None]
    closeness = np.abs(correlation) + np.eye(len(columns))
    blocks = np.argsort(closeness, axis=1, kind="stable")[:, -_BLOCK:]
    # Each block is worked in units of its coefficients' sds, where it is well conditioned.
    members, sds = columns[blocks], sds[blocks]
    precision = np.linalg.pinv(correlation[blocks[:, :, None], blocks[:, None]], hermitian=True)
    natural = np.einsum("kij,kj->ki", precision, mean[members] / sds)
    natural -= (sites.mean / sites.variance)[members] * sds
    precision -= np.eye(blocks.shape[1]) * (sds**2 / sites.variance[members])[:, None]
    weighed, centres, variances = _last_marginal(
        precision, natural, slab.rates[members], slab.variances[members] / sds**2
    )
    centres, variances = centres * sds[:, -1], variances * sds[:, -1] ** 2
    by_ep = np.maximum(included[columns], 1e-300)
    slab_sds = np.sqrt(slab_variance(mean[columns], variance[columns], by_ep))
    moved = np.abs(centres - mean[columns] / by_ep) + 2 * np.abs(np.sqrt(variances) - slab_sds)
    differs = np.abs(weighed - by_ep) > _NOTICEABLE_INCLUSION
    differs |= by_ep * moved > _NOTICEABLE_BOUND * slab_sds
    return Enumerated(*(part[differs] for part in (columns, weighed, centres, variances)))
