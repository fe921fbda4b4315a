"""The prior scales that `Normal("auto")` learns: one for each order of interaction.

The coefficients of one order share a prior variance. It is described by τ, the standard deviation
that they together give the linear predictor of a typical row:

    τ² = variance × the mean over the observations of Σⱼ xᵢⱼ².

Each τ has a half-Cauchy prior, and the hyperparameters θ are the logs of the τs. A proper prior is
needed because wide data are separable, so that their evidence is flat toward large scales.
For the same reason the prior is tapered off far out: else the coefficients would have no mean.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.base import Combinations, Design
from ..linalg.core import Core, GaussianPrior, LinearSolve
from ..linalg.dual import ObservationCore
from ..utils.types import Array
from .likelihoods import Likelihood

_CAUCHY_SCALE = 1.0  # a priori, the predictors are as likely as not to outweigh the latent's noise
_LARGEST = 60.0  # the taper is exp(−(τ/this)⁴). Here the latent's noise has long ceased to matter
_TAPERED_MASS = 0.9870014  # of the half-Cauchy density times that taper


@dataclass(frozen=True, eq=False)
class LearntScales:
    """Which coefficients have a learnt scale, and the prior of those scales."""

    design: Design
    likelihood: Likelihood
    orders: tuple[int, ...]  # of interaction, one for each scale
    members: Array  # (scales, p): a mask of the coefficients that have each scale

    @classmethod
    def of(
        cls, design: Design, likelihood: Likelihood, prior: GaussianPrior, orders: Array
    ) -> LearntScales | None:
        """The scales of the coefficients whose prior variance is NaN; None if there is none."""
        learnt = np.isnan(prior.diagonal)
        if not learnt.any():
            return None
        present = np.unique(orders[learnt])
        return cls(
            design, likelihood, tuple(present.tolist()), learnt & (orders == present[:, None])
        )

    def __len__(self) -> int:
        return len(self.orders)

    @cached_property
    def unit_variances(self) -> Array:
        """For each scale, the prior variance of its coefficients at τ = 1."""
        norms = [self.design.row_norms(mask.astype(float)) for mask in self.members]
        squares = np.array([self.likelihood.total(norm) for norm in norms]) / self.likelihood.size
        return 1 / np.where(squares > 0, squares, self.members.sum(axis=1))  # all columns constant

    def sds(self, theta: Array) -> dict[int, float]:
        """The prior sd of a coefficient of each order, at one θ."""
        sds = np.exp(theta) * np.sqrt(self.unit_variances)
        return dict(zip(self.orders, sds.tolist(), strict=True))

    def prior(self, theta: Array, fixed: GaussianPrior) -> GaussianPrior:
        """The prior `fixed`, with the learnt variances set to those of one θ."""
        variance = fixed.variance.copy()
        for mask, value in zip(self.members, np.exp(2 * theta) * self.unit_variances, strict=True):
            variance[mask] = value
        return replace(fixed, variance=variance)

    def log_prior(self, theta: Array) -> Array:
        """The log density of θ, which is (scales,) or (scales, draws)."""
        scaled = theta - np.log(_CAUCHY_SCALE)
        cauchy = np.log(2 / np.pi / _TAPERED_MASS) - np.logaddexp(scaled, -scaled)
        return (cauchy - np.exp(4 * (theta - np.log(_LARGEST)))).sum(axis=0)

    @cached_property
    def grams(self) -> list[Array]:
        """Each scale's part of K = X S Xᵀ at τ = 1, so that no θ needs a pass over the columns."""
        pairs = zip(self.members, self.unit_variances, strict=True)
        return [self.design.gram(mask * variance) for mask, variance in pairs]

    def slopes(self, theta: Array, core: Core, solved: LinearSolve) -> Array:
        """The gradient of EP's log evidence: Σ (E βⱼ²/Sⱼⱼ − 1) over the coefficients of a scale."""
        if isinstance(core, ObservationCore):
            return 2 * np.exp(2 * theta) * core.evidence_slopes(solved, self.grams)
        learnt = np.flatnonzero(self.members.any(axis=0))
        chosen = Combinations.selecting(learnt, core.space.rank)
        squares = solved.state[learnt] ** 2 + core.variance(chosen)
        return self.members[:, learnt] @ (squares / core.space.prior.variance[learnt] - 1)
