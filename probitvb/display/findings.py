"""The part of a report on the variable that it is about: a sentence, a table and a plot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array, Level
from ..design.scenarios import Scenarios, Variable
from ..errors import DataError, DataWarning
from ..formula.expressions import weighted
from ..notes import collecting
from ..results.averages import Values, average_comparisons, average_predictions, shown
from ..results.coefficients import tail_points
from ..results.fit import Fit
from .content import NumberBlock, number
from .page import CaptionedTable, Picture, Section, Text, picture
from .plots.probability import draw_effect
from .summaries import bounds_header
from .wording import chance, joined, percent

_ROUNDING = 1e-14  # a difference of probabilities below this is none
_IN_SENTENCE, _IN_TABLE = 3, 12  # the most comparisons; of more, those with the clearest sign


class _Comparison(NamedTuple):
    """The average probability at each value, and each later one against the first.

    The arrays are (values, outcomes, 4), of estimates, sds and bounds.
    """

    labels: list[str]
    probabilities: Array
    differences: Array
    ratios: Array

    def clearest(self, count: int) -> _Comparison:
        estimates, sds = self.differences[:, -1, :2].T
        kept = np.sort(np.argsort(-np.abs(estimates) / np.maximum(sds, 1e-300))[:count])
        values = np.r_[0, kept + 1]
        labels = [self.labels[k] for k in values]
        return _Comparison(labels, self.probabilities[values], *(part[kept] for part in self[2:]))


def _values(fit: Fit, variable: Variable, extremes: bool = False) -> tuple[list[Level], str]:
    """The levels; or of a number, two values that the data have plenty on either side of."""
    if (states := variable.states) is not None:
        return [states.cell(k) for k in range(len(states.values))], ""
    values, which = variable.column.values, "the lower and upper quartiles"
    low, high = weighted.quantiles(values, fit.training.counts, [0.25, 0.75])
    if extremes or low == high:
        (low, high), which = variable.span, "the least and greatest values"
    places = 2 - int(np.floor(np.log10(high - low)))  # three digits of the distance between them
    (least, greatest), step = variable.span, 10.0**-places
    low, high = (round(float(end), places) for end in (low, high))
    inside = low + step * (low < least), high - step * (high > greatest)
    return [round(float(end), places) for end in inside], which


def _compared(fit: Fit, name: str, values: Values, how: str, alpha: float) -> Array:
    found = average_comparisons(fit, name, values, how, None, None, None, 0)
    outcomes = len(fit.training.response.levels) if fit.training.response.ordered else 1
    return found.table(tail_points(alpha)[0]).reshape(-1, outcomes, 4)


def _comparison(fit: Fit, name: str, values: list[Level], alpha: float) -> _Comparison:
    differences, ratios = (_compared(fit, name, values, k, alpha) for k in ("difference", "ratio"))
    averages = average_predictions(fit, None, {name: values}, None, 0).table(tail_points(alpha)[0])
    labels = [shown(value) for value in values]
    return _Comparison(labels, averages.reshape(len(values), -1, 4), differences, ratios)


def _share(value: float) -> str:
    """A percentage that is never rounded to none or to all."""
    if value < 1e-5 or value > 1 - 1e-5:
        return "under 0.001%" if value < 0.5 else "over 99.999%"
    return f"{100 * value:.{max(1, -1 - int(np.floor(np.log10(min(value, 1 - value)))))}f}%"


def _interval(row: Array, scale: float, places: int) -> tuple[str, str]:
    """An estimate and its bounds, with more decimals if their distance needs them."""
    estimate, low, high = scale * row[[0, 2, 3]]
    places = int(np.clip(-np.floor(np.log10(max(high - low, 1e-300))), places, 6))
    first, *bounds = (
        (f"{v:,.{places}f}" if 0.5 * 10**-places <= abs(v) < 1e4 else f"{v:.2g}").replace("-", "−")
        for v in (estimate, low, high)
    )
    return first, " to ".join(bounds)


def _sentence(
    fit: Fit, name: str, found: _Comparison, which: str, others: list[str], alpha: float
) -> str:
    total, found = (
        len(found.differences),
        found.clearest(1 if len(found.differences) > _IN_SENTENCE else _IN_SENTENCE),
    )
    shares = [_share(p) for p in found.probabilities[:, -1, 0]]
    level, clauses = f"{percent(alpha)} credible interval ", []
    for k, label in enumerate(found.labels[1:]):
        difference, bounds = _interval(found.differences[k, -1], 100, 1)
        ratio, ratio_bounds = _interval(found.ratios[k, -1], 1, 2)
        clauses.append(
            f"{shares[k + 1]} with {name} = {label}, a difference of {difference} percentage "
            f"points ({level * (k == 0)}{bounds}) and a ratio of {ratio} ({ratio_bounds})"
        )
    start = [f"between {which} of {name}"] * bool(which)
    start += [f"in the clearest of {total:,} comparisons"] * (total > _IN_SENTENCE)
    start += [f"adjusted for {joined(others, 5)}"] * bool(others)
    start += ["in the population of groups"] * bool(fit.training.spec.groups)
    subject = chance(fit.training) + " (the highest category)" * fit.training.response.ordered
    text = ", ".join([*start, f"{subject} goes from {shares[0]} with {name} = {found.labels[0]}"])
    return f"{text[0].upper()}{text[1:]} to {'; or to '.join(clauses)}."


def _block(fit: Fit, title: str, names: list[str], values: Array, alpha: float) -> NumberBlock:
    response = fit.training.response
    if response.ordered:
        names = [f"{name}, {response.name} = {k}" for name in names for k in response.levels]
    header = ["estimate", "sd", *bounds_header(alpha)]
    return NumberBlock(title, header, [number] * 4, names, values.reshape(-1, 4))


def _one_unit(fit: Fit, variable: Variable, alpha: float) -> list[Array]:
    """The difference that one more makes, unless that leaves the data or a spline's range."""
    if variable.states is not None or np.ptp(variable.span) < 2:
        return []
    try:
        with collecting(DataWarning) as heard:
            step = _compared(fit, variable.name, None, "difference", alpha)
    except DataError:
        return []
    return [] if heard else [step]


