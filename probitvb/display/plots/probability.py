"""The probability against one variable, with the observed shares beside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...data.columns import Column
from ...design.training import Training
from ...effects.curves import are_anonymous, observed_shares, pooled, probability_curve
from ...effects.variables import Scenarios, Variable
from ...errors import OptionError
from ...formula.expressions import weighted
from ...results.fit import Fit
from ...results.targets import Groups, kept_terms
from ...results.units import cell_counts, weighted_bins
from ...utils.extras import optional
from ...utils.types import Array
from ..wording import outcome_name, percent
from . import canvas
from .canvas import Colour, key, level_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points along a curve: enough for it to look smooth, and fewer where each averages over all rows.
_POINTS, _AVERAGED_POINTS = 60, 25
# Observed shares are in up to 10 bins of 40 observations. But up to 30 doses that each have 8 or
# more, as in a designed experiment, get a point each.
_BINS, _IN_BIN, _DOSES, _AT_DOSE = 10, 40, 30, 8
_RUG = 400  # places along the axis: about one to a pixel
_DASHES, _MARKERS = ["-", "--", ":", "-."], "osD^"


@dataclass(frozen=True)
class _Scale:
    """The x axis of a number: linear, or logarithmic above `knee` and linear from there to 0."""

    name: str = "linear"
    knee: float = 1.0

    @classmethod
    def of(cls, variable: Variable) -> _Scale:
        """Choose a logarithmic axis if the formula logs the variable."""
        values = variable.outline.values
        if not variable.is_logged:
            return cls()
        return cls("log" if values.min() > 0 else "symlog", values[values > 0].min())

    def forward(self, x: Array) -> Array:
        if self.name == "linear":
            return x
        return np.log(np.maximum(x / self.knee, 1)) + np.minimum(x / self.knee, 1)

    def back(self, t: Array) -> Array:
        return t if self.name == "linear" else self.knee * np.where(t < 1, t, np.exp(t - 1))

    def apply(self, ax: Axes, low: float, high: float) -> None:
        """Give the axes this scale, with ticks that read as plain doses, such as 0.5 and 20."""
        if self.name == "linear":
            return
        ticker, decades = optional("matplotlib.ticker", "plot"), np.log10(high / self.knee)
        ax.set_xscale(self.name, **({"linthresh": self.knee, "linscale": 0.4} if low == 0 else {}))
        steps = (1, 2, 5) if decades < 3 else (1,)
        locator = ticker.LogLocator(subs=steps) if decades > 0.8 else ticker.MaxNLocator(6)
        ticks = locator.tick_values(self.knee, high)
        ticks = ticks[(ticks > 0.99 * self.knee) & (ticks < 1.01 * high)].tolist()
        ticks = [0.0] * bool(low == 0) + ticks
        ax.set_xticks(ticks, [f"{tick:,.7g}" for tick in ticks])
        if low == 0:
            ax.set_xlim(-0.25 * self.knee, 1.2 * high)
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _places(variable: Variable, values: Column) -> Array:
    """Return for each cell the position of its value among these, or of the nearest."""
    if variable.states is not None:
        return pd.Index(values.values).get_indexer(variable.column.values)
    return np.searchsorted((values.values[1:] + values.values[:-1]) / 2, variable.column.values)


def _curves(variable: Variable, training: Training) -> Column:
    """Return the values of `by`: its levels, or the observed values nearest to its quartiles."""
    if variable.states is not None:
        return variable.states
    values = variable.column.values
    quartiles = weighted.quantiles(values, training.counts, [0.25, 0.5, 0.75])
    return Column("number", np.unique([values[np.abs(values - q).argmin()] for q in quartiles]))


class _Plot:
    """One variable along the x axis, and a curve or a set of points for each value of another."""

    def __init__(
        self, fit: Fit, variable: str, by: str | None, averaged: bool, groups: Groups
    ) -> None:
        self.fit, self.training, self.scenarios = fit, fit.training, Scenarios(fit.training)
        self.groups, self.along = groups, self.scenarios.require_predictor(variable, groups)
        along = self.along
        self.split = None if by is None else self.scenarios.require_predictor(by, groups)
        if self.split is along:
            raise OptionError(f"by= must be another variable than {variable!r}.")
        spec = self.scenarios.spec
        self.has_others = bool(spec.schema.keys() - spec.groupings - {str(variable), str(by)})
        self.averaged = averaged and self.has_others
        self.scale = _Scale() if along.states is not None else _Scale.of(along)
        self.x = along.states if along.states is not None else self._grid()
        self.by = None if self.split is None else _curves(self.split, self.training)
        self.curves = 1 if self.by is None else len(self.by.values)
        self.colours = canvas.outcome_colours(self.training)

    def _grid(self) -> Column:
        span = self.along.span
        low, high = self.scale.forward(np.array(span))
        steps = np.linspace(low, high, _AVERAGED_POINTS if self.averaged else _POINTS)
        return Column("number", np.clip(self.scale.back(steps), *span))

    def values(self, alpha: float) -> Array:
        """Return the mean and the bounds, as (3, curves, points, categories)."""
        size = len(self.x.values)
        fixed = {self.along.name: self.x.take(np.tile(np.arange(size), self.curves))}
        if self.split is not None and self.by is not None:
            fixed[self.split.name] = self.by.take(np.repeat(np.arange(self.curves), size))
        curves = probability_curve(
            self.fit, self.scenarios, fixed, alpha, self.averaged, self.groups
        )
        return curves.reshape(3, self.curves, size, -1)

    def style(self, curve: int, outcome: int) -> tuple[Colour, str, str]:
        """Return the colour, dashes and marker. Ordered categories take the colours from `by`."""
        if self.fit.outcome.axis:
            return self.colours[outcome], _DASHES[curve % 4], _MARKERS[curve % 4]
        return f"C{curve}", "-", "o"

    def shift(self, curve: int, outcome: int) -> float:
        """Return how far from its level's tick a point is drawn, so that none hides another."""
        count = self.curves * len(self.colours)
        return min(0.2, 0.75 / count) * (outcome * self.curves + curve - (count - 1) / 2)

    def draw_model(self, ax: Axes, values: Array) -> None:
        for curve, outcome in np.ndindex(self.curves, len(self.colours)):
            mean, low, high = values[:, curve, :, outcome]
            colour, dashes, marker = self.style(curve, outcome)
            if self.along.states is None:
                ax.plot(self.x.values, mean, color=colour, linestyle=dashes)
                ax.fill_between(self.x.values, low, high, color=colour, alpha=0.16, linewidth=0)
            else:
                at = np.arange(len(mean)) + self.shift(curve, outcome)
                ax.plot(at, mean, marker, color=colour, markersize=6 if len(at) < 30 else 2)
                ax.vlines(at, low, high, color=colour)

    def _binned(self, cells: Array, anonymous: bool) -> tuple[Array, Array]:
        """Return the bin of each of these cells, and each bin's place along the axis."""
        if self.along.states is not None:
            places, bins = np.unique(_places(self.along, self.x)[cells], return_inverse=True)
            return bins, places
        counts = cell_counts(self.training)[cells]
        t = self.scale.forward(self.along.column.values[cells])
        count = len(np.unique(t))
        if count > np.clip(counts.sum() / _AT_DOSE, _BINS, _DOSES):
            count = int(np.clip(counts.sum() // _IN_BIN, 3, _BINS))
        bins = weighted_bins(t, counts, count)
        bins = pooled(self.training, cells, bins) if anonymous else bins
        return bins, self.scale.back(np.bincount(bins, counts * t) / np.bincount(bins, counts))

    def draw_shares(self, ax: Axes, anonymous: bool) -> Array:
        """Draw the observed shares as hollow markers that grow with their counts; return them."""
        owners = np.zeros(len(self.training.response.y))
        if self.split is not None and self.by is not None:
            owners = _places(self.split, self.by)
        series = []
        for curve in np.unique(owners).astype(int):
            cells = np.flatnonzero(owners == curve)
            bins, at = self._binned(cells, anonymous)
            kept = are_anonymous(self.training, cells, bins) | (not anonymous)
            totals, shares = observed_shares(self.training, cells, bins)
            series.append((curve, at[kept], totals[kept], shares[kept]))
        largest = max(totals.max(initial=1e-300) for _, _, totals, _ in series)
        for curve, at, totals, shares in series:
            for outcome, share in enumerate(shares.T):
                colour, _, marker = self.style(curve, outcome)
                discrete = self.along.states is not None
                x = at + self.shift(curve, outcome) if discrete else at
                areas = (60 + 50 * discrete) * (0.25 + 0.75 * totals / largest)
                ax.scatter(x, share, areas, marker=marker, facecolors="none", edgecolors=[colour])
        return np.vstack([shares for *_, shares in series])

    def draw_rug(self, ax: Axes) -> None:
        """Draw a tick where there are data, darker where they weigh more."""
        values = self.along.column.values
        t = self.scale.forward(values)
        places = ((t - t.min()) / (np.ptp(t) or 1) * _RUG).astype(np.intp)
        _, first, which = np.unique(places, return_index=True, return_inverse=True)
        mass = np.bincount(which, cell_counts(self.training))
        colours = np.zeros((len(mass), 4))
        colours[:, 3] = 0.15 + 0.65 * np.sqrt(mass / mass.max())
        place = {"transform": ax.get_xaxis_transform(), "linewidth": 1, "label": "_rug"}
        ax.vlines(values[first], 0, 0.025, colours, **place)

    def draw_legend(self, ax: Axes, observed: bool) -> None:
        ordered, curved = bool(self.fit.outcome.axis), self.along.states is None

        def look(curve: int) -> dict[str, object]:
            _, dashes, marker = self.style(curve, 0)
            return {"linestyle": dashes} if curved else {"linestyle": "", "marker": marker}

        keys = canvas.category_keys(self.training, **look(0)) if ordered else []
        title = outcome_name(self.training) if ordered else ""
        if self.split is not None and self.by is not None:
            title = title or self.split.name
            prefix = f"{level_text(self.split.name, 16)} = " * ordered
            for k in range(self.curves):
                colour = "0.3" if ordered else f"C{k}"
                style = look(k)
                if ordered and curved and observed:
                    style |= {"marker": self.style(k, 0)[2], "markerfacecolor": "none"}
                keys.append(key(prefix + level_text(self.by.cell(k)), color=colour, **style))
        if observed:
            hollow = {"linestyle": "", "marker": "o", "markerfacecolor": "none", "color": "0.3"}
            keys += [key("model", color="C0", **look(0))] * (not keys)
            keys.append(
                key("observed" + (", unadjusted" if self.has_others else " share"), **hollow)
            )
        if keys:
            canvas.legend(ax, keys, title, beside=ordered or not curved or len(keys) > 5)


def _group_title(fit: Fit, groups: Groups) -> str:
    """Say which groups a plot's probabilities are for."""
    terms, kept = fit.training.spec.groups, kept_terms(fit.training.spec, groups)
    if len(kept) == len(terms):
        return "In the fitted groups"
    if kept:
        factors = ", ".join(dict.fromkeys(terms[k].factor for k in kept))
        return f"In the fitted levels of {factors}, and new ones of the rest"
    return "With group effects of zero" if groups == "zero" else "In the population of groups"


def draw_effect(
    fit: Fit,
    variable: str,
    by: str | None,
    alpha: float,
    ax: Axes | None,
    observed: bool = True,
    for_report: bool = False,
    groups: Groups = "new",
) -> Axes:
    """Draw `plot_effect`. For a report, average over the rows and pool the smallest bins."""
    plot = _Plot(fit, variable, by, for_report, groups)
    averaged, along, x = plot.averaged, plot.along, plot.x
    values = plot.values(alpha)
    ax = canvas.axes(ax, 7.4 if fit.outcome.axis else 6.4)
    plot.draw_model(ax, values)
    shares = plot.draw_shares(ax, for_report) if observed else np.empty(0)
    top = shares.max(initial=values.max())
    top = 1.0 if top > 0.6 else max(1.2 * top, 1e-12)  # a rare event gets the whole height
    rug = observed and along.states is None and not for_report
    if rug:
        plot.draw_rug(ax)
    ax.set_ylim((-0.06 if rug else -0.03) * top, 1.03 * top)
    if along.states is None:
        plot.scale.apply(ax, *along.span)
    else:
        canvas.name_ticks(ax, [x.cell(k) for k in range(len(x.values))])
    plot.draw_legend(ax, shares.size > 0)
    parts = ["averaged over the rows" if averaged else "others at their means"] * plot.has_others
    title = "; ".join([*parts, f"{percent(alpha)} credible bounds"])
    title = title[0].upper() + title[1:]
    if fit.training.spec.groups:
        title = f"{_group_title(fit, groups)}\n{title}"
    name = along.name + " (log scale)" * (plot.scale.name != "linear")
    canvas.label(ax, name, canvas.probability_label(fit.training), title)
    return ax


def plot_effect(
    fit: Fit,
    variable: str,
    by: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    *,
    observed: bool = True,
    groups: Groups = "new",
) -> Axes:
    """The probability against one variable, with a credible band and all others at their means.

    An ordered outcome gets a curve for each category. The axis is logarithmic if the formula logs
    the variable.

    Parameters
    ----------
    variable : str
        A variable of the model, which changes in all the terms that it is in.
    by : str, optional
        Draw a curve for each level of this variable, or for each of its quartiles.
    alpha : float
        The band holds 1 − alpha of the posterior.
    ax : Axes, optional
        Where to draw.
    observed : bool
        Whether to add the observed shares, in bins, and a rug of the variable's values. The shares
        are not adjusted for the other variables, so they need not lie on the curve.
    groups : {"new", "known", "zero"} or list of str
        As in `avg_predictions`. A factor that keeps its effects is averaged over its fitted levels,
        or may be `by`, for a curve in each.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = res.plot_effect("age", by="wc")
    """
    return draw_effect(fit, variable, by, alpha, ax, observed, groups=groups)
