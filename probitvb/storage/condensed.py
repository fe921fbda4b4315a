"""A posterior that needs no training row, made from any other through the common interface.

Every method's own posterior is computed from the rows whenever it is asked a question. This one is
made by asking once, and keeps the answers:

* the mean and covariance of the unknowns;
* a table of quantiles for each functional that results report by name, such as a coefficient;
* joint draws. Any other functional, such as a new row's linear predictor, takes its mean and sd
  from the moments, and only its shape from the draws.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..design.base import Combinations, Design
from ..design.unknowns import Unknowns, split
from ..errors import NotAvailableError
from ..inference.distributions import Spiked, slab_variance
from ..inference.posterior import Batches, Posterior, SUNParameters, normal_batches
from ..inference.problem import Problem
from ..inference.small_sample import SmallSampleRule
from ..linalg.factorizations import scaled_root
from ..utils.memory import CACHED_BLOCK, LARGE_BLOCK, require_memory, spans
from ..utils.types import Array
from .quantiles import Tabulated, shaped_like, tabulate

# With the moments known, S draws leave a 95% bound off by about 2/√S sds. There are fewer than the
# most where they would be more than _DRAWN_NUMBERS numbers, or 34 MB.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_NUMBERS = 10_000, 1000, 2**23
# Up to this many unknowns (18 MB), the covariance is kept of the group effects too. Beyond it,
# their variances are still exact, but their correlations are those of the draws.
_WHOLE_COVARIANCE = 1500
_FINE_TABLES = 500  # functionals in one request; more get coarser tables, which are quicker to make
# Where noise leaves a functional less than this share of the variance, the sum has a skewness under
# 0.003 of the functional's own, and is taken as normal.
_NORMAL_SHARE = 0.02
_ROUNDING = 1e-10  # a relative difference that is rounding alone
_FEWEST_IN_SLAB = 100  # draws in which a combination is not zero, from which they give its shape


class Tables(NamedTuple):
    """The sds and quantiles of some functionals."""

    weights: tuple[Array, Array, Array]  # the functionals, as the parts of a CSR matrix
    sds: Array
    knots: Array  # as `tabulate` gives them


class Record(NamedTuple):
    """All that is kept of a posterior."""

    mean: Array
    covariance: Array  # of the unknowns other than group effects
    whole_covariance: Array | None  # of all, if there are group effects but not too many
    hyper_draws: Array
    tables: list[Tables]
    draws: Array | None  # (unknowns, S) in single precision; None if the moments say all
    inclusion: Array | None
    draws_with_zeros: Array | None  # the same draws with their point masses, if there are any
    is_gaussian: bool
    rule: SmallSampleRule | None  # that widens a sandwich's intervals


def _not_effects(unknowns: Unknowns) -> Array:
    """Return the positions of the coefficients and the hyperparameters."""
    return np.r_[: unknowns.p, unknowns.gaussian : unknowns.size]


def condense(
    posterior: Posterior, unknowns: Unknowns, reported: Sequence[Combinations]
) -> CondensedPosterior:
    """Ask a posterior all that must be kept, with a table for each `reported` functional."""
    size, shared = unknowns.size, _not_effects(unknowns)
    count = int(np.clip(_DRAWN_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
    require_memory(
        3.0 * len(shared) ** 2 + count * size,
        f"Saving the posterior of {size:,} unknowns without the rows",
        "Save it with them.",
    )
    whole = draws = with_zeros = None
    if len(shared) < size <= _WHOLE_COVARIANCE:
        whole = posterior.covariance(Combinations.selecting(np.arange(size), size))
    if not posterior.is_gaussian or size > unknowns.p:
        draws, with_zeros = _stored_draws(posterior, count)
        _match_effects(draws, posterior, np.arange(unknowns.p, unknowns.gaussian))
    record = Record(
        posterior.mean,
        posterior.covariance(Combinations.selecting(shared, size)),
        whole,
        posterior.hyper_draws,
        [_tables(posterior, functionals) for functionals in reported if functionals.shape[0]],
        draws,
        posterior.inclusion,
        with_zeros,
        posterior.is_gaussian,
        posterior.rule and _pooled(posterior.rule),
    )
    return CondensedPosterior(unknowns, record)


def _stored_draws(posterior: Posterior, count: int) -> tuple[Array, Array | None]:
    """Return joint draws, and under a prior with point masses the same draws with their zeros."""
    plain, with_zeros = [], []
    for block in posterior.draws(count, np.random.default_rng(0)):
        plain.append(block.astype(np.float32))
        if posterior.inclusion is not None:
            with_zeros.append(posterior.with_point_masses(block).astype(np.float32))
    return np.hstack(plain), np.hstack(with_zeros) if with_zeros else None


def _match_effects(draws: Array, posterior: Posterior, effects: Array) -> None:
    """Give the draws of each group effect its exact mean and sd, in place."""
    for span in spans(len(effects), LARGE_BLOCK // draws.shape[1]):
        k = effects[span]
        variances = posterior.variance(Combinations.selecting(k, len(draws)))
        deviations = draws[k] - draws[k].mean(axis=1, keepdims=True)
        ratios = np.sqrt(variances / np.maximum(deviations.var(axis=1, dtype=float), 1e-300))
        draws[k] = posterior.mean[k, None] + ratios[:, None] * deviations


def _tables(posterior: Posterior, functionals: Combinations) -> Tables:
    fine, matrix = functionals.shape[0] <= _FINE_TABLES, functionals.matrix
    answers = posterior.evaluate(
        functionals, lambda m: np.hstack([m.sd, tabulate(m, fine).reshape(len(m.sd), -1)])
    )
    knots = answers[:, 1:].reshape(len(answers), 2, -1)
    return Tables((matrix.data, matrix.indices, matrix.indptr), answers[:, 0], knots)


def _pooled(rule: SmallSampleRule) -> SmallSampleRule:
    """Return the rule with one made-up cluster in place of the real ones, which may be single rows.

    For a functional u of unit length in whitened coordinates, 1/ν = Σ (uᵀAu)² over the clusters'
    matrices A. That is replaced by (uᵀBu)², where B has the principal axes of Σ A², and along them
    gives the same ν. So it is exact for equal clusters.
    """
    if not len(rule.owners):
        return rule
    root = scaled_root(rule.bread)
    whitened = np.linalg.lstsq(root, rule.directions, rcond=None)[0]
    clusters = np.split(whitened, np.flatnonzero(np.diff(rule.owners)) + 1, axis=1)
    axes = np.linalg.eigh(sum(d @ (d.T @ d) @ d.T for d in clusters))[1]
    inverse_df = sum(np.sum((axes.T @ d) ** 2, axis=1) ** 2 for d in clusters)
    directions = root @ axes * inverse_df**0.25
    return rule._replace(directions=directions, owners=np.zeros(len(axes), dtype=np.intp))


class _Match(NamedTuple):
    """Some asked functionals that are positive multiples of tabulated ones."""

    positions: Array  # among those asked
    tables: Tables
    entries: Array  # in those tables
    multiples: Array


class CondensedPosterior(Posterior):
    """The posterior of a fit that was saved without its rows."""

    kind = "condensed"

    def __init__(self, unknowns: Unknowns, record: Record) -> None:
        self._unknowns, self._record, self.rule = unknowns, record, record.rule

    def arrays(self) -> dict[str, Any]:
        tables = [part._asdict() for part in self._record.tables]
        rule = self.rule and self.rule._asdict()
        return {**self._record._asdict(), "tables": tables, "rule": rule}

    @classmethod
    def restore(cls, problem: Problem, arrays: dict[str, Any]) -> Posterior:
        tables = [Tables(**part) for part in arrays["tables"]]
        rule = arrays["rule"] and SmallSampleRule(**arrays["rule"])
        posterior = cls(problem.unknowns, Record(**{**arrays, "tables": tables, "rule": rule}))
        for part in tables:  # a false position would be read without a check
            posterior._tabulated(part).check_format(full_check=True)
        return posterior

    @property
    def mean(self) -> Array:
        return self._record.mean

    @property
    def inclusion(self) -> Array | None:
        return self._record.inclusion

    @property
    def hyper_draws(self) -> Array:
        return self._record.hyper_draws

    @property
    def is_gaussian(self) -> bool:
        return self._record.is_gaussian

    def sun(self, functionals: Design) -> SUNParameters:
        raise NotAvailableError(
            "sun_params has an entry for each training row, and this fit was saved without them "
            "(data=False). See params and cov_params()."
        )

    # Finding the tables. A functional's signature is its values at a few fixed random points.

    def _tabulated(self, tables: Tables) -> sparse.csr_matrix:
        return sparse.csr_matrix(tables.weights, (len(tables.sds), self._unknowns.size))

    @cached_property
    def _probes(self) -> Array:
        return np.random.default_rng(0).standard_normal((self._unknowns.size, 4))

    def _signatures(self, functionals: Design) -> tuple[Array, Array]:
        """Return the functionals' signatures scaled to length 1, and their lengths."""
        signatures = functionals.matvec(self._probes)
        lengths = np.maximum(np.linalg.norm(signatures, axis=1), 1e-300)
        return signatures / lengths[:, None], lengths

    @cached_property
    def _catalogue(self) -> list[tuple[Tables, Any, Array]]:
        """Each set of tables, with a search tree and the lengths of its signatures."""
        from scipy.spatial import KDTree  # slow to import

        catalogue = []
        for tables in self._record.tables:
            directions, lengths = self._signatures(Combinations(self._tabulated(tables)))
            catalogue.append((tables, KDTree(directions), lengths))
        return catalogue

    def _matches(self, functionals: Design) -> tuple[list[_Match], Array]:
        """Return the functionals that have a table, and the positions of the others."""
        matches: list[_Match] = []
        rest = np.arange(functionals.shape[0])
        if not isinstance(functionals, Combinations):  # rows of data, which have none
            return matches, rest
        directions, lengths = self._signatures(functionals)
        for tables, tree, stored_lengths in self._catalogue:
            distances, entries = tree.query(directions[rest], distance_upper_bound=_ROUNDING)
            if (hit := np.isfinite(distances)).any():
                multiples = lengths[rest[hit]] / stored_lengths[entries[hit]]
                matches.append(_Match(rest[hit], tables, entries[hit], multiples))
                rest = rest[~hit]
        return matches, rest

    # Moments.

    @cached_property
    def _deviations(self) -> Array:
        """The draws less their mean."""
        assert self._record.draws is not None
        draws = self._record.draws.astype(float)
        draws -= draws.mean(axis=1, keepdims=True)
        return draws

    def _factors(self, functionals: Design) -> tuple[Array, Array]:
        """Return matrices A and B, a row for each functional, whose A Bᵀ is the covariance."""
        record, p = self._record, self._unknowns.p
        population, rest = split(functionals, p) if self._unknowns.size > p else (functionals, None)
        if rest is None:
            weights = functionals.dense()
        elif not rest[:, : (effects := self._unknowns.gaussian - p)].nnz:
            weights = np.hstack([population.dense(), rest[:, effects:].toarray()])
        elif record.whole_covariance is not None:
            return functionals.matvec(record.whole_covariance), functionals.dense()
        else:
            values = functionals.matvec(self._deviations)
            return values / values.shape[1], values
        return weights @ record.covariance, weights

    def variance(self, functionals: Design) -> Array:
        variances, (matches, rest) = np.empty(functionals.shape[0]), self._matches(functionals)
        for positions, tables, entries, multiples in matches:
            variances[positions] = (tables.sds[entries] * multiples) ** 2
        width = _MOST_DRAWS if self._unknowns.groups else self._unknowns.size
        for span in spans(len(rest), LARGE_BLOCK // width):
            factors = self._factors(functionals.take(rest[span]))
            variances[rest[span]] = np.maximum(np.einsum("kj,kj->k", *factors), 0.0)
        return variances

    def covariance(self, functionals: Design) -> Array:
        left, right = self._factors(functionals)
        return left @ right.T

    # Marginals.

    def marginals(self, functionals: Design, means: Array, noise: float) -> Batches:
        matches, rest = ([], np.arange(len(means))) if noise else self._matches(functionals)
        for positions, tables, entries, multiples in matches:
            offsets = means[positions] - functionals.take(positions).matvec(self.mean)
            for span in spans(len(positions), CACHED_BLOCK // tables.knots.shape[2] // 16):
                k, multiple = positions[span], multiples[span]
                scores, values = tables.knots[entries[span]].swapaxes(0, 1)
                values = values * multiple[:, None] + offsets[span, None]
                yield k, Tabulated(means[k], tables.sds[entries[span]] * multiple, scores, values)
        if len(rest):
            others = functionals.take(rest) if matches else functionals
            for members, batch in self._untabulated(others, means[rest], noise):
                yield rest[members], batch

    def _untabulated(self, functionals: Design, means: Array, noise: float) -> Batches:
        variances = self.variance(functionals)
        if self.rule is not None and not noise:
            yield from self.rule.marginals(functionals, means, variances)
            return
        if self.inclusion is not None and isinstance(functionals, Combinations) and not noise:
            yield from self._with_mass_at_zero(functionals, means, variances)
            return
        is_normal = self.is_gaussian | (variances <= _NORMAL_SHARE * (variances + noise))
        yield from normal_batches(np.flatnonzero(is_normal), means, variances + noise)
        shaped = np.flatnonzero(~is_normal)
        for span in spans(len(shaped), LARGE_BLOCK // 4 // _MOST_DRAWS):
            k = shaped[span]
            values = functionals.take(k).matvec(self._deviations)
            yield k, shaped_like(values, means[k], np.sqrt(variances[k]), noise)

    def _with_mass_at_zero(
        self, functionals: Combinations, means: Array, variances: Array
    ) -> Batches:
        """Yield the marginals of sums of coefficients, which are zero where all of those are."""
        assert self._record.draws_with_zeros is not None
        for k in np.arange(len(means))[:, None]:
            values = functionals.take(k).matvec(self._record.draws_with_zeros)
            # Centring a column whose mean is 1e-17 leaves such weights, which would undo a zero.
            values[np.abs(values) < _ROUNDING * np.abs(values).max()] = 0.0
            included, slab = np.maximum(np.mean(values != 0, axis=1), 1 / values.size), None
            if np.count_nonzero(values) >= _FEWEST_IN_SLAB:
                sd = np.sqrt(slab_variance(means[k], variances[k], included))
                slab = shaped_like(values[values != 0][None], means[k] / included, sd, 0.0)
            yield k, Spiked(means[k], np.sqrt(variances[k]), included, slab)

    # Draws.

    @cached_property
    def _root(self) -> Array:
        return scaled_root(self._record.covariance)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield stored draws in a random order. None is repeated until all have been used."""
        stored, step = self._record.draws, LARGE_BLOCK // self._unknowns.size
        if stored is None:
            for span in spans(size, step):
                noise = rng.standard_normal((len(self.mean), span.stop - span.start))
                yield self.mean[:, None] + self._root @ noise
            return
        rounds = [rng.permutation(stored.shape[1]) for _ in range(-(-size // stored.shape[1]))]
        order = np.concatenate(rounds)
        for span in spans(size, step):
            yield stored[:, order[span]].astype(float)

    @cached_property
    def _zero_maps(self) -> tuple[Array, Array]:
        """Knots of the rising function that puts each coefficient's point mass into its draws."""
        assert self._record.draws is not None and self._record.draws_with_zeros is not None
        return np.sort(self._record.draws), np.sort(self._record.draws_with_zeros)

    def with_point_masses(self, draws: Array) -> Array:
        if self.inclusion is None:
            return draws
        return np.array([np.interp(*row) for row in zip(draws, *self._zero_maps, strict=True)])
