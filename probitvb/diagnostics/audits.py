"""How far an approximation is from the exact posterior, estimated from the fit itself.

The response of a variational fit's means to a small tilt of the posterior estimates the exact
covariance (Giordano, Broderick and Jordan 2015). For PFM and MF it is the core at the Newton
weights. A few sweeps of EP from there find how far the means are off, and the skewness. The error
of a fit is the largest distance of a 95% bound from that reference, in the reference's sds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..design.base import Combinations, Design
from ..errors import ApproximationWarning
from ..inference.auditing import audited_columns, fractional_error
from ..inference.distributions import Normals
from ..inference.ep.sites import Sites, Sweep, iterate
from ..inference.ep.skew.marginals import STRONG, TOLERATED, Skew, too_skewed
from ..inference.ep.skew.posterior import MANY_SKEWED
from ..inference.ep.skew.shapes import Shaped, of_skewness
from ..inference.posterior import GaussianPosterior, Posterior
from ..inference.problem import Problem
from ..inference.solver import Audit, Diagnostics, Findings
from ..linalg.core import Core, Space
from ..utils.notes import Note
from ..utils.types import Array, Selection
from .remedies import STANDARDIZED

_TAILS = np.array([[0.025, 0.975]])
_SETTLED = 0.05  # EP serves as the reference once a sweep moves no row by this many sds
# Its sweeps are limited to this many rows in all, within these bounds. Only a large level without
# events needs so many, and the profiled marginal that such a level gets runs sweeps of its own.
_SWEPT_ROWS, _SWEEPS = 2_000_000, (6, 30)
# The mode is off the mean by about half the root of p × a row's variance, in sds, or less. Below
# this product, which takes tens of thousands of rows, linear response needs no sweep.
_LINEAR = 0.05
_WORTH_A_LOOK = 0.1  # in sds: a fit that is this near even as a normal needs no exact quantiles
_CLOSELY = 8  # the coefficients that look worst, whose own skewness is then worked out in full
# Where not every column is audited, at most so many of the coefficients that combine several
# standardized ones are, since each reads all their columns. The intercept is the first.
_MOST_COMBINED = 16
_COLLAPSED = 0.5  # a mean leverage above which each row sets its own linear predictor, and MF fails
# With `MANY_SKEWED` coefficients and too many for draws to give the moments, up to this share of
# the correction of a mean is lacking.
_UNMOVED = 0.45


class _Projected(Combinations):
    """Linear combinations that remember their product with a wide design.

    Every variance and skewness in an audit starts from that product, which is most of their cost.
    """

    def __init__(self, matrix: sparse.csr_matrix, space: Space, projection: Array) -> None:
        super().__init__(matrix)
        self._space, self._projection = space, projection

    @classmethod
    def of(cls, matrix: sparse.csr_matrix, space: Space) -> Combinations:
        plain = Combinations(matrix)
        if not space.wide:
            return plain
        design, variances = space.design, space.prior.variance
        projection = np.empty((matrix.shape[0], design.shape[0]))
        # The intercept in data units uses every column, which one product reads the quickest.
        full = np.diff(matrix.indptr) > matrix.shape[1] // 2
        for row in np.flatnonzero(full):
            projection[row] = design.matvec(matrix[row].toarray()[0] * variances)
        projection[~full] = plain.take(~full).cross(design, variances)
        return cls(matrix, space, projection)

    def take(self, rows: Selection) -> Combinations:
        return _Projected(self.matrix[rows], self._space, self._projection[rows])

    def cross(self, training: Design, s: Array) -> Array:
        known = training is self._space.design and s is self._space.prior.variance
        return self._projection if known else super().cross(training, s)


class _Audited(NamedTuple):
    """The coefficients to audit: the standardized ones, then any that differ in data units."""

    coefficients: Combinations
    columns: Array  # the column of each
    standardized: Array  # the positions of those in the standardized table
    shown: Array  # the positions of those in the table in data units

    @classmethod
    def of(cls, problem: Problem, space: Space) -> _Audited:
        columns, p = audited_columns(problem.labels.orders), problem.design.shape[1]
        transform, standardized = problem.labels.transform, np.arange(len(columns))
        # A coefficient that is only rescaled is as far off on one scale as on the other.
        mixed = np.diff(transform.indptr)[columns] > 1
        combined = columns[mixed]
        if len(columns) < p:
            combined = combined[:: len(combined) // _MOST_COMBINED + 1]
        blocks = [Combinations.selecting(columns, p).matrix, transform[combined]]
        coefficients = _Projected.of(sparse.vstack(blocks, format="csr"), space)
        shown = np.append(standardized[~mixed], len(columns) + np.arange(len(combined)))
        return cls(coefficients, np.append(columns, combined), standardized, shown)


def _written(bounds: Array, sd: float) -> str:
    """An interval as text, rounded to about a tenth of an sd."""
    digits = 1 - int(np.floor(np.log10(sd)))
    if not -4 <= digits <= 6:
        return "[{:.3g}, {:.3g}]".format(*bounds)
    return "[{:.{n}f}, {:.{n}f}]".format(*bounds.round(digits) + 0.0, n=max(digits, 0))


class _Intervals(NamedTuple):
    """The fit's 95% intervals beside the reference's, each (coefficients, 2)."""

    fitted: Array
    exact: Array
    sds: Array  # the reference's
    errors: Array  # in those sds; −1 for an interval that was not worked out in full

    def worst(self, table: Array) -> int:
        """The position of the worst among those of one table."""
        return int(table[self.errors[table].argmax()])

    def described(self, k: int, term: str, unit: float = 1.0) -> str:
        """The end of a sentence that says that intervals are off, and a sentence on this one.

        `unit` is the factor that takes this coefficient to the scale of the table that is meant.
        """
        both = np.sort(unit * np.array([self.fitted[k], self.exact[k]]))
        fitted, exact = (_written(bounds, abs(unit) * self.sds[k]) for bounds in both)
        return (
            f"by up to {self.errors[k]:.2f} standard deviations. For {term} it gives {fitted}, "
            f"where the exact posterior has about {exact}."
        )


@dataclass(frozen=True)
class VariationalAudit(Audit):
    """The error of PFM or MF, in the table in data units and in the standardized one."""

    name: str
    posterior: GaussianPosterior
    response: Core  # as in `LinearResponse`, and so is `pull`
    pull: Array
    collapses: bool = False  # whether its means fail where each row sets its own linear predictor

    def __call__(self, problem: Problem) -> Findings:
        audited = _Audited.of(problem, self.posterior.space)
        coefficients, columns, standardized, shown = audited
        exact, fitted = (v.variance(coefficients) for v in (self.response, self.posterior))
        ratios, skew = np.sqrt(fitted / exact)[standardized], self._skew(audited, exact)
        intervals = self._compare(audited, fitted, exact, skew)
        worst, worst_standardized = intervals.worst(shown), intervals.worst(standardized)
        narrowest, term, standardized_term = problem.labels.names_of(
            columns[[int(ratios.argmin()), worst, worst_standardized]]
        )
        diagnostics: Diagnostics = {
            "sd_ratio": float(min(ratios.min(), 1.0)),
            "sd_ratio_term": narrowest,
            "bound_error": float(intervals.errors[worst]),
            "bound_error_term": term,
            "standardized_bound_error": float(intervals.errors[worst_standardized]),
            "standardized_bound_error_term": standardized_term,
        }
        subject, notes = f"{self.name}'s 95% intervals are off", []
        if self._collapsed():
            message = (
                "With this many coefficients for so few rows, MF shrinks the means toward zero and "
                "the predictions toward one half."
            )
            notes.append(Note("variational-error", message, ApproximationWarning))
        elif intervals.errors[worst] > TOLERATED:
            rescaled = worst < len(standardized)  # it was audited as its standardized self
            unit = problem.labels.transform[columns[worst]].sum() if rescaled else 1.0
            message = f"{subject} for this model, {intervals.described(worst, term, unit)}"
            notes.append(Note("variational-error", message, ApproximationWarning))
        elif intervals.errors[worst_standardized] > TOLERATED:
            how_far = intervals.described(worst_standardized, standardized_term)
            notes.append(Note(STANDARDIZED, f"{subject} on the standardized scale, {how_far}"))
        return Findings(diagnostics, tuple(notes))

    def stand_in(self) -> Posterior:
        return self._gaussian

    def _collapsed(self) -> bool:
        """Whether this is MF on a wide model, where its means fail although its sds pass."""
        space = self.posterior.space
        wide = self.collapses and space.wide
        return wide and bool(np.mean(space.unit.leverage) > _COLLAPSED)

    @cached_property
    def _gaussian(self) -> GaussianPosterior:
        return GaussianPosterior(self._reference.core, self._reference.solved.state)

    @cached_property
    def _reference(self) -> Sweep:
        """EP, roughly converged from the sites that this fit implies."""
        space, core, pull = self.posterior.space, self.response, self.pull
        precision = core.weighted(np.ones(len(pull))) / space.likelihood.each_count()
        sites = Sites(precision, pull + precision * space.predictor(self.posterior.state))
        most = int(np.clip(_SWEPT_ROWS // len(pull), *_SWEEPS))
        return iterate(space, sites, _SETTLED, most, core=core).sweep

    def _skew(self, audited: _Audited, exact_variances: Array) -> Skew | None:
        """The reference's corrections for skewness; None where linear response is as good."""
        space = self.posterior.space
        if not space.wide:
            inflation = np.max(exact_variances / space.unit.variance(audited.coefficients))
            if space.rank * inflation * space.unit.leverage.max() < _LINEAR:
                return None
        return Skew(self._reference.core, self._reference.solved)

    def _compare(
        self, audited: _Audited, variances: Array, responses: Array, skew: Skew | None
    ) -> _Intervals:
        """Compare all intervals as normals, and then in full those that look worst in each table.

        `variances` are the fit's, and `responses` those of linear response.
        """
        coefficients, close = audited.coefficients, np.arange(len(variances))
        means = coefficients.matvec(self.posterior.mean)
        fitted = Normals(means, np.sqrt(variances)).ppf(_TAILS)
        if skew is None:
            sds = np.sqrt(responses)
            exact = Normals(means, sds).ppf(_TAILS)
        else:
            reference, skewness = self._gaussian, skew.skewness(coefficients)
            means = coefficients.matvec(reference.mean)
            unmoved = reference.core is self.response  # its first sweep was its last
            sds = np.sqrt(responses if unmoved else reference.variance(coefficients))
            exact = Shaped(means, sds, of_skewness(skewness.net)).ppf(_TAILS)
            errors = np.abs(fitted - exact).max(axis=1) / sds
            tables = audited.shown, audited.standardized
            close = np.union1d(
                *(t[np.argsort(-errors[t], kind="stable")[:_CLOSELY]] for t in tables)
            )
            if errors.max() > _WORTH_A_LOOK:
                fitted[close] = self.posterior.evaluate(
                    coefficients.take(close), lambda marginals: marginals.ppf(_TAILS)
                )
            if len(k := close[skewness.gross[close] > STRONG]):
                profiles = skew.corrected(coefficients.take(k), skewness.take(k)).profiles
                centres, sds[k] = means[k] + sds[k] * profiles.mean, sds[k] * profiles.sd
                exact[k] = Shaped(centres, sds[k], profiles.shapes).ppf(_TAILS)
        errors = np.full(len(sds), -1.0)
        errors[close] = (np.abs(fitted - exact).max(axis=1) / sds)[close]
        return _Intervals(fitted, exact, sds, errors)


