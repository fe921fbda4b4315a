"""The hyperparameters θ of a model: group covariances, cutpoints and learnt prior scales.

θ holds each group term's parameters (see `covariances`), then the logs of the gaps between
cutpoints, and last the logs of any learnt scales (see `scales`). The first cutpoint is minus the
intercept, which is the design's first column. Given θ, the model is a probit regression with a
Gaussian prior, which `space` builds.

In that regression each level's effects are u = R v, for a root R of its term's covariance, and the
unknown is the standard normal v. So a variance of zero is no special case.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import gammaln, ndtri

from ..design.base import Combinations, Design
from ..design.unknowns import Joined, Unknowns, split
from ..errors import DataError
from ..linalg.block import (
    Elimination,
    GroupedSpace,
    LevelRun,
    Packed,
    counting_order,
    with_unit_effects,
)
from ..linalg.choice import is_wide, make_space
from ..linalg.core import Core, GaussianPrior, LinearSolve, Space
from ..linalg.dual import ObservationSpace
from ..priors import GroupPrior
from ..utils.phrases import listing
from ..utils.types import Array
from . import covariances
from .likelihoods import Likelihood, Ordered
from .scales import LearntScales

# Outside the largest factor. A sweep then takes some seconds, and each node keeps 0.4 GB.
MOST_OTHER_EFFECTS = 5000
# With an effect for each observation, only the prior places the variances. It can be integrated
# over for two or three of them, which with their correlations are up to six hyperparameters.
_MANY_EFFECTS = 4
_TYPICAL_SD = 0.6  # where the search for a group sd starts; it bears on time alone
_TYPICAL_WEIGHT = 0.5  # the information in one observation, which is 2/π at most
# The range of θ. An sd, gap or scale is between 1e-11 and 1,100; a correlation is 2e-7 short of ±1.
_LEAST_LOG, _MOST_LOG, _MOST_ANGLE = -25.0, 7.0, 8.0
_STEP = 1e-5  # of central differences, in θ


class FixedPoint(Protocol):
    """EP's approximation of the regression at one θ."""

    @property
    def core(self) -> Core: ...

    @property
    def solved(self) -> LinearSolve: ...

    @property
    def cavity_mean(self) -> Array:
        """The mean of each linear predictor, without one observation of its row."""

    @property
    def spread(self) -> Array:
        """The sd of each latent, without one observation of its row."""


