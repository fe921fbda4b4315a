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

from ..design.base import Combinations
from ..errors import ApproximationWarning
from ..inference.auditing import audited_columns, fractional_error
from ..inference.distributions import Normals
from ..inference.ep.sites import Sites, Sweep, iterate
from ..inference.ep.skew.marginals import STRONG, TOLERATED, Skew, too_skewed
from ..inference.ep.skew.shapes import Shaped, of_skewness
from ..inference.posterior import GaussianPosterior, Posterior
from ..inference.problem import Problem
from ..inference.solver import Audit, Diagnostics, Findings
from ..linalg.core import Core
from ..utils.notes import Note
from ..utils.types import Array
from .remedies import STANDARDIZED

of_fractions = fractional_error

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
_COLLAPSED = 0.5  # a mean leverage above which each row sets its own linear predictor, and MF fails
# EP's errors in many sparse levels add up in what they share, such as the intercept. From this
# many strongly skewed coefficients on, up to this share of the correction of a mean is lacking.
_MANY, _UNMOVED = 50, 0.45


def _audited(problem: Problem) -> tuple[Array, Combinations, Combinations]:
    """The audited columns, and their coefficients: standardized, and in data units."""
    columns = audited_columns(problem.labels.orders)
    standardized = Combinations.selecting(columns, problem.design.shape[1])
    return columns, standardized, Combinations(problem.labels.transform[columns])


def _written(bounds: Array, sd: float) -> str:
    """An interval as text, rounded to about a tenth of an sd."""
    digits = 1 - int(np.floor(np.log10(sd)))
    if not -4 <= digits <= 6:
        return "[{:.3g}, {:.3g}]".format(*bounds)
    return "[{:.{n}f}, {:.{n}f}]".format(*bounds.round(digits) + 0.0, n=max(digits, 0))


