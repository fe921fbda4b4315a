"""A normal posterior whose mean and covariance are written out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from ..blocks import LARGE_BLOCK, spans
from ..design.base import Design
from .base import HYPER_DRAWS, Posterior
from .linalg import scaled_root
from .problem import Problem


class NormalPosterior(Posterior):
    """Of the population coefficients and any cutpoints."""

    kind = "normal"

    def __init__(self, problem: Problem, mean: Array, covariance: Array) -> None:
        self._mean, self._covariance = mean, covariance
        self._rows, self._cuts = len(problem.likelihood), problem.unknowns.cuts

    def arrays(self) -> dict[str, Any]:
        return {"mean": self._mean, "covariance": self._covariance}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        return cls(problem, arrays["mean"], arrays["covariance"])

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def is_gaussian(self) -> bool:
        return True

    def variance(self, functionals: Design) -> Array:
        return np.maximum(functionals.row_forms(self._covariance), 0.0)

    def covariance(self, functionals: Design) -> Array:
        return functionals.matvec(functionals.matvec(self._covariance).T)

    @cached_property
    def _root(self) -> Array:
        return scaled_root(self._covariance)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        for span in spans(size, LARGE_BLOCK // self._rows):
            noise = rng.standard_normal((len(self._mean), span.stop - span.start))
            block = self._mean[:, None] + self._root @ noise
            # The cutpoints of a rare category could otherwise cross.
            block[self._cuts] = np.maximum.accumulate(block[self._cuts].clip(0), axis=0)
            yield block

    @property
    def hyper_draws(self) -> Array:
        return np.hstack(
            [block[self._cuts] for block in self.draws(HYPER_DRAWS, np.random.default_rng(0))]
        )
