"""EP's posterior for a model without hyperparameters, corrected for skewness.

Its mean and covariance are EP's plus the change that `moments` finds. Each marginal takes its own
shape about them (see `marginals`), and joint draws follow the policy of `draws`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ....design.base import Design
from ....linalg.core import Core, LinearSolve
from ....linalg.dense import DenseSpace
from ....utils.memory import LARGE_BLOCK, spans
from ....utils.types import Array
from ...posterior import Batches, GaussianPosterior, Posterior
from ...problem import Problem
from . import draws, moments
from .importance import Pool, importance_sample
from .marginals import STRONG, Skew

# Sound profiles agree with one covariance to about this share of an sd. Where they miss it by more,
# the moments come from draws: readily for up to `_FEW` coefficients, and as a last resort for more.
_CONFLICT, _FEW, _WIDE_CONFLICT = 0.005, 20, 0.05
# EP's errors in sparse levels add up in what they share, such as a slope, and no profile shows
# that. With this many strongly skewed coefficients the sum nears a quarter of an sd.
MANY_SKEWED = 40


class CorrectedPosterior(Posterior):
    """EP's Gaussian with its corrections, each of which is made on first use.

    A sample of the exact posterior is reweighted to the corrected moments, so that all agree.
    """

    kind = "corrected"

    def __init__(
        self, core: Core, solved: LinearSolve, update: moments.Update | None = None
    ) -> None:
        self._gaussian, self.skew = GaussianPosterior(core, solved.state), Skew(core, solved)
        self._residual, self._saved = solved.residual, update

    def arrays(self) -> dict[str, Any]:
        return {**self._gaussian.arrays(), "residual": self._residual, "update": list(self._update)}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        space, state = problem.space(), arrays["state"]
        solved = LinearSolve(state, space.predictor(state), arrays["residual"])
        return cls(space.core(arrays["weights"]), solved, moments.Update(*arrays["update"]))

    @cached_property
    def _candidates(self) -> list[moments.Candidates]:
        return moments.candidates(self.skew)

    @cached_property
    def _update(self) -> moments.Update:
        if self._saved is not None:
            return self._saved
        coreset, p = self.skew.coreset, len(self._gaussian.mean)
        if self.skew.most_skewness <= STRONG:
            return moments.no_update(p)
        if coreset and np.sum(self._candidates[0].skewness.gross > STRONG) >= MANY_SKEWED:
            return moments.update_from_draws(coreset, self._sample)
        update, conflict = moments.reconciled(self.skew, self._candidates)
        if coreset and conflict > (_CONFLICT if p <= _FEW else _WIDE_CONFLICT):
            return moments.update_from_draws(coreset, self._sample)
        return update

    @cached_property
    def _skewness(self) -> float:
        """The largest skewness of a coefficient or a row: the gross one, if that is strong."""
        net, gross, _ = np.hstack([group.skewness for group in self._candidates])
        own = self.skew.remainder.own_skewness
        return float(max(np.abs(net).max(), gross.max() * (gross.max() > STRONG), own.max()))

    @property
    def uncorrected(self) -> Posterior:
        return self._gaussian

    @property
    def is_gaussian(self) -> bool:
        return self.skew.most_skewness < draws.AS_GAUSSIAN or self._skewness < draws.AS_GAUSSIAN

    @cached_property
    def mean(self) -> Array:
        return self._gaussian.mean + self._update.shift

    def variance(self, functionals: Design) -> Array:
        return self._gaussian.variance(functionals) + self._update.variance(functionals)

    def covariance(self, functionals: Design) -> Array:
        covariance = self._gaussian.covariance(functionals)
        covariance += self._update.covariance(functionals)
        return covariance

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        return self.skew.marginals(functionals, means, self.variance(functionals), noise)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        coreset = self.skew.coreset
        if self.is_gaussian or (coreset is None and self._skewness <= STRONG):
            yield from self._gaussian.draws(size, rng)
        elif coreset is None:
            yield from self._without_coreset().draws(size, rng)
        else:
            chosen = self._pool.choose(size, rng) if self._skewness > STRONG else None
            for span in spans(size, LARGE_BLOCK // max(self._gaussian.space.design.shape)):
                if chosen is None:
                    u = rng.standard_normal((len(coreset.root), span.stop - span.start))
                    terms = coreset.remainder
                    u = draws.add_skewness(u, coreset.rows, terms.counts * terms.skew)
                else:
                    u = self._pool.points[:, chosen[span]]
                yield self._gaussian.mean[:, None] + coreset.root @ u

    @cached_property
    def _sample(self) -> Pool:
        """Draws of the coreset's unknowns: by importance sampling, or else by Markov chains."""
        coreset, rng = self.skew.coreset, np.random.default_rng(0)
        assert coreset is not None
        if pool := importance_sample(coreset, rng):
            return pool
        points = np.hstack(list(_sampled(coreset.space()).draws(draws.CHAIN_DRAWS, rng)))
        return Pool(points, np.full(draws.CHAIN_DRAWS, 1 / draws.CHAIN_DRAWS))

    @cached_property
    def _pool(self) -> Pool:
        """The sample, weighted to the corrected moments wherever those differ from EP's."""
        coreset, pool = self.skew.coreset, self._sample
        assert coreset is not None
        shift, vectors, gains = self._update
        mean, axes = coreset.whitened(shift[:, None])[:, 0], coreset.whitened(vectors)
        directions = axes.T if len(gains) else np.eye(len(mean))
        return pool.calibrated(directions, directions @ mean, 1 + (directions @ axes) ** 2 @ gains)

    @cached_property
    def _chains(self) -> Posterior:
        assert isinstance(self._gaussian.space, DenseSpace)
        return _sampled(self._gaussian.space)

    def _without_coreset(self) -> Posterior:
        """The source of strongly skewed draws for many coefficients."""
        space = self._gaussian.space
        if draws.sampling_work(*space.design.shape) <= draws.MOST_WORK:
            return self._chains
        draws.warn_if_skewed(self._skewness)
        return self._gaussian


def _sampled(space: DenseSpace) -> Posterior:
    return draws.exact_sample(lambda sampler: sampler.solve(space))
