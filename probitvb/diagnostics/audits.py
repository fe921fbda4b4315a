"""How far an approximation is from the exact posterior, estimated from the fit itself.

The response of a variational fit's means to a small tilt of the posterior estimates the exact
covariance (Giordano, Broderick and Jordan 2015). For PFM and MF it is the core at the Newton
weights. A few sweeps of EP from there find how far the means are off, and the skew.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.base import Combinations
from ..errors import ApproximationWarning
from ..inference.distributions import Normals
from ..inference.ep.sites import Sites, Sweep, iterate
from ..inference.ep.skew.marginals import STRONG, TOLERATED, Skew, too_skewed
from ..inference.ep.skew.shapes import Shaped, of_skewness
from ..inference.posterior import GaussianPosterior, Posterior
from ..inference.problem import Feature, Problem
from ..inference.solver import Audit, Diagnostics, Findings
from ..linalg.core import Core
from ..utils.notes import Note
from ..utils.types import Array

_ALL_UP_TO = 1000  # coefficients; of more, some are audited, and on the standardized scale
_TAILS = np.array([[0.025, 0.975]])
_SETTLED = 0.05  # for EP as a yardstick: its last sweep moves no row by this many sds
# Its sweeps are limited to this many rows in all, within these bounds. Only a large cell without
# events needs so many, and the walk that such a cell gets runs sweeps of its own.
_SWEPT_ROWS, _SWEEPS = 2_000_000, (6, 30)
# The mode is off the mean by about half the root of p × a row's variance, in sds, or less. Below
# this product, which takes tens of thousands of rows, linear response needs no sweep.
_LINEAR = 0.05
# EP's errors in many sparse levels add up in what they share, such as the intercept. Against
# quadrature with 20 to 400 levels, up to this share of the correction of a mean was still lacking.
_MANY, _UNMOVED = 50, 0.45
_WORTH_A_LOOK = 0.1  # in sds: a fit that is this near even as a normal needs no exact quantiles
_CLOSELY = 8  # the coefficients that look worst, whose own skew is then worked out on both sides


def audited_columns(orders: Array) -> Array:
    """All columns of a small model; of a wide one the lowest orders and an even spread."""
    p = len(orders)
    if p <= _ALL_UP_TO:
        return np.arange(p)
    lowest = np.argsort(orders.astype(np.int8), kind="stable")[:160]
    return np.union1d(lowest, np.linspace(0, p - 1, 96).astype(int))


def _audited(problem: Problem) -> tuple[Array, Combinations, Combinations]:
    """Some columns, their standardized coefficients, and those that users are shown."""
    columns, p = audited_columns(problem.labels.orders), problem.design.shape[1]
    chosen = Combinations.selecting(columns, p)
    return columns, chosen, Combinations(problem.labels.transform) if p <= _ALL_UP_TO else chosen


def _normal_bounds(means: Array, sds: Array) -> Array:
    return Normals(means, sds).ppf(_TAILS)


def _interval(bounds: Array, sd: float) -> str:
    """To about a tenth of an sd."""
    digits = 1 - int(np.floor(np.log10(sd)))
    if not -4 <= digits <= 6:
        return "[{:.3g}, {:.3g}]".format(*bounds)
    return "[{:.{n}f}, {:.{n}f}]".format(*bounds.round(digits) + 0.0, n=max(digits, 0))


class _Furthest(NamedTuple):
    """The functional whose 95% interval is furthest off."""

    position: int
    own: Array
    exact: Array
    sd: float  # the exact one

    @property
    def error(self) -> float:
        return float(np.abs(self.own - self.exact).max() / self.sd)


@dataclass(frozen=True)
class VariationalAudit(Audit):
    name: str
    posterior: GaussianPosterior
    linear_response: Core
    pull: Array  # α for one observation of each row, where the posterior's mean is m + S Xᵀα
    collapses: bool = False  # whether its means fail where each row sets its own linear predictor

    def __call__(self, problem: Problem) -> Findings:
        (columns, chosen, shown), space = _audited(problem), self.posterior.space
        response, variances = self.linear_response.variance(chosen), self.posterior.variance(chosen)
        ratios, skew = np.sqrt(variances / response), self._skew(chosen, response)
        if shown is chosen:
            worst, scale = self._worst(chosen, variances, skew), " (standardized)"
        else:
            worst, scale = self._worst(shown, self.posterior.variance(shown), skew), ""
        # A coefficient that is only rescaled is as far off on one scale as on the other.
        others = np.flatnonzero(np.diff(shown.matrix.indptr) > 1)
        if worst.error <= TOLERATED and len(others):
            hidden = self._worst(chosen.take(others), variances[others], skew)
            if hidden.error > TOLERATED:
                worst, scale = hidden._replace(position=others[hidden.position]), " (standardized)"
        narrowest, term = problem.labels.names_of(columns[[int(ratios.argmin()), worst.position]])
        found: Diagnostics = {
            "sd_ratio": float(min(ratios.min(), 1.0)),
            "sd_ratio_term": narrowest,
            "bound_error": worst.error,
            "bound_error_term": term,
        }
        if self.collapses and space.wide and np.mean(space.unit.leverage) > 0.5:
            message = (
                "With this many coefficients for so few rows, MF shrinks the means toward zero and "
                "the predictions toward one half."
            )
        elif worst.error > TOLERATED:
            message = (
                f"{self.name}'s 95% intervals are off for this model, by up to {worst.error:.2f} "
                f"standard deviations. For {term}{scale} it gives "
                f"{_interval(worst.own, worst.sd)}, where the exact posterior has about "
                f"{_interval(worst.exact, worst.sd)}."
            )
        else:
            return Findings(found)
        return Findings(
            found, (Note("variational-error", f'{message} Use method="ep".', ApproximationWarning),)
        )

    def stand_in(self) -> Posterior:
        return self._gaussian

    @cached_property
    def _gaussian(self) -> GaussianPosterior:
        return GaussianPosterior(self._yardstick.core, self._yardstick.reaction.state)

    @cached_property
    def _yardstick(self) -> Sweep:
        """EP, roughly converged from the sites that this fit implies."""
        space = self.posterior.space
        precision = self.linear_response.weighted(np.ones(len(self.pull)))
        precision /= space.likelihood.each_count()
        sites = Sites(precision, self.pull + precision * space.predictor(self.posterior.state))
        most = int(np.clip(_SWEPT_ROWS // len(self.pull), *_SWEEPS))
        return iterate(space, sites, _SETTLED, most, core=self.linear_response).sweep

    def _skew(self, chosen: Combinations, response: Array) -> Skew | None:
        """The yardstick's corrections; None where linear response is as good."""
        space = self.posterior.space
        if not space.wide:
            inflation = np.max(response / space.unit.variance(chosen))
            if space.rank * inflation * space.unit.leverage.max() < _LINEAR:
                return None
        return Skew(self._yardstick.core, self._yardstick.reaction)

    def _worst(self, functionals: Combinations, variances: Array, skew: Skew | None) -> _Furthest:
        """`variances` are the fit's own."""
        means, close = functionals.matvec(self.posterior.mean), np.arange(functionals.shape[0])
        own = _normal_bounds(means, np.sqrt(variances))
        if skew is None:
            sds = np.sqrt(self.linear_response.variance(functionals))
            exact = _normal_bounds(means, sds)
        else:
            gaussian = self._gaussian
            means, sds = functionals.matvec(gaussian.mean), np.sqrt(gaussian.variance(functionals))
            skewness = skew.skewness(functionals)
            exact = Shaped(means, sds, of_skewness(skewness.net)).ppf(_TAILS)
            errors = np.abs(own - exact).max(axis=1) / sds
            close = np.argsort(-errors, kind="stable")[:_CLOSELY]
            if errors.max() > _WORTH_A_LOOK:
                own[close] = self.posterior.evaluate(
                    functionals.take(close), lambda m: m.ppf(_TAILS)
                )
            if len(k := close[skewness.gross[close] > STRONG]):
                found = skew.corrected(functionals.take(k), skewness.take(k)).profiles
                centres, sds[k] = means[k] + sds[k] * found.mean, sds[k] * found.sd
                exact[k] = Shaped(centres, sds[k], found.shapes).ppf(_TAILS)
        worst = int(close[np.argmax((np.abs(own - exact).max(axis=1) / sds)[close])])
        return _Furthest(worst, own[worst], exact[worst], float(sds[worst]))


