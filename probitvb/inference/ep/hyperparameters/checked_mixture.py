"""The mixture over θ, with joint draws from the sampler where its own would lack their skew."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ....design.base import Design
from ....utils.types import Array
from ...posterior import Posterior
from ..skew.fallback import sampled, warn_if_skewed
from .posterior import MixturePosterior

# A skewness given θ, which moves a 95% bound by half as many sds: without group
# terms, and with them, where the sampler takes far longer.
_SKEWED = {False: 0.1, True: 0.3}
_MOST_SAMPLED = 2e5  # rows × coefficients, at which the chains take some tens of seconds
# A path's steps also grow with the sd of a linear predictor, which is large in a wide model. That
# sd times the size, of which the first 10,000 cost little more than none, is a minute's work here.
_MOST_WORK, _OVERHEAD = 6e5, 1e4


class CheckedMixture(MixturePosterior):
    @cached_property
    def _chains(self) -> Posterior | None:
        n, p = self.problem.design.shape
        if self.skewness <= _SKEWED[bool(self.problem.groups)]:
            return None
        size, sd = n * max(min(n, p), 10), np.sqrt(self._central.core.leverage.mean())
        if size <= _MOST_SAMPLED and max(size, _OVERHEAD) * sd <= _MOST_WORK:
            return sampled(lambda sampler: sampler.run(self.problem))
        warn_if_skewed(self.skewness)
        return None

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        return self._chains.draws(size, rng) if self._chains else super().draws(size, rng)

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        draws_of = self._chains.draws_of if self._chains else super().draws_of
        return draws_of(functionals, size, rng)
