"""The posterior under a spike-and-slab prior: EP's Gaussian, with point masses put back."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from .._typing import Array
from ..design.base import Design
from ..design.weights import Weights
from ..limits import CACHED_BLOCK, spans
from .base import Groups, Posterior
from .core import Core, Space
from .marginals import Spiked


class SparsePosterior(Posterior):
    """Each βⱼ is zero or normal, with the Gaussian's mean and its variance plus `excess`.

    A site that would need a negative precision leaves the Gaussian too narrow for its
    coefficient. The excess makes that up, independently for each coefficient.
    """

    kind = "sparse"

    def __init__(self, core: Core, state: Array, included: Array, excess: Array) -> None:
        super().__init__(core, state)
        self._included, self._excess = included, excess

    def arrays(self) -> dict[str, Array]:
        return {**super().arrays(), "included": self._included, "excess": self._excess}

    @classmethod
    def restore(cls, space: Space, arrays: dict[str, Array]) -> Posterior:
        core = space.core(arrays["weights"])
        return cls(core, arrays["state"], arrays["included"], arrays["excess"])

    @property
    def inclusion(self) -> Array:
        return self._included

    def variance(self, functionals: Design) -> Array:
        return super().variance(functionals) + functionals.row_norms(self._excess)

    def covariance(self, functionals: Design) -> Array:
        return super().covariance(functionals) + functionals.gram(self._excess)

    def groups(self, functionals: Design, means: Array, noise: float) -> Groups:
        if not isinstance(functionals, Weights):
            yield from super().groups(functionals, means, noise)
            return
        # A combination is zero when all of its coefficients are, taken as independent.
        log_excluded = np.log1p(-np.minimum(self._included, 1 - 1e-16))
        included = -np.expm1(functionals.support_sums(log_excluded))
        sd = np.sqrt(self.variance(functionals))
        for k in spans(len(means), CACHED_BLOCK):
            yield np.arange(k.start, k.stop), Spiked(means[k], sd[k], included[k])

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        short = np.flatnonzero(self._excess)
        sd = np.sqrt(self._excess[short])[:, None]
        for block in super().draws(size, rng):
            block[short] += sd * rng.standard_normal((len(short), block.shape[1]))
            yield block

    def coefficient_draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Gaussian draws sent through each coefficient's quantile function, so with exact zeros."""
        p = len(self.mean)
        marginals = Spiked(
            self.mean, np.sqrt(self.variance(Weights.selecting(np.arange(p), p))), self._included
        )
        for block in self.draws(size, rng):
            yield marginals.ppf(
                np.clip(ndtr((block - marginals.mean) / marginals.sd), 1e-16, 1 - 1e-16)
            )
