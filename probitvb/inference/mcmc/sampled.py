"""The kind of posterior under which files of formats 1 and 2 hold the draws of Gibbs chains."""

from __future__ import annotations

from typing import Any

from ..posterior import Posterior
from ..problem import Problem
from .posterior import DrawnPosterior


class SampledPosterior(DrawnPosterior):
    kind = "sampled"

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        states = arrays["states"]
        record = {"chains": arrays["chains"], "coordinates": states, "effects_mean": states[:0, 0]}
        record |= {"hyper": states[:0], "effects": states[:0]}
        return DrawnPosterior.restore(problem, {"record": record, "coordinates": {"latent": True}})
