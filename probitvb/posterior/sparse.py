"""The posterior under a spike-and-slab prior: EP's Gaussian, with point masses put back."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from .._typing import Array
from ..design.base import Design
from ..design.weights import Weights
from ..limits import CACHED_BLOCK, LARGE_BLOCK, spans
from .base import Groups, Posterior
from .core import Core, Space
from .marginals import Mixtures, Spiked, slab_variance

_SURE = 1 - 1e-4  # an inclusion probability from which the point mass is ignored in a sum
_RARE = 0.02  # a sum that is non-zero less often has too few sampled models, and one normal slab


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

    @cached_property
    def _singles(self) -> Spiked:
        p = len(self.mean)
        variance = self.variance(Weights.selecting(np.arange(p), p))
        return Spiked(self.mean, np.sqrt(variance), self._included)

    @cached_property
    def _models(self) -> sparse.csr_matrix:
        """A fixed sample of models, as (p, models): which uncertain coefficients each one has.

        Each coefficient is in its own share of them, independently of the others.
        """
        rng, rates = np.random.default_rng(0), np.where(self._included < _SURE, self._included, 0)
        count = int(np.clip(2 * LARGE_BLOCK // (1 + rates.sum()), 100, 2000))
        sizes = (rates * count + rng.random(len(rates))).astype(int)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        members = rng.integers(count, size=starts[-1])
        for j in np.flatnonzero(sizes > count // 100):  # for the rarer ones, a repeat is no matter
            members[starts[j] : starts[j + 1]] = rng.choice(count, sizes[j], replace=False)
        return sparse.csr_matrix((np.ones(len(members)), members, starts), (len(rates), count))

    def groups(self, functionals: Design, means: Array, noise: float) -> Groups:
        if not isinstance(functionals, Weights):
            yield from super().groups(functionals, means, noise)
            return
        # A combination is zero when all of its coefficients are, taken as independent.
        log_excluded = np.log1p(-np.minimum(self._included, 1 - 1e-16))
        included = -np.expm1(functionals.support_sums(log_excluded))
        sd = np.sqrt(self.variance(functionals))
        mixed = (np.diff(functionals.matrix.indptr) > 1) & (included > _RARE)
        mixed &= functionals.support_sums((self._included < _SURE).astype(float)) > 0
        for chosen, step in (np.flatnonzero(~mixed), CACHED_BLOCK), (np.flatnonzero(mixed), 32):
            for k in (chosen[span] for span in spans(len(chosen), step)):
                slab = self._slab(functionals.take(k), sd[k] ** 2) if mixed[k[0]] else None
                yield k, Spiked(means[k], sd[k], included[k], slab)

    def _slab(self, functionals: Weights, variance: Array) -> Mixtures:
        """The sums of several coefficients where they are not zero: one normal for each model.

        A single normal would not do. A main effect in data units is narrow in most models, and
        far off in the few that have one of its interactions.
        """
        included, own = np.maximum(self._included, 1e-300), self._singles.sd[:, 0] ** 2
        centre, spread = self.mean / included, slab_variance(self.mean, own, included)
        sure = included >= _SURE
        linear = functionals.scaled(centre)
        squares = functionals.scaled(np.sqrt(spread)).power(2)
        centres = (linear @ self._models).toarray() + (linear @ sure)[:, None]
        variances = (squares @ self._models).toarray() + (squares @ sure)[:, None]
        # The coefficients' covariances go into the variance within each model.
        stretch = 1 + (variance - functionals.row_norms(own)) / (squares @ included)
        weights = (variances > 0) / np.count_nonzero(variances, axis=1)[:, None]
        return Mixtures(weights, centres, variances * np.maximum(stretch, 1e-6)[:, None])

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        short = np.flatnonzero(self._excess)
        sd = np.sqrt(self._excess[short])[:, None]
        for block in super().draws(size, rng):
            block[short] += sd * rng.standard_normal((len(short), block.shape[1]))
            yield block

    def coefficient_draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Gaussian draws sent through each coefficient's quantile function, so with exact zeros."""
        marginals = self._singles
        for block in self.draws(size, rng):
            yield marginals.ppf(
                np.clip(ndtr((block - marginals.mean) / marginals.sd), 1e-16, 1 - 1e-16)
            )
