"""The posterior interface, which is all that the results see of a method."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..design.base import ROWS, Dense, Design
from ..errors import NotAvailableError
from ..linalg.core import Core, Covariance
from ..utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ..utils.progress import track
from ..utils.types import Array
from .distributions import Distributions, Normals
from .problem import Problem
from .small_sample import SmallSampleRule

Batches = Iterator[tuple[Array, Distributions]]  # marginals, with their functionals' positions
HYPER_DRAWS = 8192  # the size of `hyper_draws`, where no Markov chain sets it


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


def normal_batches(positions: Array, means: Array, variances: Array) -> Batches:
    """Normal marginals for the functionals at these positions."""
    for span in spans(len(positions), CACHED_BLOCK // 16):
        k = positions[span]
        yield k, Normals(means[k], np.sqrt(variances[k]))


class Posterior(Covariance):
    """A distribution of the unknowns β, laid out as `design.unknowns` says.

    Every question is about functionals L β + offset, for a design L.
    """

    kind: ClassVar[str]  # its name in a saved file
    rule: SmallSampleRule | None = None  # what widens the intervals and tests of a sandwich

    @abstractmethod
    def arrays(self) -> dict[str, Any]:
        """What `restore` needs besides the problem: arrays, numbers, and lists or dicts of them."""

    @classmethod
    @abstractmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        """The posterior that gave these `arrays`."""

    @property
    @abstractmethod
    def mean(self) -> Array:
        """The posterior mean of the unknowns."""

    @abstractmethod
    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Joint draws of β for its linear functionals, in blocks of shape (unknowns, some)."""

    @property
    def inclusion(self) -> Array | None:
        """P(βⱼ ≠ 0), where the prior has a point mass at zero."""
        return None

    @property
    def hyper_draws(self) -> Array:
        """A fixed, equally weighted sample of the unknowns from `Unknowns.gaussian` on."""
        return np.empty((0, 1))

    @property
    def is_gaussian(self) -> bool:
        """Whether its mean and covariance say all that matters of it."""
        return False

    @property
    def uncorrected(self) -> Posterior:
        """The posterior without the corrections that are costly, and so made only on demand."""
        return self

    def draws_of(self, functionals: Design, size: int, rng: np.random.Generator) -> Array:
        """Joint draws of L β alone, (k, size)."""
        return np.hstack([functionals.matvec(block) for block in self.draws(size, rng)])

    def chains(self, functionals: Design) -> Array | None:
        """Where a Markov chain was run, its own draws of L β, as (k, chains, steps)."""
        return None

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        """The distributions of L β + N(0, noise), moved to `means`. By default they are normal."""
        return normal_batches(np.arange(len(means)), means, self.variance(functionals) + noise)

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
        if functionals.remote:  # the posterior goes to the rows, since they cannot come to it

            def on_block(x: Array, offset: Array) -> Array:
                return self.evaluate(Dense(x), question, offset, noise)

            return functionals.stack(ROWS, on_block, np.broadcast_to(offset, functionals.shape[0]))
        means = functionals.matvec(self.mean) + offset
        answers = None
        for positions, marginals in track(self.marginals(functionals, means, noise), "marginals"):
            answer = question(marginals)
            if answers is None:
                answers = np.empty((len(means), answer.shape[1]))
            answers[positions] = answer
        assert answers is not None
        return answers

    def with_point_masses(self, draws: Array) -> Array:
        """A block of `draws`, with any exact zeros that each coefficient should have."""
        return draws

    def sun(self, functionals: Design) -> SUNParameters:
        """The parameters of the unified skew-normal distribution of L β, if it has one."""
        raise NotAvailableError(
            "sun_params belongs to method='pfm' and method='exact'. This posterior is not a "
            "unified skew-normal; see params and cov_params()."
        )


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
