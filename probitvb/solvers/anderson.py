"""Anderson's acceleration of EP, for the few problems where damped sweeps creep.

A level without events is such a problem. Its many sites act as one, so their updates overshoot
in one direction while the posterior drifts slowly along another. A secant model of the last few
updates takes both out. It works on each site's log precision and mean, in which they are tamest.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from .._typing import Array

# On fifteen separated and sparse models these took at most 31 sweeps, where damping alone took
# up to 359. Nearby values did about as well.
_MEMORY = 8  # past updates in the secant model
_SHARE = 0.5  # of the update that the model cannot explain
_LONGEST = 0.5  # step, in the root mean square of log precisions and of means in sds
_OVERSHOOT = 2.0  # in a log precision: an idle site has no say in the model, and must not leap
_TINY = 1e-200


class Anderson:
    def __init__(self) -> None:
        self._past: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY + 1)

    def step(self, sites: Array, proposal: Array, counts: Array, leverage: Array) -> Array:
        """The next precisions and natural means, (2, n), after these and what they propose."""
        here, there = _coordinates(sites), _coordinates(proposal)
        update = there - here
        # Each site counts by its share of its linear predictor's precision.
        shares = counts * np.maximum(sites[0], proposal[0]) * leverage
        weights = np.sqrt([shares, shares / (1 + leverage)]) / np.sqrt(max(shares.sum(), _TINY))
        self._past.append((here, update))
        step = _SHARE * update
        if len(self._past) > 1:
            moves, turns = (np.diff(part, axis=0) for part in zip(*self._past, strict=True))
            system = (turns * weights).reshape(len(turns), -1).T
            mix = np.linalg.lstsq(system, (update * weights).ravel(), 1e-7)[0]
            step = step - np.tensordot(mix, moves + _SHARE * turns, 1)
        length = np.sqrt((step**2).sum(axis=0) @ weights[0] ** 2)
        log_precision, mean = here + step * min(1.0, _LONGEST / max(length, _TINY))
        precision = np.exp(
            np.minimum(log_precision, np.maximum(here[0], there[0]) + _OVERSHOOT).clip(max=0)
        )
        return np.array([precision, precision * mean])


def _coordinates(sites: Array) -> Array:
    precision = np.maximum(sites[0], _TINY)
    return np.array([np.log(precision), sites[1] / precision])