@dataclass(frozen=True)
class SkewnessAudit(Audit):
    """How skewed EP's coefficients are, and whether its corrections will make up for that."""

    skew: Skew
    posterior: Posterior

    def __call__(self, problem: Problem) -> Findings:
        coefficients, columns, standardized, shown = _Audited.of(problem, self.skew.core.space)
        skewness, gaussian = self.skew.skewness(coefficients), self.posterior.uncorrected
        sizes, notes = np.abs(skewness.net[standardized]), []
        printed = coefficients.take(shown)
        doubt = self.skew.doubt(printed, skewness.take(shown))
        many = np.count_nonzero(skewness.gross[shown] > STRONG) >= MANY_SKEWED
        if many and not self.skew.coreset:
            moved = np.abs(printed.matvec(self.posterior.mean - gaussian.mean))
            doubt = np.maximum(doubt, _UNMOVED * moved / np.sqrt(gaussian.variance(printed)))
        most_skewed, most_doubtful = problem.labels.names_of(
            columns[[sizes.argmax(), shown[doubt.argmax()]]]
        )
        if doubt.max() > TOLERATED:
            notes.append(Note("strong-skewness", too_skewed(most_doubtful), ApproximationWarning))
        diagnostics: Diagnostics = {
            "skewness": float(sizes.max()),
            "skewness_term": most_skewed,
            "skew_corrected": not notes,
        }
        notes += fractional_error(problem, self.skew, columns, coefficients)
        return Findings(diagnostics, tuple(notes))