class GroupEffects(NamedTuple):
    """One group term, on the training rows."""

    factor: str  # terms with one name share their codes
    levels: int
    codes: Array  # (n,)
    inputs: Array  # (n, q)


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """A family of probit regressions, one for each θ, with the prior of θ."""

    design: Design  # of the population coefficients
    likelihood: Likelihood
    offset: Array
    prior: GaussianPrior  # for an ordered outcome, the intercept's variance is each cutpoint's
    groups: tuple[GroupEffects, ...]
    group_prior: GroupPrior
    scales: LearntScales | None = None

    @cached_property
    def unknowns(self) -> Unknowns:
        """Where each part of the posterior vector stands."""
        shapes = tuple((term.levels, term.inputs.shape[1]) for term in self.groups)
        return Unknowns(self.design.shape[1], shapes, len(self.likelihood.cuts))

    def _parts(self, theta: Array) -> tuple[list[tuple[Array, int]], Array]:
        """Each term's parameters with its q, and the logs of the gaps; all as (some, draws)."""
        rest, terms = theta.reshape(len(theta), -1), []
        for _, q in self.unknowns.groups:
            terms.append((rest[: covariances.count(q)], q))
            rest = rest[covariances.count(q) :]
        return terms, rest[: self.unknowns.cutpoints - 1]

    def log_scales(self, theta: Array) -> Array:
        """The part of θ that belongs to the learnt scales."""
        return theta[len(theta) - len(self.scales or ()) :]

    def roots(self, theta: Array) -> list[Array]:
        """Each term's R, as (draws, q, q). θ is (d, draws), or (d,) for one draw."""
        return [covariances.roots(*term) for term in self._parts(theta)[0]]

    def cuts(self, theta: Array) -> Array:
        """How far each cutpoint lies above the first, as (cutpoints, draws)."""
        gaps = np.exp(self._parts(theta)[1])
        return np.concatenate([np.zeros((1, gaps.shape[1])), gaps.cumsum(axis=0)])

    def tail(self, theta: Array) -> Array:
        """The unknowns that θ fixes, the cutpoints and the roots, as (some, draws)."""
        roots = (root.reshape(len(root), -1).T for root in self.roots(theta))
        return np.concatenate([self.cuts(theta)[1:], *roots])

    @property
    def _cut_variance(self) -> float:
        return float(self.prior.variance.flat[0])

    def log_prior(self, theta: Array) -> Array:
        """The log density of θ. An ordered outcome's intercept is left to `population_prior`."""
        (terms, gaps), count = self._parts(theta), self.unknowns.cutpoints
        total = sum(covariances.log_prior(*term, self.group_prior) for term in terms)
        if count > 1:
            cuts, variance = self.cuts(theta), self._cut_variance
            constant = np.log(count) + (count - 1) * np.log(2 * np.pi * variance)
            total = total + gaps.sum(axis=0) + gammaln(count + 1)
            total = total - (count * cuts.var(axis=0) / variance + constant) / 2
        if self.scales is not None:
            total = total + self.scales.log_prior(self.log_scales(theta))
        return np.reshape(total, theta.shape[1:])

    def population_prior(self, theta: Array, prior: GaussianPrior | None = None) -> GaussianPrior:
        """The prior given θ. The cutpoints' mean, cuts.mean() − intercept, is normal about zero."""
        prior, cuts = prior or self.prior, self.cuts(theta)
        if self.scales is not None:
            prior = self.scales.prior(self.log_scales(theta), prior)
        if len(cuts) == 1:
            return prior
        mean, variance = prior.mean.copy(), prior.variance.copy()
        mean[0], variance.flat[0] = cuts.mean(), self._cut_variance / len(cuts)
        return GaussianPrior(mean, variance)

    def likelihood_at(self, theta: Array) -> Likelihood:
        """The likelihood with the cutpoints of one θ."""
        given = self.likelihood
        if not isinstance(given, Ordered):
            return given
        return Ordered(given.categories, self.cuts(theta)[:, 0], given.counts)

    @cached_property
    def factors(self) -> dict[str, list[int]]:
        """The terms of each grouping factor."""
        result: dict[str, list[int]] = {}
        for k, term in enumerate(self.groups):
            result.setdefault(term.factor, []).append(k)
        return result

    @cached_property
    def eliminated(self) -> list[int]:
        """The terms of the factor that has the most effects."""
        sizes = [levels * q for levels, q in self.unknowns.groups]
        return max(self.factors.values(), key=lambda ks: sum(sizes[k] for k in ks), default=[])

    @cached_property
    def _orders(self) -> dict[str, Array]:
        return {term.factor: counting_order(term.codes) for term in self.groups}

    def level_order(self, factor: str) -> Array:
        """The rows, sorted by their level of a factor."""
        return self._orders[factor]

    def slots(self, terms: list[int]) -> Array:
        """Where these terms stand among a row's effects, of which the eliminated come first."""
        owners = np.repeat(np.arange(len(self.groups)), [q for _, q in self.unknowns.groups])
        owners = owners[np.argsort(~np.isin(owners, self.eliminated), kind="stable")]
        return np.flatnonzero(np.isin(owners, terms))

    @cached_property
    def is_correlation(self) -> Array:
        """A mask of the entries of θ that describe correlations."""
        terms = [np.arange(covariances.count(q)) >= q for _, q in self.unknowns.groups]
        others = self.unknowns.cutpoints - 1 + len(self.scales or ())
        return np.concatenate([*terms, np.zeros(others, dtype=bool)])

    def bounded(self, theta: Array) -> Array:
        """θ, moved within the range that double precision can serve; (d,) or (d, draws)."""
        low = np.where(self.is_correlation, -_MOST_ANGLE, _LEAST_LOG)
        return np.clip(theta.T, low, np.where(self.is_correlation, _MOST_ANGLE, _MOST_LOG)).T

    def positions(self, term: int) -> Array:
        """The positions of a term's effects among the unknowns, as (levels + 1, q)."""
        part = self.unknowns.effects(term)
        return np.arange(part.start, part.stop).reshape(-1, self.unknowns.groups[term][1])

    @cached_property
    def plan(self) -> Elimination:
        """The elimination of the largest factor."""
        inner = np.hstack([self.positions(term) for term in self.eliminated])
        return Elimination(inner, self.unknowns.p, self.unknowns.gaussian)

    @property
    def dense_size(self) -> int:
        """How many unknowns are left after elimination."""
        return len(self.plan.outer) if self.groups else self.unknowns.p

    @property
    def wide(self) -> bool:
        """Whether the rows are fewer than the unknowns that would be left after elimination."""
        return is_wide(self.dense_size, self.likelihood, self.prior)

    def _is_saturated(self, term: GroupEffects) -> bool:
        """Whether the term's inputs take only q values, and no level has one of them twice."""
        patterns, kinds = np.unique(term.inputs, axis=0, return_inverse=True)
        if len(patterns) > term.inputs.shape[1]:
            return False
        cells = term.codes * len(patterns) + kinds.ravel()
        return bool(np.bincount(cells, self.likelihood.counts).max() <= 1)

    def require_size(self) -> None:
        """Refuse, before any work, effects that are too many to estimate or to hold."""
        for term in self.groups:
            if (q := term.inputs.shape[1]) >= _MANY_EFFECTS and self._is_saturated(term):
                raise DataError(
                    f"Each level of {term.factor} has {q} effects, and one observation for each. "
                    "Their variances cannot be told from the probit model's own noise. Give each "
                    f"level one effect that its observations share, as in (1 | {term.factor})."
                )
        if self.groups and min(self.plan.others, len(self.likelihood)) > MOST_OTHER_EFFECTS:
            largest = self.groups[self.eliminated[0]].factor
            others = [factor for factor in self.factors if factor != largest]
            raise DataError(
                f"The group terms are too large: besides those of {largest}, which has the most, "
                f"there are {self.plan.others:,} effects (levels × terms of {listing(others)}), "
                f"and the limit is {MOST_OTHER_EFFECTS:,}. Drop a slope or a factor."
            )

    @cached_property
    def _effects(self) -> sparse.csr_matrix:
        """The training rows' weights on the effects u."""
        members = [(term.codes, term.inputs) for term in self.groups]
        weights = split(self.unknowns.linear(self.design, members), self.unknowns.p)[1]
        parts = weights.data, weights.indices, weights.indptr
        return sparse.csr_matrix(
            parts, (weights.shape[0], self.unknowns.gaussian - self.unknowns.p)
        )

    @cached_property
    def _rows(self) -> tuple[Packed, list[LevelRun]]:
        """The training rows in the form that the elimination reads."""
        packed = self.plan.pack(self._effects)
        assert packed is not None
        return packed, list(self.plan.runs(self.design, packed.codes))

    @cached_property
    def _fixed_gram(self) -> Array:
        variance = self.population_prior(self.start).variance
        if self.scales is not None:
            variance = np.where(self.scales.members.any(axis=0), 0.0, variance)
        return self.design.gram(variance)

    def _gram(self, theta: Array) -> Array:
        """The population coefficients' part of K = X S Xᵀ."""
        if self.scales is None:
            return self._fixed_gram
        squares = np.exp(2 * self.log_scales(theta))
        return self._fixed_gram + sum(map(np.multiply, squares, self.scales.grams))

    def space(self, theta: Array, prior: GaussianPrior | None = None) -> Space:
        """The space of one θ; `prior` takes the place of the population's own."""
        likelihood, given = self.likelihood_at(theta), self.population_prior(theta, prior)
        if not self.groups:
            space = make_space(self.design, likelihood, self.offset, given)
            if isinstance(space, ObservationSpace) and prior is None:
                return space.with_gram(self._gram(theta))
            return space
        roots, plain = [root[0] for root in self.roots(theta)], self._effects
        values = plain.data.reshape(plain.shape[0], -1) @ block_diag(*roots)
        effects = sparse.csr_matrix((values.ravel(), plain.indices, plain.indptr), plain.shape)
        design = Joined(self.design, effects)
        if self.wide:
            given = with_unit_effects(given, design.shape[1])
            space = ObservationSpace(design, likelihood, self.offset, given)
            if prior is None:
                return space.with_gram(self._gram(theta) + (effects @ effects.T).toarray())
            return space
        packed, runs = self._rows
        inner = np.repeat([k in self.eliminated for k in range(len(roots))], [*map(len, roots)])
        packed = packed._replace(inner=values[:, inner], values=values[:, ~inner])
        return GroupedSpace(design, likelihood, self.offset, given, self.plan, packed, runs)

    def scaled(self, theta: Array, shifts: Array) -> Array:
        """The Gaussian unknowns with each v turned into its u; `shifts` has them on axis 0."""
        result = shifts.copy()
        for term, root in enumerate(self.roots(theta)):
            where = self.positions(term)
            result[where] = np.einsum("ab,jb...->ja...", root[0], shifts[where])
        return result

    @cached_property
    def _block_pattern(self) -> sparse.csr_matrix:
        """A block-diagonal matrix with a q × q block of ones for each level of each term."""
        shapes = self.unknowns.groups
        blocks = [sparse.kron(sparse.eye(levels + 1), np.ones((q, q))) for levels, q in shapes]
        pattern = sparse.block_diag(blocks, format="csr")
        pattern.eliminate_zeros()
        return pattern.sorted_indices()

    def _all_roots(self, theta: Array) -> sparse.csr_matrix:
        """The block-diagonal matrix that takes every level's v to its u."""
        pairs, pattern = (
            zip(self.unknowns.groups, self.roots(theta), strict=True),
            self._block_pattern,
        )
        values = np.concatenate([np.tile(root.ravel(), levels + 1) for (levels, _), root in pairs])
        return sparse.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)

    def in_space(self, theta: Array, population: Design, effects: sparse.csr_matrix) -> Design:
        """Functionals of the coefficients and the effects u, as functionals in `space(θ)`."""
        if not self.groups:
            return population
        if effects.nnz:
            effects = effects @ self._all_roots(theta)
        if isinstance(population, Combinations):
            return Combinations(sparse.hstack([population.matrix, effects], format="csr"))
        return Joined(population, effects)

    @cached_property
    def _pair_sums(self) -> list[Combinations]:
        """For each term, vₐ + v_b of each level, for each a ≥ b in turn."""
        result = []
        for term, (_, q) in enumerate(self.unknowns.groups):
            columns = self.positions(term)[:, np.transpose(np.tril_indices(q))].ravel()
            parts = np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)
            shape = len(columns) // 2, self.unknowns.gaussian
            result.append(Combinations(sparse.csr_matrix(parts, shape)))
        return result

    def slopes(self, theta: Array, fit: FixedPoint) -> Array:
        """The gradient of EP's log evidence. At a fixed point the sites' change does not enter."""
        space, (terms, gaps), parts = fit.core.space, self._parts(theta), []
        for term, (parameters, _) in enumerate(terms):
            parts.append(self._covariance_slopes(term, parameters[:, 0], fit))
        if isinstance(space.likelihood, Ordered):
            # A cutpoint moves the bounds of its two categories, and the intercept's prior mean.
            by_cut = space.likelihood.cut_slopes(fit.cavity_mean, fit.spread)
            by_cut = by_cut[1:] + fit.solved.residual.sum() / len(by_cut)
            parts.append(np.exp(gaps[:, 0]) * np.cumsum(by_cut[::-1])[::-1])
        if self.scales is not None:
            parts.append(self.scales.slopes(self.log_scales(theta), fit.core, fit.solved))
        return np.concatenate(parts)

    def _covariance_slopes(self, term: int, parameters: Array, fit: FixedPoint) -> Array:
        """By the chain rule from ∂ log Z/∂R = R⁻ᵀ Σ (E vvᵀ − I), summed over the levels."""
        means = fit.core.space.shift(fit.solved.state)[self.positions(term)]
        levels, q = means.shape
        sums = np.zeros((q, q))
        variances = fit.core.variance(self._pair_sums[term]).reshape(levels, -1)
        sums[np.tril_indices(q)] = variances.sum(axis=0)
        diagonal = np.diag(sums) / 4
        covariance = (sums + np.tril(sums, -1).T - diagonal - diagonal[:, None]) / 2
        excess = means.T @ means + covariance - levels * np.eye(q)
        by_root = np.linalg.solve(covariances.roots(parameters[:, None], q)[0].T, excess)
        of_root = jacobian(lambda at: covariances.roots(at, q).reshape(-1, q * q).T, parameters)
        return of_root @ by_root.ravel()

    @cached_property
    def _sizes(self) -> Array:
        """The observations in each category."""
        size = len(self.likelihood.cuts) + 1
        counts = np.bincount(self.likelihood.categories, self.likelihood.counts, size)
        return np.maximum(counts, 0.5)  # a fold of cross-validation can lack a category

    @cached_property
    def _faint(self) -> list[Array]:
        """For each effect, the variance that one level's data can just tell from none."""
        squares = (self.likelihood.total(term.inputs**2) / term.levels for term in self.groups)
        return [1 / np.maximum(self._information * values, 0.1) for values in squares]

    @cached_property
    def _information(self) -> float:
        """The information in one observation: less than the typical amount if events are rare."""
        rarest = min(1 - self._sizes.max() / self._sizes.sum(), 0.5)
        density = np.exp(-(ndtri(rarest) ** 2) / 2)  # relative to that of a balanced outcome
        return float(_TYPICAL_WEIGHT * density**2 / (4 * rarest * (1 - rarest)))

    @cached_property
    def _nesting(self) -> Array:
        """The share of term j's variance that shows in the means of term k's levels, at [k, j].

        It is zero unless both terms have one effect, and the levels of j lie within those of k.
        """
        shares = np.zeros((len(self.groups), len(self.groups)))
        for (k, outer), (j, inner) in permutations(enumerate(self.groups), 2):
            if outer.levels < inner.levels and outer.inputs.shape[1] == 1 == inner.inputs.shape[1]:
                parents = np.zeros(inner.levels, dtype=np.intp)
                parents[inner.codes] = outer.codes
                if np.array_equal(parents[inner.codes], outer.codes):
                    shares[k, j] = outer.levels / inner.levels
        return shares

    @cached_property
    def start(self) -> Array:
        """A first guess at θ: the gaps are those of a model with no predictor."""
        parts = [np.empty(0)]
        for _, q in self.unknowns.groups:
            parts += [np.full(q, np.log(_TYPICAL_SD)), np.zeros(covariances.count(q) - q)]
        if self.unknowns.cutpoints > 1:
            parts.append(np.log(np.diff(ndtri(np.cumsum(self._sizes[:-1]) / self._sizes.sum()))))
        return np.concatenate([*parts, np.zeros(len(self.scales or ()))])

    @cached_property
    def _scale_ranks(self) -> Array:
        """For each learnt scale, in how many directions its coefficients can move the rows."""
        counts = self.scales.members.sum(axis=1) if self.scales is not None else np.empty(0)
        return np.minimum(counts, self.likelihood.size)

    def curvature(self, theta: Array) -> Array:
        """A rough guess at the information on each part of θ, for a search to start from."""
        parts = []
        for term, faint, root in zip(self.groups, self._faint, self.roots(theta), strict=True):
            variance = (root[0] ** 2).sum(axis=1)
            seen = variance / (variance + faint)
            pairs = np.outer(seen, seen)[np.tril_indices(len(seen), -1)]
            parts += [
                1 + 2 * term.levels * seen**2,
                1 + 2 * self.group_prior.lkj + term.levels * pairs,
            ]
        # Once the data are separable they say no more of a scale, hence the division by 1 + τ².
        squares = np.exp(2 * self.log_scales(theta))
        faint = self._scale_ranks / (_TYPICAL_WEIGHT * self.likelihood.size)  # a τ² just seen
        visible = squares / (squares + faint) / (1 + squares * faint / 2)
        return np.concatenate(
            [*parts, 1 + self._sizes[1:-1], 1 + 2 * self._scale_ranks * visible**2]
        )

    def regularized(self, theta: Array, for_means: bool = False) -> Array:
        """θ in coordinates where the log evidence is nearly quadratic, as (d, draws).

        In log sds it has a plateau toward zero, which goes when each variance has the noise in
        its levels' means added: that of their observations, and of any levels nested in them. A
        gap's likelihood is like a gamma density, and so nearly normal in its cube root.

        The evidence changes as soon as a learnt scale shows in one direction, on which all the
        observations may bear. Most coefficients' means change only when it shows in a typical
        one, so the coordinates `for_means` add the noise of that.
        """
        parts, roots = [], self.roots(theta)
        for root, faint, nesting in zip(roots, self._faint, self._nesting, strict=True):
            padded = root @ root.swapaxes(1, 2) + np.diag(faint)
            for inner in np.flatnonzero(nesting):
                padded += nesting[inner] * roots[inner] ** 2
            padded *= 1 + 1e-12 * np.eye(len(faint))  # rounding can outweigh `faint`
            lower = np.sqrt(padded) if len(faint) == 1 else np.linalg.cholesky(padded)
            parts.append(covariances.parameters_of(lower))
        squares = np.exp(2 * self.log_scales(theta.reshape(len(theta), -1)))
        directions = self._scale_ranks[:, None] if for_means else 1
        scales = np.log(squares + directions / (_TYPICAL_WEIGHT * self.likelihood.size)) / 2
        return np.vstack([*parts, 3 * np.exp(self._parts(theta)[1] / 3), scales])

    def natural(self, theta: Array) -> Array:
        """The cutpoints, the entries of the covariances' roots and the scales, as (some, draws)."""
        scales = np.exp(self.log_scales(theta.reshape(len(theta), -1)))
        return np.vstack([self.tail(theta), scales])


def jacobian(function: Callable[[Array], Array], theta: Array) -> Array:
    """The derivatives, (d, outputs), of a smooth function from (d, draws) to (outputs, draws)."""
    steps = _STEP * np.eye(len(theta))
    up, down = np.split(function(theta[:, None] + np.hstack([steps, -steps])), 2, axis=-1)
    return (up - down).T / (2 * _STEP)
