"""The posterior of one core: a Gaussian, or a Gaussian about a random state."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from ..blocks import LARGE_BLOCK, spans
from ..design.base import Design
from ..progress import track
from .base import Posterior
from .core import Core, Covariance
from .problem import Problem


class GaussianPosterior(Posterior):
    """β ~ N(m + shift(state), V), with V from the core.

    A subclass makes the state random: it adds the state's covariance, draws states, and gives
    the marginals that result.
    """

    kind = "gaussian"

    def __init__(self, core: Core, state: Array) -> None:
        self.core, self.space, self.state = core, core.space, state

    def arrays(self) -> dict[str, Any]:
        weights = {} if self.core.weights is None else {"weights": self.core.weights}
        return {"state": self.state, **weights}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        space = problem.space()
        core = space.core(arrays["weights"]) if "weights" in arrays else space.unit
        return cls(core, arrays["state"])

    @cached_property
    def mean(self) -> Array:
        return self.space.prior.mean + self.space.shift(self.state)

    @property
    def is_gaussian(self) -> bool:
        return type(self) is GaussianPosterior

    @property
    def spread(self) -> Covariance:
        """The covariance of β."""
        return self.core

    def variance(self, functionals: Design) -> Array:
        return self.spread.variance(functionals)

    def covariance(self, functionals: Design) -> Array:
        return self.spread.covariance(functionals)

    def _states(self, size: int, rng: np.random.Generator) -> Array:
        """Draws of the state, (r, size)."""
        return np.repeat(self.state[:, None], size, axis=1)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        n, p = self.space.design.shape
        step = max(1, min(LARGE_BLOCK // n, max(32, LARGE_BLOCK // p)))
        for span in track(spans(size, step), "draws", -(-size // step)):
            block = self.core.draw(self._states(span.stop - span.start, rng), rng)
            block += self.space.prior.mean[:, None]
            yield block
