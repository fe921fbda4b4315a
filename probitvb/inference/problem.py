"""All that a solver is told: a design, a likelihood and a prior, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..design.base import Design
from ..design.unknowns import Unknowns
from ..design.weights import Strata
from ..linalg.choice import is_wide, make_space
from ..linalg.core import GaussianPrior
from ..linalg.dense import DenseSpace
from ..priors import GroupPrior
from ..utils.types import Array
from .likelihoods import Likelihood, Ordered
from .scales import LearntScales
from .variance_components import GroupEffects, VarianceComponents


class Feature(Enum):
    """What a model can have that not every solver supports. The values are for messages."""

    SPIKE_SLAB = "SpikeSlab()"
    FRACTIONS = "fractional frequency weights"
    SANDWICH = "sampling weights or clusters"
    GROUPS = "group terms"
    ORDERED = "an ordered outcome"


class Labels(Protocol):
    """How the coefficients are known to the user, for an audit to speak of them."""

    @property
    def orders(self) -> Array:
        """0 for the intercept, 1 for a main effect, 2 for a pair, and so on."""

    @property
    def transform(self) -> sparse.csr_matrix:
        """To data units. The first use is costly for a very wide model."""

    def names_of(self, columns: Array) -> list[str]: ...


class Slab(NamedTuple):
    """A spike-and-slab prior: βⱼ ~ N(0, variancesⱼ) with probability ratesⱼ, and else zero."""

    rates: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A model as arrays: P(yᵢ | xᵢᵀβ + offsetᵢ), with the prior of β."""

    design: Design
    likelihood: Likelihood
    offset: Array
    prior: GaussianPrior  # a variance of NaN is to be learnt; under `slab`, that prior's moments
    labels: Labels
    stated: Array  # a mask of the coefficients whose prior the user chose
    slab: Slab | None = None
    owners: Array | None = None  # rows with one owner are the outcomes of one row of counts
    groups: tuple[GroupEffects, ...] = ()
    group_prior: GroupPrior = GroupPrior()
    clusters: Array | None = None  # for a sandwich: each row's cluster, numbered from 0
    standardized: bool = False  # whether the prior is on standardized columns
    edition: int = 2  # 1 for a file of format 1, which keeps its numbers
    sampled: bool = False  # whether the likelihood's counts come from sampling weights
    scales: LearntScales | None = None  # which prior variances are learnt, if any
    strata: Strata | None = None  # for a sandwich: the strata within which `clusters` were drawn
    frequencies: Array | None = None  # with `owners`: the copies of each cell's row

    @property
    def wide(self) -> bool:
        """Whether the coefficients are at least as many as the rows, as `is_wide` counts them.

        The effects of every grouping factor but the largest count as coefficients.
        """
        if self.structure is not None:
            return self.structure.wide
        return is_wide(self.design.shape[1], self.likelihood, self.prior)

    @property
    def dense_size(self) -> int:
        """The unknowns that share a dense matrix: all but the largest grouping factor's effects."""
        return self.structure.dense_size if self.structure else self.design.shape[1]

    @cached_property
    def structure(self) -> VarianceComponents | None:
        """The group covariances and cutpoints, if the model has any."""
        if not self.groups and not isinstance(self.likelihood, Ordered):
            return None
        return VarianceComponents(
            self.design, self.likelihood, self.offset, self.prior, self.groups, self.group_prior
        )

    @cached_property
    def hyperparameters(self) -> VarianceComponents | None:
        """`structure`, with any learnt scales added to its θ; None if the model has no θ at all."""
        if self.scales is None:
            return self.structure
        model = self.design, self.likelihood, self.offset, self.prior
        return VarianceComponents(*model, self.groups, self.group_prior, self.scales)

    @property
    def unknowns(self) -> Unknowns:
        """Where each part of the posterior vector stands."""
        return self.structure.unknowns if self.structure else Unknowns(self.design.shape[1])

    @property
    def features(self) -> frozenset[Feature]:
        """What this model needs of a solver."""
        counts = self.likelihood.counts
        present = {
            Feature.SPIKE_SLAB: self.slab is not None,
            Feature.FRACTIONS: self.clusters is None and counts is not None and np.any(counts % 1),
            Feature.SANDWICH: self.clusters is not None,
            Feature.GROUPS: self.groups,
            Feature.ORDERED: isinstance(self.likelihood, Ordered),
        }
        return frozenset(feature for feature, found in present.items() if found)

    def at_scales(self, log_scales: Array) -> Problem:
        """The problem whose `prior` has the learnt scales at these values."""
        assert self.scales is not None
        return replace(self, prior=self.scales.prior(log_scales, self.prior))

    def space(self) -> DenseSpace:
        """The space of a problem that has no `structure`."""
        return make_space(self.design, self.likelihood, self.offset, self.prior)