def _table(fit: Fit, variable: Variable, found: _Comparison, alpha: float) -> CaptionedTable:
    name, ordered, total = variable.name, fit.training.response.ordered, len(found.differences)
    found = found.clearest(_IN_SENTENCE if ordered else _IN_TABLE)
    first, *later = found.labels
    contrasts, differences = [f"{k} against {first}" for k in later], found.differences
    differences = np.concatenate([differences, *_one_unit(fit, variable, alpha)])
    steps = [f"one unit more of {name}"] * (len(differences) - len(contrasts))
    settings = [f"{name} = {label}" for label in found.labels]
    blocks = [
        _block(fit, "Probability", settings, found.probabilities, alpha),
        _block(fit, "Difference", contrasts + steps, differences, alpha),
    ]
    notes = [f"The {len(later)} clearest of {total:,} comparisons."] * (len(later) < total)
    if not ordered:
        blocks.append(_block(fit, "Ratio", contrasts, found.ratios, alpha))
    caption = (
        f"Average probabilities with {name} set to each value in every row, and their comparisons, "
        f"with {percent(alpha)} credible intervals. Estimates are posterior means"
        f"{', and for ratios medians' * (not ordered)}."
    )
    return CaptionedTable(caption, blocks, notes)


def other_variables(scenarios: Scenarios, name: str) -> list[str]:
    return [other for other in scenarios.users if other != name]


def effect_picture(fit: Fit, scenarios: Scenarios, name: str, alpha: float) -> Picture:
    training = fit.training
    subject = "the probability of each category" if training.response.ordered else chance(training)
    caption = (
        f"{subject[0].upper()}{subject[1:]}, against {name}. Any hollow circles are observed shares"
    )
    caption += ", which are not adjusted" * bool(other_variables(scenarios, name)) + "."
    return picture(
        caption, (7, 3.8), lambda ax: draw_effect(fit, name, None, alpha, ax, for_report=True)
    )


def finding(fit: Fit, scenarios: Scenarios, variable: Variable, alpha: float) -> Section:
    name, (values, which) = variable.name, _values(fit, variable)
    found = _comparison(fit, name, values, alpha)
    if which and np.abs(found.differences).max() < _ROUNDING:  # both are in one band of a cut()
        values, which = _values(fit, variable, extremes=True)
        found = _comparison(fit, name, values, alpha)
    sentence = _sentence(fit, name, found, which, other_variables(scenarios, name), alpha)
    parts = (
        Text(sentence, "finding"),
        effect_picture(fit, scenarios, name, alpha),
        _table(fit, variable, found, alpha),
    )
    return Section(f"Result for {name}", parts)
