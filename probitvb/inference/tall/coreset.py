"""A coreset of very many rows: a weighted sample that has nearly the same likelihood.

Every solver and audit then runs on the coreset in memory, as on any data with frequency weights.
It is made in rounds, each of which is one pass over all the rows:

1. At the anchor, the workers add up the totals that `calibration` describes, and draw rows with
   probabilities in proportion to their leverage. So a rare level is sampled heavily or whole.
2. The client calibrates the sample to the totals, and moves the anchor to its posterior mode.

The rounds end when the anchor moves by less than a posterior sd and the curvature stays, since
the coreset is then exact to second order where the posterior has its mass. That usually takes
three to five passes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...design.base import HELD_WHOLE, ROWS, Dense
from ...linalg.core import GaussianPrior
from ...linalg.factorizations import inverse_root
from ...utils.memory import require_memory
from ...utils.types import Array
from ..newton import newton
from ..problem import Problem
from .calibration import Metric, Terms, Totals, calibrate, gram, likelihood_at, mismatch

# The coreset's size. With 300 rows for each coefficient, the sample alone has each variance to a
# few per cent, which calibration removes. Past `HELD_WHOLE` numbers it makes do with 100.
_LEAST_ROWS, _ROWS_EACH, _FEWEST_EACH = 10_000, 300, 100
_FIXED = 4.0  # a row with this many times the leverage that makes it certain keeps its own count
_SETTLED = 1.0  # in posterior sds: the length of a move of the anchor that needs no further pass
# Beside separated rows even a short move changes the curvature, and with it which rows matter. So
# the information must also have changed by less than this share, in every direction.
_STEADY = 0.1
_MOST_PASSES = 10  # so that with those that read a formula, a fit stays under 20
_UNLEARNT = 25.0  # the anchor's prior variance for coefficients whose scale is still to be learnt


def coreset_size(p: int) -> int:
    """Return about how many rows a coreset for p coefficients has."""
    return max(_LEAST_ROWS, _FEWEST_EACH * p, min(_ROWS_EACH * p, HELD_WHOLE // p))


@dataclass(frozen=True)
class Cells:
    """What the workers need to know of some cells besides their predictors. It can be sliced."""

    positions: range
    categories: Array
    counts: Array | None
    offset: Array | None

    @classmethod
    def of(cls, problem: Problem) -> Cells:
        likelihood, offset = problem.likelihood, problem.offset
        categories = likelihood.categories.astype(np.uint8)
        positions = range(len(categories))
        return cls(positions, categories, likelihood.counts, offset if offset.any() else None)

    def __getitem__(self, span: slice) -> Cells:
        parts = (self.categories, self.counts, self.offset)
        return Cells(self.positions[span], *(None if v is None else v[span] for v in parts))  # type: ignore[arg-type]


def _uniforms(positions: range) -> Array:
    """Return a number in (0, 1) for each row, by the SplitMix64 hash of its position.

    So the sample is the same however the rows are divided among the workers.
    """
    z = np.arange(positions.start + 1, positions.stop + 1, dtype=np.uint64)
    z *= np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(multiplier)
    z ^= z >> np.uint64(31)
    return ((z >> np.uint64(12)) + 0.5) / 2.0**52


class _Drawn(NamedTuple):
    """Rows whose `uniforms` fell below the greater of their `floors` and their `rates`."""

    positions: Array
    x: Array
    uniforms: Array
    floors: Array  # a probability that ignores the predictors, so that no kind of row is left out
    rates: Array  # a probability in proportion to leverage, not yet cut off at 1

    def take(self, rows: Array) -> _Drawn:
        return _Drawn(*(values[rows] for values in self))


class _Pass(NamedTuple):
    """The totals of some rows, and those of them that were drawn."""

    totals: Totals
    drawn: list[_Drawn]
    thinning: float = 1.0  # what the rates are divided by, where they would draw too many

    def sample(self) -> _Drawn:
        drawn = _Drawn(*map(np.concatenate, zip(*self.drawn, strict=True)))
        return drawn.take(drawn.uniforms < np.maximum(drawn.floors, drawn.rates / self.thinning))


def _visit(
    anchor: Array, metric: Metric | None, floors: Array, rate: float, x: Array, cells: Cells
) -> _Pass:
    """Sum and sample one block of rows. The first pass has no `metric`, and sums only XᵀCX."""
    counts = 1.0 if cells.counts is None else cells.counts
    if metric is None:
        totals, rates = Totals(np.zeros(()), np.zeros(()), gram(x, cells.counts)), np.zeros(len(x))
    else:
        offset = 0.0 if cells.offset is None else cells.offset
        terms = Terms.at(x, cells.categories, offset, anchor)
        totals = terms.totals(cells.counts, with_gram=False)
        rates = rate * counts * metric.leverages(terms)
    uniforms, floors = _uniforms(cells.positions), floors[cells.categories] * counts
    rows = np.flatnonzero(uniforms < np.maximum(floors, rates))
    drawn = _Drawn(cells.positions.start + rows, x[rows], uniforms[rows], floors[rows], rates[rows])
    return _Pass(totals, [drawn])


def _merge(most: int, first: _Pass, second: _Pass) -> _Pass:
    """Join two passes, keeping the `most` rows of highest priority (Duffield et al. 2007).

    Leverages are too large in directions that the last sample missed, and could draw any number.
    """
    thinning = max(first.thinning, second.thinning)
    merged = _Pass(first.totals.plus(second.totals), first.drawn + second.drawn, thinning)
    if sum(len(drawn.x) for drawn in merged.drawn) > 2 * most:
        sample = merged.sample()
        priorities = np.sort(sample.rates / sample.uniforms)
        if len(priorities) > most:
            thinning = max(thinning, float(priorities[-most - 1]))
        merged = _Pass(merged.totals, [sample], thinning)
        merged = merged._replace(drawn=[merged.sample()])
    return merged


class _Point(NamedTuple):
    unknowns: Array
    value: float
    totals: Totals | None


def _find_mode(
    terms_at: Callable[[Array], Terms], weights: Array, prior: AnchorPrior, start: Array
) -> _Point:
    """Return the posterior mode of the weighted sample, over coefficients and cutpoints."""

    def point(unknowns: Array) -> _Point:
        if np.any(np.diff(unknowns[prior.p :], prepend=0.0) <= 0):
            return _Point(unknowns, -np.inf, None)
        totals, shift = terms_at(unknowns).totals(weights, with_gram=False), unknowns - prior.mean
        return _Point(unknowns, totals.log_likelihood - shift @ prior.precision @ shift / 2, totals)

    def direction(here: _Point) -> tuple[Callable[[float], _Point], float]:
        assert here.totals is not None
        gradient = here.totals.score - prior.precision @ (here.unknowns - prior.mean)
        factor = inverse_root(here.totals.information + prior.precision)[0]
        step = factor.T @ (factor @ gradient)
        return lambda length: point(here.unknowns + length * step), float(gradient @ step) / 2

    return newton(point(start), direction, 1e-4, 100).point


class AnchorPrior(NamedTuple):
    """A Gaussian prior of all the unknowns, which is near enough to the model's for an anchor."""

    mean: Array
    precision: Array
    p: int

    @classmethod
    def of(cls, problem: Problem) -> AnchorPrior:
        variance = problem.prior.variance if problem.slab is None else problem.slab.variances
        gaussian = GaussianPrior(problem.prior.mean, np.nan_to_num(variance, nan=_UNLEARNT))
        p, cuts = len(gaussian.mean), len(problem.likelihood.cuts) - 1
        precision = np.pad(gaussian.inverse()[0], (0, cuts))
        later = np.eye(p + cuts)[p:]
        later[:, 0] = -1  # a cutpoint is its offset less the intercept, and has the same prior
        return cls(
            np.pad(gaussian.mean, (0, cuts)), precision + later.T @ later * precision[0, 0], p
        )


