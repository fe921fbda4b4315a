"""How far EP may be off in a model with group terms or an ordered outcome."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import ApproximationWarning
from ..notes import Note
from ..posterior.mixture import MixturePosterior
from ..posterior.problem import Problem
from .base import Findings
from .small_groups import Correction
from .sweeps import Sweep

_ROUGH = 1.0  # an error in the log evidence, in θ's tails, that can move a bound by 0.25 sd
_FEW_POINTS = 0.02  # of the points of θ; fewer leave a bound with a noise of 0.25 sd


@dataclass(frozen=True)
class MixtureAudit:
    posterior: MixturePosterior
    sweep: Sweep  # at the most probable node
    correction: Correction | None
    error: float  # of the surrogate, at the last nodes before it knew them
    efficiency: float  # of the importance sample of θ

    def __call__(self, problem: Problem) -> Findings:
        found = {"nodes": len(self.posterior.shares), "integration_error": self.error}
        if self.error < _ROUGH and self.efficiency > _FEW_POINTS:
            return Findings(found)
        message = (
            "The posterior of the group sds, correlations or cutpoints is too irregular for EP to "
            'integrate over, so all intervals may be off. Use method="exact".'
        )
        return Findings(found, (Note(message, ApproximationWarning),))
