"""EP's cavities for rows that had no site of their own, because a coreset stood for them.

At a fixed point of EP, a row's cavity N(m, v) times its likelihood term has the mean f and the
variance h that the posterior gives its linear predictor. With α and τ the slope and the precision
of the site that this cavity calls for, and s the share of an observation that it lacks,

    v = h (1 + s τ v)    and    m = f − s α v.

Each row solves these by iteration, from v = h and m = f. A row of little leverage needs two steps.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...design.base import ROWS, Combinations
from ...utils.types import Array
from ..posterior import Posterior
from ..problem import Problem
from .calibration import likelihood_at
from .coreset import Cells

_SETTLED = 1e-7  # in the latent's sds: a row's iteration ends with a step this small
_MOST_STEPS = 2000  # a row that alone informs a coefficient gains only about 1/v in each


def cavities(problem: Problem, posterior: Posterior) -> tuple[Array, Array | None]:
    """Return `Evidence.loo_scores` and `Evidence.without_rows` for all the rows, from one pass.

    `posterior` is EP's Gaussian on the coreset. Any cutpoints stay at their posterior means.
    """
    p, size = problem.design.shape[1], len(posterior.mean)
    joint = posterior.covariance(Combinations.selecting(np.arange(size), size))
    given_cuts = joint[:p, :p] - joint[:p, p:] @ np.linalg.solve(joint[p:, p:], joint[p:, :p])
    counted = problem.owners is not None or problem.likelihood.counts is not None
    work = partial(_block_cavities, posterior.mean, given_cuts, counted)
    columns = np.hstack(list(problem.design.map(ROWS, work, Cells.of(problem))))
    scores = columns[: size - p + 1].copy()
    scores = scores[0] if size == p else scores.T
    if not counted:
        return scores, None
    mean, variance, taken, pull = columns[-4:]
    if (owners := problem.owners) is not None:  # as in `Sweep.without_rows`
        taken, pull = np.bincount(owners, taken)[owners], np.bincount(owners, pull)[owners]
    variance = variance / np.maximum(1 - taken, 1e-15)
    return scores, np.array([mean - variance * pull, variance])


def _block_cavities(mean: Array, covariance: Array, counted: bool, x: Array, cells: Cells) -> Array:
    """Return a row of scores for each cutpoint; and if `counted`, f, h, cτh and cα below them."""
    n, p = x.shape
    likelihood = likelihood_at(cells.categories, mean[p:])
    counts = np.ones(n) if cells.counts is None else cells.counts
    f = x @ mean[:p] + (0.0 if cells.offset is None else cells.offset)
    h = np.maximum(np.einsum("ji,ji->i", covariance @ x.T, x.T), 0.0)
    m, v, share, (slope, precision) = f.copy(), h.copy(), np.minimum(counts, 1.0), np.empty((2, n))
    rows = np.arange(n)
    for _ in range(_MOST_STEPS):
        spread = np.sqrt(1 + v[rows])
        tilted = likelihood.take(rows).moments(m[rows], spread)
        slope[rows] = tilted.ratio / spread
        precision[rows] = tilted.shrink / (1 + v[rows] * tilted.variance)
        new_v = h[rows] * (1 + (share * precision * v)[rows])
        new_m = f[rows] - (share * slope)[rows] * new_v
        moving = np.abs(new_m - m[rows]) + np.abs(new_v - v[rows]) / spread > _SETTLED * spread
        m[rows], v[rows], rows = new_m, new_v, rows[moving]
        if not len(rows):
            break
    scores = (m - likelihood.cuts[:, None]) / np.sqrt(1 + v)
    return np.vstack([scores, f, h, counts * precision * h, counts * slope]) if counted else scores