class Coreset(NamedTuple):
    """A problem in memory that stands for a larger one."""

    problem: Problem
    passes: int
    error: float  # how far the totals that it misses would move a 95% bound, in sds
    settled: bool  # whether the anchor had stopped moving


def make_coreset(problem: Problem) -> Coreset:
    """Return the coreset of a problem without group terms. It takes a few passes of O(np²)."""
    (n, p), prior, cells = problem.design.shape, AnchorPrior.of(problem), Cells.of(problem)
    size = coreset_size(p)
    require_memory(
        12.0 * size * len(prior.mean), f"A sample of {size:,} of the {n:,} rows", "Use fewer terms."
    )
    observed = np.maximum(np.bincount(cells.categories, cells.counts), 1e-300)
    # Half of the floor is in proportion to the counts, and half is the same for each category.
    floors = size / 2 * (1 / observed.sum() + 1 / (len(observed) * observed))
    cuts = ndtri(np.clip(np.cumsum(observed)[:-1] / observed.sum(), 1e-15, 1 - 1e-15))
    anchor, metric, whole_gram = np.r_[prior.mean[:p], cuts[1:] - cuts[0]], None, np.zeros(())
    for passes in range(1, _MOST_PASSES + 1):  # noqa: B007
        visit = partial(
            _visit, anchor, metric, floors if metric is None else floors / 2, size / 2 / p
        )
        result = problem.design.reduce(ROWS, visit, partial(_merge, 2 * size), cells)
        sample, whole_gram = result.sample(), whole_gram + result.totals.gram
        rows, totals = sample.positions, result.totals._replace(gram=whole_gram)
        rates = np.maximum(sample.floors, sample.rates / result.thinning)
        weights = (1.0 if cells.counts is None else cells.counts[rows]) / np.minimum(rates, 1.0)
        terms_at = partial(Terms.at, sample.x, cells.categories[rows], problem.offset[rows])
        error = np.inf
        if metric is not None:
            terms, metric = terms_at(anchor), Metric.of(totals, prior.precision)
            weights = calibrate(terms, weights, rates < _FIXED, totals, metric)
            error = mismatch(terms.totals(weights), totals, prior.precision)
        mode = _find_mode(terms_at, weights, prior, anchor)
        assert mode.totals is not None
        move, anchor = mode.unknowns - anchor, mode.unknowns
        curvature = mode.totals.information + prior.precision
        last, metric = metric, Metric.of(mode.totals._replace(gram=whole_gram), prior.precision)
        settled = last is not None and move @ curvature @ move < _SETTLED**2
        if last is not None and settled:
            ratios = np.linalg.eigvalsh(last.information @ curvature @ last.information.T)
            settled = np.abs(np.log(ratios)).max() < _STEADY
        if settled:
            break
    likelihood = likelihood_at(cells.categories[rows], problem.likelihood.cuts[1:], weights)
    small = replace(
        problem,
        design=Dense(np.asfortranarray(sample.x)),
        likelihood=likelihood,
        offset=problem.offset[rows],
        owners=None,
    )
    return Coreset(small, passes, error, bool(settled))
