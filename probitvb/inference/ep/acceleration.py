"""Anderson's (1965) acceleration of EP, for the few problems where damped sweeps creep.

A level without events is such a problem. Its many sites act as one, so their updates overshoot in
one direction while the posterior drifts slowly along another. The remedy is to step from the
combination of the last few points whose update would be least, by least squares. It works on each
site's log precision and mean, in which the updates are nearest to linear.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ...utils.types import Array

# These limits change how soon the sweeps arrive, and never where.
_MEMORY = 8  # past updates in the secant model, which must span the few slow directions
_SHARE = 0.5  # that is taken of the update that the model cannot explain, since that may overshoot
_LONGEST = 0.5  # the longest step, in the root mean square of log precisions and of means in sds
_OVERSHOOT = 2.0  # in a log precision: an idle site has no say in the model, and must not leap
_TINY = 1e-200  # stands in for a precision of zero, whose log is not finite


class Secants:
    """A linear model of how the last few steps and residuals changed from point to point."""

    def __init__(self) -> None:
        self._past: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY + 1)

    def step(
        self, here: Array, plain: Array, residual: Array, weights: Array | float = 1.0
    ) -> Array:
        """Return the `plain` step, corrected to start where the weighted residual is least."""
        self._past.append((here, plain, residual))
        if len(self._past) == 1:
            return plain
        moves, steps, turns = (np.diff(part, axis=0) for part in zip(*self._past, strict=True))
        system = (turns * weights).reshape(len(turns), -1).T
        mix = np.linalg.lstsq(system, (residual * weights).ravel(), 1e-7)[0]
        return plain - np.tensordot(mix, moves + steps, 1)


class Anderson:
    """The acceleration of the likelihood's sites, with limits on how far a step may go."""

    def __init__(self) -> None:
        self._secants = Secants()

    def step(self, sites: Array, proposal: Array, counts: Array, leverage: Array) -> Array:
        """Return the next precisions and natural means, (2, n), from these and their proposal."""
        here, there = _coordinates(sites), _coordinates(proposal)
        # A start from other hyperparameters can leave a site a pull but no precision. Its mean is
        # then boundless and would halt every step, so it takes its proposal at once.
        here = np.where(np.abs(here[1]) > _TINY**-0.5, there, here)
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
    """Return each site's log precision and mean."""
    precision = np.maximum(sites[0], _TINY)
    return np.array([np.log(precision), sites[1] / precision])
