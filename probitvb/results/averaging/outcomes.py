"""From averages at each cutpoint to those of the event, or of each ordered category."""

from __future__ import annotations

import numpy as np

from ..._typing import Array
from ..categories import log_categories

_SMALLEST = 1e-300  # stands for a probability that has underflowed


def of_outcomes(above: Array, total: float) -> Array:
    """From P(y above each cutpoint), (..., cutpoints, S), whose `total` is 1; or changes, 0."""
    if above.shape[-2] == 1:
        return above
    return -np.diff(above, axis=-2, prepend=total, append=0.0)


def log_risks(averages: Array, odds: bool) -> Array:
    """Log probabilities or log odds, from P(y above each cutpoint) and then P(y below each)."""
    above, below = np.split(np.log(np.maximum(averages, _SMALLEST)).swapaxes(-1, -2), 2, axis=-1)
    logs = log_categories(below, above)
    if odds:  # the rest is summed from its two tails, where it keeps its digits
        none = np.full_like(above[..., :1], -np.inf)
        logs -= np.logaddexp(np.concatenate([none, below], -1), np.concatenate([above, none], -1))
    return (logs[..., 1:] if logs.shape[-1] == 2 else logs).swapaxes(-1, -2)
