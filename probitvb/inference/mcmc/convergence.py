"""Whether Markov chains have mixed: rank-normalized split R-hat, and bulk and tail ESS.

These are the diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as Stan and
ArviZ report them. Each chain is split in two, and the draws are replaced by the normal scores of
their ranks, so that a heavy tail hides nothing. With the variance W within chains of length N and
the variance B of their means,

    R-hat² = ((N − 1) W / N + B) / W.

That compares the chains' locations. The same of the distances from the median compares their
spreads, and the larger of the two is reported. The effective sample size (ESS) is the number of
draws over their autocorrelation time. The bulk ESS is that of the normal scores, and the tail ESS
the lesser of those of being below the 5% and the 95% quantile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...utils.memory import CACHED_BLOCK, spans
from ...utils.types import Array

WORST_RHAT = 1.05  # the limit at which Stan warns
LEAST_ESS = 400  # below this the diagnostics are themselves unreliable (Vehtari et al. 2021)
_TAIL = 0.05


class Mixing(NamedTuple):
    """The diagnostics of each quantity."""

    rhat: Array
    bulk_ess: Array
    tail_ess: Array


def rank_diagnostics(draws: Array) -> Mixing:
    """The diagnostics of draws of shape (quantities, steps, chains)."""
    size = draws.shape[1] // 2 * 2 * draws.shape[2]
    # The scores of ranks 1, 1.5, 2 and so on, since tied draws share their mean rank.
    scores = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    results = np.empty((3, len(draws)))
    for block in spans(len(draws), max(1, CACHED_BLOCK // size)):
        split = _split(draws[block])
        ranks, ordered = _doubled_ranks(split)
        median = (ordered[:, size // 2 - 1] + ordered[:, size // 2]) / 2
        bulk, folded = scores[ranks], scores[_doubled_ranks(abs(split - median[:, None, None]))[0]]
        quantiles = ordered[:, [int(_TAIL * (size - 1)), int((1 - _TAIL) * (size - 1))]].T
        tails = [_ess((split <= bound[:, None, None]).astype(float)) for bound in quantiles]
        results[:, block] = np.maximum(_rhat(bulk), _rhat(folded)), _ess(bulk), np.minimum(*tails)
    return Mixing(*results)


def mixing(draws: Array) -> tuple[Array, Array]:
    """The split R-hat and the ESS of the mean of each quantity, from (quantities, steps, chains).

    Without ranks, these suit bounded quantities of which only the mean matters.
    """
    split = _split(draws)
    return _rhat(split), _ess(split)


def _split(draws: Array) -> Array:
    """The two halves of each chain, as chains of their own."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]], axis=2)


def _doubled_ranks(draws: Array) -> tuple[Array, Array]:
    """Twice each draw's mean rank from 0 among those of its quantity, and the sorted draws."""
    flat = draws.reshape(len(draws), -1)
    order = np.argsort(flat, axis=1)
    order += flat.shape[1] * np.arange(len(flat))[:, None]
    ordered, is_first = flat.take(order), np.ones(flat.shape, dtype=bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_first)
    ties, ranks = np.diff(starts, append=flat.size), np.empty(flat.size, dtype=np.intp)
    ranks[order.ravel()] = np.repeat(2 * (starts % flat.shape[1]) + ties - 1, ties)
    return ranks.reshape(draws.shape), ordered


def _variances(draws: Array) -> tuple[Array, Array, Array]:
    """The draws less their chain's mean, the variance W within chains, and the pooled variance."""
    (_, steps, chains), means = draws.shape, draws.mean(axis=1)
    centred = (draws - means[:, None]).reshape(len(draws), -1)
    within = np.einsum("qi,qi->q", centred, centred) / (chains * (steps - 1)) + 1e-200
    return centred, within, within * (steps - 1) / steps + means.var(axis=1, ddof=1)


def _rhat(draws: Array) -> Array:
    _, within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _ess(draws: Array) -> Array:
    """The ESS by Geyer's (1992) initial monotone sequence, and at most the number of draws.

    Autocorrelations are summed in pairs until a pair turns negative, so chains that mix well cost
    only a few passes.
    """
    (_, steps, chains), (centred, within, pooled) = draws.shape, _variances(draws)
    count, active = steps * chains, np.arange(len(draws))
    time, last = np.full(len(draws), -1.0), np.full(len(draws), 2.0)
    for lag in range(0, steps - 1, 2):
        covariances = sum(
            np.einsum("qi,qi->q", centred[:, : count - shift], centred[:, shift:]) / count
            for shift in (lag * chains, (lag + 1) * chains)
        )
        pair = np.minimum(2 - (2 * within[active] - covariances) / pooled[active], last[active])
        time[active] += 2 * np.maximum(pair, 0.0)
        last[active] = pair
        if not np.all(pair > 0):
            active, centred = active[pair > 0], centred[pair > 0]
        if not len(active):
            break
    return count / np.maximum(time, 1.0)
