"""The mode of the hyperparameters θ."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ....utils.progress import track
from ....utils.types import Array
from ...hyperparameters import Hyperparameters
from ...newton import secant_update
from ...variance_components import VarianceComponents, jacobian
from ..sites import Settings, Sweep, iterate

LONGEST_STEP = 1.0  # in θ: a factor of e in an sd or a gap
_MOST_STEPS = 60
_FLAT = 0.05  # the least share of a curvature that one step's update may leave
_PEAK_GAIN = 0.1  # in the log posterior. The nodes need only surround the peak


class Searchable(Protocol):
    @property
    def start(self) -> Array: ...

    def curvature(self, theta: Array) -> Array: ...

    def log_prior(self, theta: Array) -> Array: ...


class Peak(NamedTuple):
    theta: Array
    covariance: Array  # a rough one
    sweep: Sweep


def evidence_surface(structure: VarianceComponents, settings: Settings) -> EvidenceSurface:
    # Unfinished sweeps err alike in every level, while θ's sd falls as the root of their number.
    levels = max([term.levels for term in structure.groups], default=1)
    tol = np.clip(0.3 / np.sqrt(levels), 1e-3, 1e-2) * min(1.0, settings.tol / Settings().tol)
    return EvidenceSurface(structure, settings._replace(tol=float(tol)))


def find_peak(structure: VarianceComponents, surface: EvidenceSurface | None = None) -> Peak:
    """The mode of θ under EP's evidence."""
    return climb(structure, surface or evidence_surface(structure, Settings()), _PEAK_GAIN)


def climb(family: Searchable, search: EvidenceSurface, tolerance: float) -> Peak:
    """BFGS steps from a guess at the curvature, until the next would gain under `tolerance`."""

    def at(theta: Array) -> tuple[float, Array]:
        value, slopes = search.at(theta)
        prior = jacobian(lambda thetas: family.log_prior(thetas)[None], theta)[:, 0]
        return value + float(family.log_prior(theta)), slopes + prior

    theta = family.start
    secants: list[tuple[Array, Array]] = []
    value, gradient = at(theta)
    for _ in track(range(_MOST_STEPS), "hyperparameters"):
        # The guess changes with θ, so the updates are made again in its own units at each step.
        curvature = np.diag(family.curvature(theta))
        for moved, turned in secants[-2 * len(theta) :]:
            secant_update(curvature, moved, turned, _FLAT)
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step / 2 < tolerance and secants:
            break
        step *= min(1.0, LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        if gradient @ step < 1e-3 and not secants:  # too short to measure a curvature by
            step = np.sqrt(0.1 / np.diag(curvature))
        found, slopes = at(theta + step)
        secants.append((step, gradient - slopes))
        if found > value - tolerance:
            theta, value, gradient = theta + step, found, slopes
    return Peak(theta, np.linalg.inv(curvature), search.sweep)


_ROUGH = Settings(tol=1e-3)  # the error of the evidence is of the order of its square


class Height(NamedTuple):
    value: float  # the log evidence
    slopes: Array


class EvidenceSurface:
    sweep: Sweep  # the last run's

    def __init__(self, family: Hyperparameters, settings: Settings = _ROUGH) -> None:
        self._family, self._settings = family, settings
        self.sweeps, self.converged, self.always_converged = 0, True, True

    def at(self, theta: Array, near: Sweep | None = None) -> Height:
        """EP starts from the sites of `near`, or else from those of the last run."""
        space, sites = self._family.space(theta), None
        if near := near or (self.sweep if self.sweeps else None):
            sites = near.proposal.moved(near.space, space)
        self.sweep, count, self.converged = iterate(space, sites, *self._settings)
        self.sweeps += count
        self.always_converged &= self.converged
        return Height(self.sweep.log_evidence, self._family.slopes(theta, self.sweep))
