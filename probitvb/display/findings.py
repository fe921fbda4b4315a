"""The part of a report on the variable that it is about: a sentence, a table and a plot."""

from __future__ import annotations

import numpy as np

from ..effects.averages import average_comparisons, vague_ratio_note
from ..effects.curves import SideBySide, side_by_side
from ..effects.variables import Scenarios, Variable
from ..errors import DataError, DataWarning
from ..formula.expressions import weighted
from ..results.coefficients import tail_points
from ..results.fit import Fit
from ..results.targets import shown
from ..utils.notes import collecting
from ..utils.types import Array, Level
from .content import NumberBlock, number
from .page import CaptionedTable, Picture, Section, Text, picture
from .plots.probability import draw_effect
from .summaries import bounds_header
from .wording import chance, joined, percent

_ROUNDING = 1e-14  # a difference of probabilities below this is none
_LEAST_SHARE = 1e-5  # nearer to 0 or 1, a probability is given only as "under 0.001%"
_IN_SENTENCE, _IN_TABLE = 3, 12  # the most comparisons; of more, those with the clearest sign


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


def _share(value: float, places: int) -> str:
    """A percentage that is never rounded to none or to all."""
    if min(value, 1 - value) < _LEAST_SHARE:
        return "under 0.001%" if value < 0.5 else "over 99.999%"
    return f"{100 * value:.{places}f}%"


def _places(size: float, fewest: int) -> int:
    """The decimals that show the first digit of a number of this size."""
    return int(np.clip(-np.floor(np.log10(max(size, 1e-300))), fewest, 6))


def _signed(value: float, places: int) -> str:
    """With two digits where the decimals would show none of them, or too many."""
    fits = value == 0 or 0.5 * 10**-places <= abs(value) < 1e4
    return (f"{value:,.{places}f}" if fits else f"{value:.2g}").replace("-", "−")


def _stated(found: SideBySide, alpha: float) -> tuple[list[str], list[str]]:
    """The last outcome's percentages, and a clause on each comparison.

    They have the same decimals, and a difference is that of the two percentages as printed.
    """
    p, differences = found.probabilities[:, -1, 0], 100 * found.differences[:, -1]
    nearest = np.minimum(p, 1 - p)  # to 0 or 1
    # Two digits of each percentage, and enough that no difference is rounded out of its bounds.
    sizes = np.r_[10 * nearest[nearest >= _LEAST_SHARE], np.diff(differences[:, 2:])[:, 0] / 4]
    places = _places(sizes.min(), 1)
    printed, clauses = np.array([round(100 * float(share), places) for share in p]), []
    for k, (difference, ratio) in enumerate(zip(differences, found.ratios[:, -1], strict=True)):
        if nearest[[0, k + 1]].min() >= _LEAST_SHARE:
            difference[0] = round(printed[k + 1] - printed[0], places) + 0.0
        points, _, least, most = (_signed(value, places) for value in difference)
        times, _, low, high = (_signed(v, _places(ratio[3] - ratio[2], 2)) for v in ratio)
        level = "" if k else f"{percent(alpha)} credible interval "
        clause = f"a difference of {points} percentage points ({level}{least} to {most})"
        if not found.vague[k]:
            clause += f" and a ratio of {times} ({low} to {high})"
        clauses.append(clause)
    return [_share(share, places) for share in p], clauses


def _sentences(
    fit: Fit, name: str, found: SideBySide, which: str, others: list[str], alpha: float
) -> str:
    total = len(found.differences)
    found = found.clearest(1 if total > _IN_SENTENCE else total)
    (shares, clauses), settings = _stated(found, alpha), [f"{name} = {k}" for k in found.labels]
    start = [f"between {which} of {name}"] * bool(which)
    start += [f"in the clearest of {total:,} comparisons"] * (total > _IN_SENTENCE)
    start += [f"adjusted for {joined(others, 5)}"] * bool(others)
    start += ["in the population of groups"] * bool(fit.training.spec.groups)
    subject = chance(fit.training) + " (the highest category)" * fit.training.response.ordered
    change = f"goes from {shares[0]} with {settings[0]} to {shares[1]} with {settings[1]}"
    first = ", ".join([*start, f"{subject} {change}", clauses[0]])
    later = zip(settings[2:], shares[2:], clauses[1:], strict=True)
    rest = "".join(f" With {setting} it is {share}, {clause}." for setting, share, clause in later)
    return f"{first[0].upper()}{first[1:]}.{rest}"


def _block(fit: Fit, title: str, names: list[str], values: Array, alpha: float) -> NumberBlock:
    """Of an ordered outcome, `values` are those of as many of the highest categories."""
    response = fit.training.response
    if response.ordered:
        levels = response.levels[-values.shape[1] :]
        names = [f"{name}, {response.name} = {shown(k)}" for name in names for k in levels]
    header = ["estimate", "sd", *bounds_header(alpha)]
    return NumberBlock(title, header, [number] * 4, names, values.reshape(-1, 4))


def _one_unit(fit: Fit, variable: Variable, alpha: float) -> list[Array]:
    """The difference that one more makes, unless that leaves the data or a spline's range."""
    if variable.states is not None or np.ptp(variable.span) < 2:
        return []
    try:
        with collecting(DataWarning) as heard:
            step = average_comparisons(fit, variable.name, None, "difference", None, None, None, 0)
    except DataError:
        return []
    return [] if heard else [step.table(tail_points(alpha)[0])[None]]


def _table(fit: Fit, variable: Variable, found: SideBySide, alpha: float) -> CaptionedTable:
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
        _block(fit, "Ratio", contrasts, found.ratios[:, -1:], alpha),
    ]
    notes = [f"The {len(later)} clearest of {total:,} comparisons."] * (len(later) < total)
    if vague := [k for k, unset in zip(contrasts, found.vague, strict=True) if unset]:
        notes.append(vague_ratio_note(joined(vague, 3)))
    caption = (
        f"Average probabilities with {name} set to each value in every row, and their comparisons, "
        f"with {percent(alpha)} credible intervals. Estimates are posterior means, and for "
        "ratios medians."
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
    found = side_by_side(fit, scenarios, name, values, tail_points(alpha)[0])
    if which and np.abs(found.differences).max() < _ROUNDING:  # both are in one band of a cut()
        values, which = _values(fit, variable, extremes=True)
        found = side_by_side(fit, scenarios, name, values, tail_points(alpha)[0])
    sentence = _sentences(fit, name, found, which, other_variables(scenarios, name), alpha)
    parts = (
        Text(sentence, "finding"),
        effect_picture(fit, scenarios, name, alpha),
        _table(fit, variable, found, alpha),
    )
    return Section(f"Result for {name}", parts)
