"""The posterior under a spike-and-slab prior: EP's Gaussian, with point masses put back."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ....design.base import Combinations, Design
from ....linalg.core import Core, GaussianPrior
from ....utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ....utils.types import Array
from ...distributions import Mixtures, Normals, Spiked, slab_variance
from ...posterior import Batches, GaussianPosterior, Posterior
from ...problem import Problem
from .enumeration import NOTHING_ENUMERATED, Enumerated

_SURE = 1 - 1e-4  # an inclusion probability from which the point mass is ignored in a sum
_RIVALS = 0.3  # of a sum's variance within models, the least that its covariances may leave
_ROUNDING = 1e-10  # of a sum's size: a smaller term is rounding error
_RARE = 0.02  # a sum that is non-zero less often has too few sampled models, and one normal slab


class SpikeSlabPosterior(GaussianPosterior):
    """Each βⱼ is zero or normal, with the Gaussian's mean and its variance plus `excess`.

    A site that would need a negative precision leaves the Gaussian too narrow for its
    coefficient. The excess makes that up, independently for each coefficient.

    An `enumerated` coefficient takes its inclusion probability and its quantiles from there. Means,
    covariances and sums stay EP's, since a correction to some coefficients alone would undo the
    balance between rivals on which predictions rest.
    """

    kind = "sparse"

    def __init__(
        self, core: Core, state: Array, included: Array, excess: Array, enumerated: Enumerated
    ) -> None:
        super().__init__(core, state)
        self.site_inclusion, self._excess, self.enumerated = included, excess, enumerated

    def arrays(self) -> dict[str, Any]:
        return {
            **super().arrays(),
            "included": self.site_inclusion,
            "excess": self._excess,
            "sites": [self.space.prior.mean, self.space.prior.variance],
            "enumerated": list(self.enumerated),
        }

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        space = replace(problem, prior=GaussianPrior(*arrays["sites"])).space()
        enumerated = Enumerated(*arrays.get("enumerated", NOTHING_ENUMERATED))
        core = space.core(arrays["weights"])
        return cls(core, arrays["state"], arrays["included"], arrays["excess"], enumerated)

    @cached_property
    def inclusion(self) -> Array:
        included = self.site_inclusion.copy()
        included[self.enumerated.columns] = self.enumerated.included
        return included

    def variance(self, functionals: Design) -> Array:
        return super().variance(functionals) + functionals.row_norms(self._excess)

    def covariance(self, functionals: Design) -> Array:
        return super().covariance(functionals) + functionals.gram(self._excess)

    @cached_property
    def _variances(self) -> Array:
        p = len(self.mean)
        return self.variance(Combinations.selecting(np.arange(p), p))

    def _singles(self, columns: Array, weights: Array | float = 1.0) -> Spiked:
        """The marginals of these coefficients, each times its weight."""
        centres, variances = (part.copy() for part in self._slabs)
        enumerated = self.enumerated
        centres[enumerated.columns] = enumerated.centres
        variances[enumerated.columns] = enumerated.variances
        slab = Normals(weights * centres[columns], np.abs(weights) * np.sqrt(variances[columns]))
        sds = np.abs(weights) * np.sqrt(self._variances[columns])
        return Spiked(weights * self.mean[columns], sds, self.inclusion[columns], slab)

    @cached_property
    def _models(self) -> sparse.csr_matrix:
        """A fixed sample of models, as (p, models): which uncertain coefficients each one has.

        Each coefficient is in its own share of them, independently of the others.
        """
        rng = np.random.default_rng(0)
        rates = np.where(self.site_inclusion < _SURE, self.site_inclusion, 0)
        count = int(np.clip(2 * LARGE_BLOCK // (1 + rates.sum()), 100, 2000))
        sizes = (rates * count + rng.random(len(rates))).astype(int)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        members = rng.integers(count, size=starts[-1])
        for j in np.flatnonzero(sizes > count // 100):  # for the rarer ones, a repeat is no matter
            members[starts[j] : starts[j + 1]] = rng.choice(count, sizes[j], replace=False)
        return sparse.csr_matrix((np.ones(len(members)), members, starts), (len(rates), count))

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        if not isinstance(functionals, Combinations):
            yield from super().marginals(functionals, means, noise)
            return
        functionals = self._without_rounding(functionals)
        matrix = functionals.matrix
        single = np.diff(matrix.indptr) == 1
        if len(k := np.flatnonzero(single)):
            yield k, self._singles(matrix.indices[matrix.indptr[k]], matrix.data[matrix.indptr[k]])
        if len(k := np.flatnonzero(~single)):
            yield from ((k[j], batch) for j, batch in self._sums(functionals.take(k), means[k]))

    def _sums(self, functionals: Combinations, means: Array) -> Batches:
        """The marginals of combinations of several coefficients."""
        # A combination is zero when all of its coefficients are, taken as independent.
        log_excluded = np.log1p(-np.minimum(self.site_inclusion, 1 - 1e-16))
        included = -np.expm1(functionals.support_sums(log_excluded))
        variance = self.variance(functionals)
        uncertain = functionals.support_sums((self.site_inclusion < _SURE).astype(float))
        mixed = (included > _RARE) & (uncertain > 0)
        stretch = np.ones(len(means))
        if mixed.any():
            # The coefficients' covariances go into the variance within each model. Where they
            # would use most of it up, the coefficients are rivals of which one is surely in.
            sums, (_, spread) = functionals.take(mixed), self._slabs
            covariances = variance[mixed] - sums.row_norms(self._variances)
            stretch[mixed] += covariances / sums.row_norms(spread * self.site_inclusion)
            included[stretch < _RIVALS] = 1.0
            mixed &= stretch >= _RIVALS
        for chosen, step in (np.flatnonzero(~mixed), CACHED_BLOCK), (np.flatnonzero(mixed), 32):
            for k in (chosen[span] for span in spans(len(chosen), step)):
                slab = self._mixtures(functionals.take(k), stretch[k]) if mixed[k[0]] else None
                yield k, Spiked(means[k], np.sqrt(variance[k]), included[k], slab)

    def _without_rounding(self, functionals: Combinations) -> Combinations:
        """Drop the weights of about 1e-17 that centring leaves, which would undo a zero."""
        matrix, (centre, spread) = functionals.matrix, self._slabs
        sizes = abs(functionals.scaled(np.sqrt(centre**2 + spread)))
        totals = np.repeat(sizes @ np.ones(sizes.shape[1]), np.diff(matrix.indptr))
        if not np.any(slight := sizes.data < _ROUNDING * totals):
            return functionals
        matrix = matrix.copy()
        matrix.data[slight] = 0.0
        matrix.eliminate_zeros()
        return Combinations(matrix)

    @cached_property
    def _slabs(self) -> tuple[Array, Array]:
        """Each coefficient's mean and variance, given that it is not zero."""
        included = np.maximum(self.site_inclusion, 1e-300)
        return self.mean / included, slab_variance(self.mean, self._variances, included)

    def _mixtures(self, functionals: Combinations, stretch: Array) -> Mixtures:
        """The sums of several coefficients where they are not zero: one normal for each model.

        A single normal would not do. A main effect in data units is narrow in most models, and
        far off in the few that have one of its interactions.
        """
        (centre, spread), sure = self._slabs, self.site_inclusion >= _SURE
        centres, variances = (
            (terms @ self._models).toarray() + (terms @ sure)[:, None]
            for terms in (functionals.scaled(centre), functionals.scaled(np.sqrt(spread)).power(2))
        )
        weights = (variances > 0) / np.count_nonzero(variances, axis=1)[:, None]
        return Mixtures(weights, centres, variances * stretch[:, None])

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        short = np.flatnonzero(self._excess)
        sd = np.sqrt(self._excess[short])[:, None]
        for block in super().draws(size, rng):
            block[short] += sd * rng.standard_normal((len(short), block.shape[1]))
            yield block

    def with_point_masses(self, draws: Array) -> Array:
        """The Gaussian draws, sent through each coefficient's own quantile function."""
        singles = self._singles(np.arange(len(draws)))
        return singles.ppf(np.clip(ndtr((draws - singles.mean) / singles.sd), 1e-16, 1 - 1e-16))
