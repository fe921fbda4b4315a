"""Anderson's acceleration of EP, for the few problems where damped sweeps creep.

A level without events is such a problem. Its many sites act as one, so their updates overshoot
in one direction while the posterior drifts slowly along another. A secant model of the last few
updates takes both out. It works on each site's log precision and mean, in which they are tamest.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ...utils.types import Array

# On fifteen separated and sparse models these took at most 31 sweeps, where damping alone took
# up to 359. Nearby values did about as well.
_MEMORY = 8  # past updates in the secant model
_SHARE = 0.5  # of the update that the model cannot explain
_LONGEST = 0.5  # step, in the root mean square of log precisions and of means in sds
_OVERSHOOT = 2.0  # in a log precision: an idle site has no say in the model, and must not leap
_TINY = 1e-200


class Secants:
    """A linear model of how the last few steps and residuals changed from point to point."""

    def __init__(self) -> None:
        self._past: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY + 1)

    def step(
        self, here: Array, plain: Array, residual: Array, weights: Array | float = 1.0
    ) -> Array:
        """The `plain` step, corrected to start from where the weighted residual would be least."""
        self._past.append((here, plain, residual))
        if len(self._past) == 1:
            return plain
        moves, steps, turns = (np.diff(part, axis=0) for part in zip(*self._past, strict=True))
        system = (turns * weights).reshape(len(turns), -1).T
        mix = np.linalg.lstsq(system, (residual * weights).ravel(), 1e-7)[0]
        return plain - np.tensordot(mix, moves + steps, 1)


class Anderson:
    """For the likelihood's sites."""

    def __init__(self) -> None:
        self._secants = Secants()

    def step(self, sites: Array, proposal: Array, counts: Array, leverage: Array) -> Array:
        """The next precisions and natural means, (2, n), after these and what they propose."""
        here, there = _coordinates(sites), _coordinates(proposal)
        update = there - here
        # Each site counts by its share of its linear predictor's precision.
        shares = counts * np.maximum(sites[0], proposal[0]) * leverage
        weights = np.sqrt([shares, shares / (1 + leverage)]) / np.sqrt(max(shares.sum(), _TINY))
        step = self._secants.step(here, _SHARE * update, update, weights)
        length = np.sqrt((step**2).sum(axis=0) @ weights[0] ** 2)
        log_precision, mean = here + step * min(1.0, _LONGEST / max(length, _TINY))
        precision = np.exp(
            np.minimum(log_precision, np.maximum(here[0], there[0]) + _OVERSHOOT).clip(max=0)
        )
        return np.array([precision, precision * mean])


def _coordinates(sites: Array) -> Array:
    precision = np.maximum(sites[0], _TINY)
    return np.array([np.log(precision), sites[1] / precision])
