"""Effective doses: the value x of a variable at which the average probability P(x) is p.

For a straight line on the probit scale, x = (Φ⁻¹(p) − α)/β (Finney, Probit Analysis). To allow any
transform and any other term, Φ⁻¹(P(x)) is evaluated on a grid of x at each draw, and inverted by
interpolation. A coarse grid, which reaches far beyond the data, finds the doses. Finer ones at
their quantiles follow until they stop moving.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy.special import ndtr, ndtri

from ..data.columns import Column
from ..errors import DataError, DataWarning, OptionError
from ..results.fit import Fit
from ..results.targets import Groups
from ..utils.arguments import require_number
from ..utils.notes import Note, collecting, give
from ..utils.phrases import listing
from ..utils.types import Array, Numbers, Seed
from .averages import prepared
from .axes import Axis, Grid, label_axis, read_grid, require_few, table_index
from .counterfactuals import Setting, is_step
from .estimation import Estimates, Request, estimate, make_request
from .measures import SMALLEST
from .parameters import Parameters
from .populations import choose_population
from .subsampling import Estimand, Job
from .tables import Averaged, Recipe, Scale
from .variables import Scenarios, Variable

# The coarse grid, in units of the data's range: enough inside to follow a spline's bends, and far
# enough outside that only a slope of almost exactly zero misses its dose.
_INSIDE, _BEYOND = np.linspace(0, 1, 17), np.array([0.25, 1, 4, 16, 256, 4096])
_LARGEST_LOG = 100.0  # of a dose, so that its cube is finite
_COARSE = 10.0  # the `precision` of that grid, which has only to bracket the doses
_QUANTILES = ndtr(np.linspace(-3, 3, 9))  # of the doses, at which a finer grid has its points
_SETTLED, _MOST_GRIDS = 0.02, 5  # the typical move between grids, in interquartile ranges
_DOUBT = 0.025  # a share of the draws that reaches a 95% bound


class _DoseScale(NamedTuple):
    """The scale t on which doses are interpolated: that on which the model is likely straight."""

    kind: str  # "linear", "log", or "arcsinh" for a logged variable that can be zero
    unit: float
    extremes: tuple[float, float]  # of the doses in the data

    @property
    def span(self) -> Array:
        """The extremes, on this scale."""
        forward = {"linear": np.positive, "log": np.log, "arcsinh": np.arcsinh}[self.kind]
        return forward(np.array(self.extremes) / self.unit)

    def back(self, t: Array) -> Array:
        """Return the doses at points t. Rounding takes none outside a spline's range."""
        x = self.unit * {"linear": np.positive, "log": np.exp, "arcsinh": np.sinh}[self.kind](t)
        return np.where(t == np.clip(t, *self.span), np.clip(x, *self.extremes), x)


def _dose_scale(variable: Variable) -> _DoseScale:
    if not variable.is_logged:
        return _DoseScale("linear", 1.0, variable.span)
    values, kind = variable.outline.values, "log" if variable.span[0] > 0 else "arcsinh"
    return _DoseScale(kind, values[values > 0].min(), variable.span)


def _probits(cuts: slice, tails: Array, _: Parameters) -> Array:
    """Return Φ⁻¹ of the probability above some cutpoints, from the tail that keeps its digits."""
    above, below = (part[cuts] for part in np.split(np.maximum(tails[0], SMALLEST), 2))
    return np.where(above < below, 1, -1) * ndtri(np.minimum(above, below))


class _Curve(NamedTuple):
    """Φ⁻¹(P) − Φ⁻¹(p) for one row of the table: at rising points t, and at each draw."""

    t: Array
    z: Array  # (points, draws)

    def refined(self, finer: _Curve) -> _Curve:
        """Replace the points that lie within the range of a finer curve by its own."""
        left, right = self.t < finer.t[0], self.t > finer.t[-1]
        return _Curve(
            *(np.concatenate([a[left], b, a[right]]) for a, b in zip(self, finer, strict=True))
        )

    def crossings(self) -> tuple[Array, Array]:
        """Return where each segment meets zero, or NaN, and whether it rises there."""
        before, after = self.z[:-1], self.z[1:]
        crosses = (before < 0) != (after < 0)
        share = np.divide(before, before - after, out=np.full_like(before, np.nan), where=crosses)
        return self.t[:-1, None] + share * np.diff(self.t)[:, None], after > before


class _Solution(NamedTuple):
    """The doses of one row of the table, on the scale t, and the reasons to doubt them."""

    t: Array  # where a draw's curve never meets p: ±∞, or NaN if it is no nearer at either end
    opposed: float  # the share of draws whose curve runs the other way
    several: bool  # whether the median curve meets p more than once within the data


