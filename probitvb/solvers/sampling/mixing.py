"""Split R-hat and effective sample size."""

import numpy as np

from ..._typing import Array


def mixing(draws: Array) -> tuple[Array, Array]:
    """R-hat and ESS of each quantity, from draws of shape (quantities, steps, chains).

    Autocorrelations are summed in pairs until a pair turns negative, so a chain
    that mixes well costs only a few passes.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]], axis=2)
    count = half * split.shape[2]
    means = split.mean(axis=1)
    split -= means[:, None]

    def covariance(lag: int) -> Array:
        flat, shift = split.reshape(len(split), -1), lag * split.shape[2]
        return np.einsum("qi,qi->q", flat[:, : count - shift], flat[:, shift:]) / count

    within = np.maximum(covariance(0) * half / (half - 1), 1e-300)
    pooled = within * (half - 1) / half + means.var(axis=1, ddof=1)
    time, last = np.full(len(split), -1.0), np.full(len(split), 2.0)
    active = np.arange(len(split))
    for lag in range(0, half - 1, 2):
        both = covariance(lag) + covariance(lag + 1)
        pair = np.minimum(2 - (2 * within[active] - both) / pooled[active], last[active])
        time[active] += 2 * np.maximum(pair, 0.0)
        last[active] = pair
        if not np.all(pair > 0):
            active, split = active[pair > 0], split[pair > 0]
        if not len(active):
            break
    return np.sqrt(pooled / within), count / np.maximum(time, 1.0)