class _WorstInterval(NamedTuple):
    """The coefficient whose 95% interval is furthest from the reference's."""

    position: int  # in its table
    fitted: Array
    exact: Array
    sd: float  # the reference's

    @property
    def error(self) -> float:
        return float(np.abs(self.fitted - self.exact).max() / self.sd)

    def described(self, term: str) -> str:
        """The end of a sentence that says that intervals are off, and a sentence on this one."""
        return (
            f"by up to {self.error:.2f} standard deviations. For {term} it gives "
            f"{_written(self.fitted, self.sd)}, where the exact posterior has about "
            f"{_written(self.exact, self.sd)}."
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
        columns, standardized, shown = _audited(problem)
        exact, fitted = (v.variance(standardized) for v in (self.response, self.posterior))
        ratios, skew = np.sqrt(fitted / exact), self._skew(standardized, exact)
        # A coefficient that is only rescaled is as far off on one scale as on the other.
        mixed = np.flatnonzero(np.diff(shown.matrix.indptr) > 1)
        both = Combinations(sparse.vstack([shown.matrix, standardized.matrix[mixed]], format="csr"))
        tables = np.tile(np.arange(len(columns)), (2, 1))
        tables[1, mixed] = len(columns) + np.arange(len(mixed))
        worst, worst_standardized = self._worst(both, tables, skew)
        narrowest, term, standardized_term = problem.labels.names_of(
            columns[[ratios.argmin(), worst.position, worst_standardized.position]]
        )
        diagnostics: Diagnostics = {
            "sd_ratio": float(min(ratios.min(), 1.0)),
            "sd_ratio_term": narrowest,
            "bound_error": worst.error,
            "bound_error_term": term,
            "standardized_bound_error": worst_standardized.error,
            "standardized_bound_error_term": standardized_term,
        }
        subject, notes = f"{self.name}'s 95% intervals are off", []
        if self._collapsed():
            message = (
                "With this many coefficients for so few rows, MF shrinks the means toward zero and "
                "the predictions toward one half."
            )
            notes.append(Note("variational-error", message, ApproximationWarning))
        elif worst.error > TOLERATED:
            message = f"{subject} for this model, {worst.described(term)}"
            notes.append(Note("variational-error", message, ApproximationWarning))
        elif worst_standardized.error > TOLERATED:
            how_far = worst_standardized.described(standardized_term)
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
        return GaussianPosterior(self._reference.core, self._reference.reaction.state)

    @cached_property
    def _reference(self) -> Sweep:
        """EP, roughly converged from the sites that this fit implies."""
        space, core, pull = self.posterior.space, self.response, self.pull
        precision = core.weighted(np.ones(len(pull))) / space.likelihood.each_count()
        sites = Sites(precision, pull + precision * space.predictor(self.posterior.state))
        most = int(np.clip(_SWEPT_ROWS // len(pull), *_SWEEPS))
        return iterate(space, sites, _SETTLED, most, core=core).sweep

    def _skew(self, standardized: Combinations, exact_variances: Array) -> Skew | None:
        """The reference's corrections for skewness; None where linear response is as good."""
        space = self.posterior.space
        if not space.wide:
            inflation = np.max(exact_variances / space.unit.variance(standardized))
            if space.rank * inflation * space.unit.leverage.max() < _LINEAR:
                return None
        return Skew(self._reference.core, self._reference.reaction)

    def _worst(
        self, coefficients: Combinations, tables: Array, skew: Skew | None
    ) -> list[_WorstInterval]:
        """The worst interval of each table, which is a row of positions in `coefficients`.

        All are compared as normals first, and those that look worst are then worked out in full.
        """
        means, close = coefficients.matvec(self.posterior.mean), np.arange(coefficients.shape[0])
        fitted = Normals(means, np.sqrt(self.posterior.variance(coefficients))).ppf(_TAILS)
        if skew is None:
            sds = np.sqrt(self.response.variance(coefficients))
            exact = Normals(means, sds).ppf(_TAILS)
        else:
            means = coefficients.matvec(self._gaussian.mean)
            sds, skewness = (
                np.sqrt(self._gaussian.variance(coefficients)),
                skew.skewness(coefficients),
            )
            exact = Shaped(means, sds, of_skewness(skewness.net)).ppf(_TAILS)
            errors = np.abs(fitted - exact).max(axis=1) / sds
            order = np.argsort(-errors[tables], kind="stable")[:, :_CLOSELY]
            close = np.unique(np.take_along_axis(tables, order, axis=1))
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
        positions = errors[tables].argmax(axis=1)
        return [
            _WorstInterval(int(position), fitted[k], exact[k], float(sds[k]))
            for position, k in zip(positions, tables[[0, 1], positions], strict=True)
        ]


@dataclass(frozen=True)
class SkewnessAudit(Audit):
    """How skewed EP's coefficients are, and whether its corrections will make up for that."""

    skew: Skew
    posterior: Posterior

    def __call__(self, problem: Problem) -> Findings:
        columns, standardized, shown = _audited(problem)
        sizes, notes = np.abs(self.skew.skewness(standardized).net), []
        skewness, gaussian = self.skew.skewness(shown), self.posterior.uncorrected
        doubt = self.skew.doubt(shown, skewness)
        if np.count_nonzero(skewness.gross > STRONG) >= _MANY:
            moved = np.abs(shown.matvec(self.posterior.mean - gaussian.mean))
            doubt = np.maximum(doubt, _UNMOVED * moved / np.sqrt(gaussian.variance(shown)))
        most_skewed, most_doubtful = problem.labels.names_of(
            columns[[sizes.argmax(), doubt.argmax()]]
        )
        if doubt.max() > TOLERATED:
            notes.append(Note("strong-skewness", too_skewed(most_doubtful), ApproximationWarning))
        diagnostics: Diagnostics = {
            "skewness": float(sizes.max()),
            "skewness_term": most_skewed,
            "skew_corrected": not notes,
        }
        notes += fractional_error(problem, self.skew, columns, standardized)
        return Findings(diagnostics, tuple(notes))
