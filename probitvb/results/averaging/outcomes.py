"""From averages at each cutpoint to those of the event, or of each ordered category."""

from __future__ import annotations

import numpy as np

from ..._typing import Array

_SMALLEST = 1e-300  # stands for a probability that has underflowed


def of_outcomes(above: Array, total: float) -> Array:
    """From P(y above each cutpoint), (..., cutpoints, S), whose `total` is 1; or changes, 0."""
    if above.shape[-2] == 1:
        return above
    return -np.diff(above, axis=-2, prepend=total, append=0.0)


def log_outcomes(averages: Array, odds: bool) -> Array:
    """Log probabilities or log odds, from P(y above each cutpoint) and then P(y below each).

    Each difference is taken in the smaller tail, where it keeps its digits.
    """
    above, below = np.split(averages, 2, axis=-2)
    one, zero = np.ones_like(above[..., :1, :]), np.zeros_like(above[..., :1, :])
    above, below = np.concatenate([one, above, zero], -2), np.concatenate([zero, below, one], -2)
    own = np.where(above[..., :-1, :] < 0.5, -np.diff(above, axis=-2), np.diff(below, axis=-2))
    logs = np.log(np.maximum(own, _SMALLEST))
    if odds:
        logs -= np.log(np.maximum(below[..., :-1, :] + above[..., 1:, :], _SMALLEST))
    return logs[..., 1:, :] if logs.shape[-2] == 2 else logs