def of_fractions(
    problem: Problem, skew: Skew, columns: Array, chosen: Combinations
) -> tuple[Note, ...]:
    """A warning if frequencies below 1 lead EP astray on these standardized coefficients."""
    if Feature.FRACTIONS not in problem.features:
        return ()
    errors = skew.error_of_fractions(chosen)
    if errors.max() <= TOLERATED:
        return ()
    name = problem.labels.names_of(columns[[errors.argmax()]])[0]
    message = (
        "EP is rough for rows whose frequency weight is below 1 when the other rows say little "
        f"about them, as here. A 95% bound of {name} may be off by over {TOLERATED} standard "
        'deviations. Use method="exact".'
    )
    return (Note("fractional-error", message, ApproximationWarning),)


@dataclass(frozen=True)
class SkewnessAudit(Audit):
    """How skewed EP's coefficients are, and whether its corrections will make up for that."""

    skew: Skew
    posterior: Posterior

    def __call__(self, problem: Problem) -> Findings:
        columns, chosen, shown = _audited(problem)
        skewness, notes = self.skew.skewness(chosen), []
        sizes = np.abs(skewness.net)
        term = problem.labels.names_of(columns[[sizes.argmax()]])[0]
        if shown is not chosen:
            skewness = self.skew.skewness(shown)
        doubt, gaussian = self.skew.doubt(shown, skewness), self.posterior.uncorrected
        if np.count_nonzero(skewness.gross > STRONG) >= _MANY:
            moved = np.abs(shown.matvec(self.posterior.mean - gaussian.mean))
            doubt = np.maximum(doubt, _UNMOVED * moved / np.sqrt(gaussian.variance(shown)))
        if doubt.max() > TOLERATED:
            name = problem.labels.names_of(columns[[doubt.argmax()]])[0]
            notes.append(Note("strong-skewness", too_skewed(name), ApproximationWarning))
        found: Diagnostics = {
            "skewness": float(sizes.max()),
            "skewness_term": term,
            "skew_corrected": not notes,
        }
        return Findings(found, (*notes, *of_fractions(problem, self.skew, columns, chosen)))