def _solve(curve: _Curve, span: Array) -> _Solution:
    """Find each draw's crossing that is most like the median curve's first within the data."""
    median = _Curve(curve.t, np.median(curve.z, axis=1, keepdims=True))
    places, rises = (part[:, 0] for part in median.crossings())
    outside = np.nan_to_num(np.abs(places - np.clip(places, *span)), nan=np.inf)
    first, last = np.searchsorted(curve.t, span).clip(max=len(curve.t) - 1)
    trends = np.sign(curve.z[last] - curve.z[first])
    reference, rising = places[outside.argmin()], rises[outside.argmin()]
    beyond = np.inf
    if np.isnan(reference):
        reference, rising = span.mean(), trends.mean() >= 0
        if 0 < np.abs(median.z).argmin() < len(curve.t) - 1:  # it turns back short of p
            beyond = np.nan
    places, rises = curve.crossings()
    distance = np.abs(places - reference) + 2 * np.ptp(curve.t) * (rises != rising)
    chosen = np.nan_to_num(distance, nan=np.inf).argmin(axis=0), np.arange(curve.z.shape[1])
    met = np.isfinite(places[chosen])
    t = np.where(met, places[chosen], np.where((curve.z[first] < 0) == rising, beyond, -beyond))
    opposed = np.mean(np.where(met, rises[chosen] != rising, trends == 0))
    return _Solution(t, float(opposed), bool(np.sum(outside == 0) > 1))


def _is_settled(t: Array, before: Array) -> bool:
    finite = np.isfinite(t) & np.isfinite(before)
    if not finite.any():
        return True
    spread = np.ptp(np.quantile(t[finite], [0.25, 0.75]))
    return bool(np.quantile(np.abs(t[finite] - before[finite]), 0.99) <= _SETTLED * spread)


@dataclass(frozen=True, eq=False)
class _Doses:
    """The rows of a table of doses: one for each point of `at=`, each p and each cutpoint."""

    fit: Fit
    variable: Variable
    grid: Axis
    probabilities: list[float]

    def _setting(self, point: Mapping[str, Column], x: float) -> Setting:
        return Setting({**point, self.variable.name: Column("number", np.array([x]))})

    def _is_defined(self, x: float) -> bool:
        """Whether the model can be evaluated at a dose, as log(x) cannot at −1."""
        table = self.fit.training.outline.take(slice(1))
        with collecting(DataWarning) as notes, np.errstate(all="ignore"):
            try:
                for factor in self.variable.factors:
                    self._setting({}, x).factor(factor, table)
            except DataError:
                return False
        return not notes

    def _evaluate(
        self, request: Request, wanted: Sequence[tuple[Mapping[str, Column], Array, slice]]
    ) -> tuple[list[Array], Estimates]:
        """Return Φ⁻¹(P) as (doses, cutpoints, draws), for each point, its doses and cutpoints."""
        estimands, shapes, done = [], [], 0
        for point, doses, cuts in wanted:
            shapes.append((len(doses), cuts.stop - cuts.start))
            for x in doses:
                rows = done + np.arange(shapes[-1][1])
                estimands.append(Estimand([self._setting(point, x)], partial(_probits, cuts), rows))
                done += len(rows)
        middle = self._setting(self.grid.items[0], self.variable.outline.values.mean())
        job = Job(prepared(request.population, middle), estimands, below=True)
        estimates = estimate(self.fit, [job], request)
        parts = np.split(estimates.values, np.cumsum([a * b for a, b in shapes])[:-1])
        return [v.reshape(*shape, -1) for v, shape in zip(parts, shapes, strict=True)], estimates

    def _coarse_grid(self, scale: _DoseScale) -> Array:
        """Return points t across the data, and on both sides as far as the model is defined."""
        low, high = scale.span
        t = np.r_[low - (high - low) * _BEYOND, high + (high - low) * _BEYOND]
        if scale.kind == "linear":
            t = np.r_[t, [0.0] * bool(low > 0)]  # where sqrt(x) ends, and 1/x breaks
        else:
            t = t.clip(-_LARGEST_LOG, _LARGEST_LOG)
        below, above = (
            list(takewhile(lambda point: self._is_defined(float(scale.back(point))), side))
            for side in (np.sort(t[t < low])[::-1], t[t > high])
        )
        return np.unique(np.r_[below, np.interp(_INSIDE, [0, 1], [low, high]), above])

    def __call__(self, request: Request) -> Averaged:
        scale, cutpoints = _dose_scale(self.variable), range(self.fit.unknowns.cutpoints)
        t, points = self._coarse_grid(scale), self.grid.items
        wanted = [(point, scale.back(t), slice(0, len(cutpoints))) for point in points]
        coarse, estimates = self._evaluate(replace(request, precision=_COARSE), wanted)
        rows = list(product(range(len(points)), ndtri(self.probabilities), cutpoints))
        curves = [_Curve(t, coarse[k][:, cut] - target) for k, target, cut in rows]
        solutions = [_solve(curve, scale.span) for curve in curves]
        same_draws = replace(request, size=estimates.values.shape[1])
        for _ in range(_MOST_GRIDS):
            grids = [
                np.unique(np.quantile(np.nan_to_num(s.t).clip(t[0], t[-1]), _QUANTILES))
                for s in solutions
            ]
            wanted = [
                (points[k], scale.back(grid), slice(cut, cut + 1))
                for (k, _, cut), grid in zip(rows, grids, strict=True)
            ]
            fine, estimates = self._evaluate(same_draws, wanted)
            for j, (_, target, _) in enumerate(rows):
                curves[j] = curves[j].refined(_Curve(grids[j], fine[j][:, 0] - target))
            before, solutions = solutions, [_solve(curve, scale.span) for curve in curves]
            if all(_is_settled(a.t, b.t) for a, b in zip(solutions, before, strict=True)):
                break
        # A dose that cannot be negative is 0 where the probability is past p at every one.
        least = 0.0 if scale.kind == "log" or t[0] == 0 else -np.inf
        doses = np.maximum(scale.back(np.array([solution.t for solution in solutions])), least)
        outcome, estimates = self.fit.outcome, estimates._replace(values=doses)
        categories = label_axis(outcome.name, outcome.axis[1:])
        index = table_index([self.grid, label_axis("p", self.probabilities), categories])
        kind, recipe = Scale((least, np.inf), median=True), Recipe(self, request)
        notes = _doubts(self.variable.name, index, solutions, scale)
        return Averaged(
            index, estimates, self.fit.posterior, kind, recipe, notes, len(outcome.axis[1:])
        )


