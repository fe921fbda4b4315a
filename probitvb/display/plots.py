"""The plots of a fit. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Array, Columns, Combination
from ..arguments import require_count
from ..design.combinations import Combinations
from ..design.scenarios import Scenarios, Variable
from ..design.spec import Rows
from ..errors import NotAvailableError, OptionError
from ..extras import optional
from ..formula.columns import Column
from ..results.coefficients import clearest, interval_table, marginal
from ..results.facts import elbo_trace
from ..results.fit import Fit
from ..results.leave_out import loo
from ..results.predictions import Prediction
from ..results.selection import positions
from ..results.targets import Targets
from .escaping import for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    return ax


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def forest_size(names: list[str]) -> tuple[float, float]:
    """Width and height in inches at which a forest plot of these rows is readable."""
    return 5 + 0.07 * min(60, max(map(len, names))), 1.3 + 0.24 * len(names)


def _grid(variable: Variable, quantiles: bool) -> Column:
    """The values at which to show a variable: its states, its quartiles, or a fine grid."""
    if variable.states is not None:
        return variable.states
    values = variable.column.values
    if quantiles:
        return Column("number", np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="nearest")))
    return Column("number", np.linspace(values.min(), values.max(), 60))


def _cell(column: Column, row: int) -> str:
    value = column.cell(row)
    return for_plot(f"{value:.4g}" if isinstance(value, float) else str(value), 24)


def _event(fit: Fit) -> str:
    response = fit.training.response
    return for_plot(f"P({response.name} = {response.event})")


def units(fit: Fit) -> str:
    standardized = fit.standardized and fit.training.spec.standardization.standardize
    return "standardized scale" if standardized else "data units"


def plot_coefs(
    fit: Fit,
    column: Columns | None = None,
    top: int | None = 25,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of means and credible intervals, without the intercept unless it is named.

    It shows the coefficients in `column`, or else the `top` with the clearest sign. Use
    `res.standardized.plot_coefs()` to compare predictors that have different units.
    """
    encoder = fit.training.coefficients
    slopes = np.flatnonzero(encoder.orders > 0) if encoder.orders.any() else np.arange(1)
    if top is not None:
        require_count("top", top)
    title = ""
    if column is None and top is not None and top < len(slopes):
        rows, table = clearest(fit, alpha, top + 1)
        kept = np.flatnonzero(encoder.orders[rows] > 0)[:top]
        rows, table = rows[kept], table[kept]
        title = f"The {top:,} clearest of {len(slopes):,} coefficients"
    else:
        rows = slopes if column is None else positions(encoder, column)
        table = interval_table(fit, alpha, rows)
    names = encoder.names_of(rows)
    ax, y = _axes(ax, *forest_size(names)), np.arange(len(rows))
    ax.axvline(0, color="0.6", linewidth=1)
    ax.hlines(y, table[:, 2], table[:, 3], color="C0", linewidth=2)
    ax.plot(table[:, 0], y, "o", color="C0", markersize=5)
    ax.set_yticks(y, [for_plot(name) for name in names], fontsize=9)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(f"Mean and {_percent(alpha)} credible interval, {units(fit)}")
    ax.set_title(title, fontsize=11)
    if (inclusion := fit.posterior.inclusion) is not None:
        side = ax.secondary_yaxis("right")
        side.set_yticks(y, [f"{value:.2f}" for value in inclusion[rows]], fontsize=9)
        side.set_ylabel("Inclusion probability")
    return ax


