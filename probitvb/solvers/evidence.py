"""EP's evidence as a function of hyperparameters."""

from __future__ import annotations

from typing import NamedTuple

from .._typing import Array
from ..posterior.hyperparameters import Hyperparameters
from .sweeps import Sweep, iterate

_TOLERANCE = 1e-3  # in sds; the error of the evidence is of the order of its square


class Point(NamedTuple):
    value: float  # the log evidence
    slopes: Array


class EvidenceSurface:
    """Each run of EP starts from the sites of the last."""

    sweep: Sweep  # the last run's

    def __init__(self, family: Hyperparameters) -> None:
        self._family, self._started, self.converged = family, False, True

    def at(self, theta: Array) -> Point:
        sites = self.sweep.proposal if self._started else None
        self.sweep, _, self.converged = iterate(self._family.space(theta), sites, _TOLERANCE)
        self._started = True
        return Point(self.sweep.log_evidence, self._family.slopes(theta, self.sweep))
