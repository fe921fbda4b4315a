"""EP's log evidence as a function of the hyperparameters θ, and the mode of their posterior.

The mode is found by BFGS steps (Nocedal and Wright 2006, chapter 6). Each value costs a run of EP,
and the mode is needed only roughly, so the search starts from a guess at the curvature and makes no
line search. It takes three to six runs, where a general optimizer would take several times as many.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....utils.progress import track
from ....utils.types import Array
from ...variance_components import VarianceComponents, jacobian
from ..sites import Settings, Sites, Sweep, iterate

LONGEST_STEP = 1.0  # in θ: a factor of e in an sd or a gap
_MOST_STEPS = 60
_LEAST_CURVATURE = 0.05  # the least share of a curvature that one BFGS update may leave
_LAST_GAIN = 0.1  # in the log posterior. The nodes need only surround the mode
_DEFAULT = Settings()


class EvidenceSurface:
    """Runs EP at one θ after another, and counts the sweeps."""

    def __init__(self, model: VarianceComponents, settings: Settings = _DEFAULT) -> None:
        # Unfinished sweeps err alike in all levels, while θ's sd falls as the root of their number.
        levels = max([term.levels for term in model.groups], default=1)
        tol = np.clip(0.3 / np.sqrt(levels), 1e-3, 1e-2) * min(1.0, settings.tol / _DEFAULT.tol)
        self._model, self._settings = model, settings._replace(tol=float(tol))
        self.sweeps, self.converged = 0, True

    def run(self, theta: Array, start: Sites | None = None) -> Sweep:
        """EP's fixed point at θ. `start` is the `restart` of a run at a θ nearby."""
        space = self._model.space(theta)
        if start is not None:
            start = Sites(start.precision, start.natural - start.precision * space.base)
        sweep, count, converged = iterate(space, start, *self._settings)
        self.sweeps, self.converged = self.sweeps + count, self.converged and converged
        return sweep


def restart(sweep: Sweep) -> Sites:
    """The sites that a sweep proposes, as functions of the whole linear predictor."""
    precision, natural = sweep.proposal
    return Sites(precision, natural + precision * sweep.space.base)


class Peak(NamedTuple):
    """The mode of θ, a rough covariance about it, and EP's fixed point there."""

    theta: Array
    covariance: Array
    sweep: Sweep


def _update_curvature(curvature: Array, step: Array, change: Array) -> None:
    """The BFGS update, in place, after a `step` over which the gradient fell by `change`."""
    expected = curvature @ step
    if change @ step < _LEAST_CURVATURE * expected @ step:  # flat, or bent the wrong way
        change = _LEAST_CURVATURE * expected
    curvature += np.outer(change, change) / (change @ step)
    curvature -= np.outer(expected, expected) / (expected @ step)


def find_peak(model: VarianceComponents, surface: EvidenceSurface | None = None) -> Peak:
    """The mode of θ under EP's evidence."""
    surface = surface or EvidenceSurface(model)

    def log_posterior(theta: Array, sweep: Sweep) -> tuple[float, Array]:
        of_prior = jacobian(lambda thetas: model.log_prior(thetas)[None], theta)[:, 0]
        value = sweep.log_evidence + float(model.log_prior(theta))
        return value, model.slopes(theta, sweep) + of_prior

    theta, sweep = model.start, surface.run(model.start)
    value, gradient = log_posterior(theta, sweep)
    secants: list[tuple[Array, Array]] = []
    for _ in track(range(_MOST_STEPS), "hyperparameters"):
        # The guess changes with θ, so the updates are made again in its own units at each step.
        curvature = np.diag(model.curvature(theta))
        for step, change in secants[-2 * len(theta) :]:
            _update_curvature(curvature, step, change)
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step / 2 < _LAST_GAIN and secants:
            break
        step *= min(1.0, LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        if gradient @ step < 1e-3 and not secants:  # too short to measure a curvature by
            step = np.sqrt(0.1 / np.diag(curvature))
        trial = model.bounded(theta + step)
        if np.array_equal(trial, theta):
            break
        trial_sweep = surface.run(trial, restart(sweep))
        trial_value, trial_gradient = log_posterior(trial, trial_sweep)
        secants.append((trial - theta, gradient - trial_gradient))
        if trial_value > value - _LAST_GAIN:
            theta, sweep, value, gradient = trial, trial_sweep, trial_value, trial_gradient
    return Peak(theta, np.linalg.inv(curvature), sweep)