def plot_marginal(
    fit: Fit,
    what: Combination,
    others: Sequence[tuple[str, Fit]] = (),
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The density of a coefficient or combination, with its credible interval shaded.

    `others` are more fits to overlay, with their labels.
    """
    ax = _axes(ax)
    for k, (label, each) in enumerate([(fit.solver.name, fit), *others]):
        found = marginal(each.viewed(fit.standardized), what)
        spike = found.cdf(0.0) - found.cdf(-1e-12 * found.std())
        tail = 5e-4 * (1 - spike)
        low, high = found.interval(1 - max(2 * tail, 1e-15))
        x = np.linspace(low, high, 300)
        if spike > 1e-3:
            label += f", P(= 0) = {spike:.2f}"
        style = ["-", "--", "-.", ":"][k % 4]
        line = ax.plot(x, found.pdf(x), style, label=for_plot(label))[0]
        if spike > 1e-3:
            ax.axvline(0, ymax=spike, color=line.get_color(), linewidth=3)
        if k == 0:
            low, high = found.interval(1 - alpha)
            x = np.linspace(low, high, 200)
            shade = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            ax.fill_between(x, found.pdf(x), label=f"{_percent(alpha)} interval", **shade)
    ax.set_ylim(bottom=0)
    ax.set(xlabel=f"{for_plot(found.name)} ({units(fit)})", ylabel="Posterior density")
    ax.legend(frameon=False)
    return ax


def plot_effect(
    fit: Fit, variable: str, by: str | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """The probability against one variable, with a credible band and all else at its mean.

    `by` draws one curve for each level of another variable, or for each of its quartiles.
    """
    scenarios = Scenarios(fit.training)
    along = scenarios.variable(variable)
    split = None if by is None else scenarios.variable(by)
    if split is along:
        raise OptionError(f"by= must be another variable than {variable!r}.")
    x = _grid(along, quantiles=False)
    groups = None if split is None else _grid(split, quantiles=True)
    size, curves = len(x.values), 1 if groups is None else len(groups.values)
    fixed = {along.name: x.take(np.tile(np.arange(size), curves))}
    if split is not None and groups is not None:
        fixed[split.name] = groups.take(np.repeat(np.arange(curves), size))
    table, inputs = scenarios.typical("mean", fixed, size * curves)
    spec = scenarios.spec
    rows = Rows(spec.design(inputs), spec.encoder.offset(table), table.index)
    frame = Prediction(fit, Targets(rows), "mean").summary_frame(alpha)
    ax = _axes(ax)
    for k, (mean, _, low, high) in enumerate(
        frame.to_numpy().T.reshape(4, curves, size).swapaxes(0, 1)
    ):
        label = None if groups is None else _cell(groups, k)
        if along.states is None:
            color = ax.plot(x.values, mean, label=label)[0].get_color()
            ax.fill_between(x.values, low, high, color=color, alpha=0.18, linewidth=0)
        else:
            at = np.arange(size) + 0.5 * (k - (curves - 1) / 2) / curves
            ax.vlines(at, low, high, color=ax.plot(at, mean, "o", label=label)[0].get_color())
    if along.states is not None:
        ax.set_xticks(range(size), [_cell(x, k) for k in range(size)], rotation=45 * (size > 6))
        ax.set_xlim(-0.6, size - 0.4)
    if split is not None:
        ax.legend(title=for_plot(split.name, 24), frameon=False)
    top = frame.to_numpy()[:, [0, 3]].max()
    top = 1.0 if top > 0.5 else max(1.15 * top, 1e-12)  # a rare event gets the whole height
    ax.set(xlabel=for_plot(along.name), ylabel=_event(fit), ylim=(-0.02 * top, 1.02 * top))
    ax.set_title(f"Others at their means; {_percent(alpha)} credible bounds", fontsize=11)
    return ax


def plot_calibration(fit: Fit, bins: int | None = None, ax: Axes | None = None) -> Axes:
    """Observed shares against leave-one-out probabilities, in groups of equal size.

    The bars are 95% Wilson intervals. Training probabilities would flatter a wide model.
    """
    predicted, y = (
        loo(fit).probabilities.to_numpy(),
        fit.training.per_trial(fit.training.response.y),
    )
    bins = int(np.clip(len(y) // 30, 2, 10)) if bins is None else bins
    require_count("bins", bins)
    # Cut by value, so that tied probabilities share a group whatever the order of the rows.
    edges = np.quantile(predicted, np.linspace(0, 1, bins + 1)[1:-1])
    groups = pd.DataFrame({"p": predicted, "y": y}).groupby(np.searchsorted(edges, predicted))
    (expected, share), n = groups.mean().to_numpy().T, groups.size().to_numpy()
    centre = (share + 1.92 / n) / (1 + 3.84 / n)
    half = 1.96 * np.sqrt(share * (1 - share) / n + 0.96 / n**2) / (1 + 3.84 / n)
    top = min(1.0, 1.1 * max(expected.max(), (centre + half).max()))
    ax = _axes(ax, 4.8, 4.6)
    ax.plot([0, top], [0, top], color="0.6", linewidth=1)
    ax.vlines(expected, centre - half, centre + half, color="C0")
    ax.plot(expected, share, "o", color="C0")
    ax.set(xlabel=f"Leave-one-out {_event(fit)}", ylabel="Observed share", aspect="equal")
    ax.set_title("Calibration", fontsize=11)
    return ax


def plot_interactions(fit: Fit, top: int = 20, ax: Axes | None = None) -> Axes:
    """A heat map of the pairs, for the `top` inputs that are in the clearest ones.

    It shows posterior mean / sd on the standardized scale; grey cells are not in the model.
    """
    require_count("top", top, 2)
    encoder, posterior = fit.training.spec.encoder, fit.posterior
    pairs = np.flatnonzero(encoder.orders == 2)
    if not len(pairs):
        raise NotAvailableError("The model has no pairwise interaction, such as a:b or .^2.")
    chosen = Combinations.selecting(pairs, fit.unknowns.size)
    score = posterior.mean[pairs] / np.sqrt(np.maximum(posterior.variance(chosen), 1e-300))
    index = encoder.index[pairs, :2]
    strongest: Array = np.full(len(encoder.input_names), -1.0)
    np.maximum.at(strongest, index, np.abs(score)[:, None])
    involved = int(np.sum(strongest >= 0))
    shown = np.sort(np.argsort(-strongest, kind="stable")[: min(top, involved)])
    place = np.full(len(strongest), -1)
    place[shown] = np.arange(len(shown))
    inside = np.all(place[index] >= 0, axis=1)
    first, second = place[index[inside]].T
    grid = np.full((len(shown), len(shown)), np.nan)
    grid[first, second] = grid[second, first] = score[inside]
    ax, limit = _axes(ax, 7.8, 6.6), max(float(np.abs(score).max()), 1.0)
    image = ax.imshow(grid, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_facecolor("0.8")
    labels = [for_plot(encoder.input_names[k], 26) for k in shown]
    ax.set_xticks(range(len(shown)), labels, rotation=50, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(shown)), labels)
    ax.tick_params(labelsize=8)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Posterior mean / sd")
    among = f": {len(shown)} of {involved:,} inputs" if len(shown) < involved else ""
    ax.set_title(f"Pairwise interactions{among}", fontsize=11)
    return ax


def plot_elbo(fit: Fit, ax: Axes | None = None) -> Axes:
    """The ELBO after each iteration. PFM and MF only."""
    trace = elbo_trace(fit)
    ax = _axes(ax)
    ax.plot(np.arange(1, len(trace) + 1), trace, marker="o" if len(trace) <= 40 else None)
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="Iteration", ylabel="ELBO")
    return ax