def _doubts(
    name: str, index: pd.Index, solutions: list[_Solution], scale: _DoseScale
) -> list[Note]:
    """Return the warnings that are due of some doses, and a note on any beyond the data."""
    opposed = np.array([solution.opposed > _DOUBT for solution in solutions])
    unmet = np.array([np.isfinite(solution.t).mean() < 1 - _DOUBT for solution in solutions])
    doubts = {
        "dose-slope-sign": (
            opposed,
            f"The sign of the slope in {name} is in doubt, so the data do not bound the dose: it "
            "may lie far outside its interval. Report the curve, with plot_effect().",
        ),
        "dose-not-reached": (
            unmet & ~opposed,
            f"In over {_DOUBT:.1%} of draws, no value of {name} that the model covers gives the "
            "probability p, so the dose has no bound on that side.",
        ),
        "dose-not-unique": (
            np.array([solution.several for solution in solutions]),
            f"The probability passes p more than once within the range of {name}. The dose is the "
            "lowest such value; see the curve with plot_effect().",
        ),
    }
    notes = []
    for code, (rows, message) in doubts.items():
        if rows.any():
            which = f" This is so for {listing(index[rows].tolist(), 3)}." * (len(index) > 1)
            notes.append(Note(code, message + which, DataWarning))
    (low, high), (least, greatest) = scale.span, scale.extremes
    if any(max(np.mean(s.t < low), np.mean(s.t > high)) > 0.5 for s in solutions):
        message = f"A dose outside the data's {least:.4g} to {greatest:.4g} is an extrapolation."
        notes.append(Note("dose-extrapolated", message))
    return notes


def effective_doses(
    fit: Fit, name: str, p: Numbers, at: Grid, groups: Groups, size: int | None, seed: Seed
) -> Averaged:
    """Compute what `effective_dose` reports, and give the warnings that are due."""
    scenarios = Scenarios(fit.training)
    variable, grid = scenarios.variable(name), read_grid(scenarios, at, groups)
    continuous = variable.outline.numeric and not all(map(is_step, variable.factors))
    if not continuous or variable.span[0] == variable.span[1] or scenarios.is_flat(variable):
        raise OptionError(
            "effective_dose needs a number that has a coefficient and acts smoothly, not in steps, "
            f"which {variable.name!r} is not. To compare its values, use avg_predictions(at=...)."
        )
    if variable.name in grid.names:
        raise OptionError(f"{variable.name!r} is the dose that is sought, so at= cannot hold it.")
    probabilities = list(p) if is_list_like(p) else [p]
    for probability in probabilities or [p]:
        require_number("p", probability, 0, 1)
    require_few(len(grid.keys) * len(probabilities))
    request = make_request(choose_population(fit, scenarios, groups), size, seed)
    table = _Doses(fit, variable, grid, [float(p) for p in probabilities])(request)
    give(table.notes)
    return table
