"""The posterior interface, which the results see, and its plainest case: a Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._typing import Array
from ..blocks import CACHED_BLOCK, LARGE_BLOCK, spans
from ..design.base import Design
from ..errors import NotAvailableError
from ..progress import track
from .core import Core, Space
from .distributions import Distributions, Normals

Groups = Iterator[tuple[Array, Distributions]]


@dataclass(frozen=True, eq=False)
class SUNParameters(Mapping[str, Array]):
    """The parameters of a unified skew-normal, by attribute or by key."""

    xi: Array
    Omega: Array
    Delta: Array
    gamma: Array
    Gamma: Array

    def __getitem__(self, key: str) -> Array:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


class Posterior:
    """β ~ N(m + shift(state), V), with V from the core.

    A subclass makes the state random: it adds the state's covariance, draws states, and gives
    the marginals that result. Every question is about functionals L β + offset, for a design L.
    """

    kind: ClassVar[str] = "gaussian"

    def __init__(self, core: Core, state: Array) -> None:
        self.core, self.space, self.state = core, core.space, state

    def arrays(self) -> dict[str, Array]:
        """What `restore` needs, besides the space."""
        weights = {} if self.core.weights is None else {"weights": self.core.weights}
        return {"state": self.state, **weights}

    @classmethod
    def restore(cls, space: Space, arrays: dict[str, Array]) -> Posterior:
        return cls(space.core(arrays.get("weights")), arrays["state"])

    @cached_property
    def mean(self) -> Array:
        """E β, (p,)."""
        return self.space.prior.mean + self.space.shift(self.state)

    @cached_property
    def form(self) -> Array:
        """The r × r form of the posterior covariance; see `Space.variance`."""
        return self.core.form

    @property
    def inclusion(self) -> Array | None:
        """P(βⱼ ≠ 0), where the prior has a point mass at zero."""
        return None

    def variance(self, functionals: Design) -> Array:
        return self.space.variance(functionals, self.form)

    def covariance(self, functionals: Design) -> Array:
        return self.space.covariance(functionals, self.form)

    def groups(self, functionals: Design, means: Array, noise: float) -> Groups:
        """The marginals of L β + N(0, noise), moved to `means`, in batches with their positions."""
        return self._normals(np.arange(len(means)), means, self.variance(functionals) + noise)

    @staticmethod
    def _normals(positions: Array, means: Array, variances: Array) -> Groups:
        for span in spans(len(positions), CACHED_BLOCK // 16):
            k = positions[span]
            yield k, Normals(means[k], np.sqrt(variances[k]))

    def evaluate(
        self,
        functionals: Design,
        question: Callable[[Distributions], Array],
        offset: Array | float = 0.0,
        noise: float = 0.0,
    ) -> Array:
        """Put a question with (k, m) answers to the marginal of each functional."""
        if functionals.shape[0] == 0:
            return question(Normals(np.empty(0), np.empty(0)))
        means = functionals.matvec(self.mean) + offset
        answers = None
        for positions, marginals in track(self.groups(functionals, means, noise), "marginals"):
            answer = question(marginals)
            if answers is None:
                answers = np.empty((len(means), answer.shape[1]))
            answers[positions] = answer
        assert answers is not None
        return answers

    def _states(self, size: int, rng: np.random.Generator) -> Array:
        """Draws of the state, (r, size)."""
        return np.repeat(self.state[:, None], size, axis=1)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Joint draws of β for its linear functionals, in blocks of shape (p, some)."""
        n, p = self.space.design.shape
        step = max(1, min(LARGE_BLOCK // n, max(32, LARGE_BLOCK // p)))
        for span in track(spans(size, step), "draws", -(-size // step)):
            block = self.core.draw(self._states(span.stop - span.start, rng), rng)
            block += self.space.prior.mean[:, None]
            yield block

    def with_point_masses(self, draws: Array) -> Array:
        """A block of `draws`, with any exact zeros that each coefficient should have."""
        return draws

    def sun(self, functionals: Design) -> SUNParameters:
        raise NotAvailableError(
            "sun_params belongs to method='pfm' and method='exact'. This posterior is not a "
            "unified skew-normal; see params and cov_params()."
        )
