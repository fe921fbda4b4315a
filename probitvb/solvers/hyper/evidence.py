"""EP's evidence as a function of hyperparameters."""

from __future__ import annotations

from typing import NamedTuple

from ..._typing import Array
from ...posterior.hyperparameters import Hyperparameters
from ..sweeps import Settings, Sweep, iterate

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
