"""The sections of a report on the variables in focus, each a sentence, a plot and a table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..design.outcomes import shown
from ..effects.averages import average_comparisons
from ..effects.curves import SideBySide, side_by_side
from ..effects.tables import vague_ratio_note
from ..effects.variables import Scenarios, Variable
from ..errors import DataError, DataWarning, OptionError
from ..formula.expressions import weighted
from ..results.coefficients import tail_points
from ..results.fit import Fit
from ..utils.notes import collecting
from ..utils.types import Array, Level
from .content import NumberBlock, number
from .page import CaptionedTable, Picture, Section, Text, picture
from .plots.probability import draw_effect
from .summaries import bounds_header
from .wording import chance, joined, percent

# A report describes the sample, so its averages keep each group's fitted effect. An average over
# imagined new groups can be far from the observed rate.
GROUPS = "known"
_ROUNDING = 1e-14  # a difference of probabilities below this is none
_LEAST_SHARE = 1e-5  # nearer to 0 or 1, a probability is given only as "under 0.001%"
_IN_SENTENCE, _IN_TABLE = 3, 12  # the most comparisons; of more, those with the clearest sign
_MOST_CURVES = 10  # in one plot: as many as matplotlib has colours


def _compared_values(
    fit: Fit, variable: Variable, extremes: bool = False
) -> tuple[list[Level], str]:
    """Choose the values to compare, and words for them.

    They are a variable's levels. For a number they are its rounded quartiles, or its extremes.
    """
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
    """Write a percentage that is never rounded to none or to all."""
    if min(value, 1 - value) < _LEAST_SHARE:
        return "under 0.001%" if value < 0.5 else "over 99.999%"
    return f"{100 * value:.{places}f}%"


def _places(size: float, fewest: int) -> int:
    """The decimals that show the first digit of a number of this size."""
    return int(np.clip(-np.floor(np.log10(max(size, 1e-300))), fewest, 6))


def _signed(value: float, places: int) -> str:
    """Round to these decimals; or to two digits, if the decimals would show none or too many."""
    fits = value == 0 or 0.5 * 10**-places <= abs(value) < 1e4
    return (f"{value:,.{places}f}" if fits else f"{value:.2g}").replace("-", "−")


def _stated(compared: SideBySide, alpha: float) -> tuple[list[str], list[str]]:
    """The last outcome's percentages, and a clause on each comparison.

    They have the same decimals, and a difference is that of the two percentages as printed.
    """
    p, differences = compared.probabilities[:, -1, 0], 100 * compared.differences[:, -1]
    nearest = np.minimum(p, 1 - p)  # to 0 or 1
    # Two digits of each percentage, and enough that no difference is rounded out of its bounds.
    sizes = np.r_[10 * nearest[nearest >= _LEAST_SHARE], np.diff(differences[:, 2:])[:, 0] / 4]
    places = _places(sizes.min(), 1)
    printed, clauses = np.array([round(100 * float(share), places) for share in p]), []
    for k, (difference, ratio) in enumerate(zip(differences, compared.ratios[:, -1], strict=True)):
        if nearest[[0, k + 1]].min() >= _LEAST_SHARE:
            difference[0] = round(printed[k + 1] - printed[0], places) + 0.0
        points, _, least, most = (_signed(value, places) for value in difference)
        times, _, low, high = (_signed(v, _places(ratio[3] - ratio[2], 2)) for v in ratio)
        level = "" if k else f"{percent(alpha)} credible interval "
        clause = f"a difference of {points} percentage points ({level}{least} to {most})"
        if not compared.vague[k]:
            clause += f" and a ratio of {times} ({low} to {high})"
        clauses.append(clause)
    return [_share(share, places) for share in p], clauses


def _sentences(
    fit: Fit, name: str, compared: SideBySide, which: str, others: list[str], alpha: float
) -> str:
    """State the result in prose. `others` are the variables that it is adjusted for."""
    total = len(compared.differences)
    compared = compared.clearest(1 if total > _IN_SENTENCE else total)
    (shares, clauses), settings = (
        _stated(compared, alpha),
        [f"{name} = {k}" for k in compared.labels],
    )
    start = [f"between {which} of {name}"] * bool(which)
    start += [f"in the clearest of {total:,} comparisons"] * (total > _IN_SENTENCE)
    start += [f"adjusted for {joined(others, 5)}"] * bool(others)
    start += ["over the fitted groups"] * bool(fit.training.spec.groups)
    subject = chance(fit.training) + " (the highest category)" * bool(fit.outcome.axis)
    change = f"goes from {shares[0]} with {settings[0]} to {shares[1]} with {settings[1]}"
    first = ", ".join([*start, f"{subject} {change}", clauses[0]])
    later = zip(settings[2:], shares[2:], clauses[1:], strict=True)
    rest = "".join(f" With {setting} it is {share}, {clause}." for setting, share, clause in later)
    return f"{first[0].upper()}{first[1:]}.{rest}"


def _block(fit: Fit, title: str, names: list[str], values: Array, alpha: float) -> NumberBlock:
    """Make a table of (rows, categories, 4) values. The categories are the highest ones."""
    if levels := fit.outcome.axis[-values.shape[1] :]:
        names = [f"{name}, {fit.outcome.name} = {shown(k)}" for name in names for k in levels]
    header = ["estimate", "sd", *bounds_header(alpha)]
    return NumberBlock(title, header, [number] * 4, names, values.reshape(-1, 4))


def _one_unit(fit: Fit, variable: Variable, alpha: float) -> list[Array]:
    """The difference that one more makes, unless that leaves the data or a spline's range."""
    if variable.states is not None or np.ptp(variable.span) < 2:
        return []
    try:
        with collecting(DataWarning) as warnings:
            step = average_comparisons(fit, variable.name, groups=GROUPS)
    except DataError:
        return []
    return [] if warnings else [step.table(tail_points(alpha)[0])[None]]


def _table(fit: Fit, variable: Variable, compared: SideBySide, alpha: float) -> CaptionedTable:
    """The table of average probabilities, their differences and their ratios."""
    name, ordered, total = variable.name, bool(fit.outcome.axis), len(compared.differences)
    compared = compared.clearest(_IN_SENTENCE if ordered else _IN_TABLE)
    first, *later = compared.labels
    contrasts, differences = [f"{k} against {first}" for k in later], compared.differences
    differences = np.concatenate([differences, *_one_unit(fit, variable, alpha)])
    steps = [f"one unit more of {name}"] * (len(differences) - len(contrasts))
    settings = [f"{name} = {label}" for label in compared.labels]
    blocks = [
        _block(fit, "Probability", settings, compared.probabilities, alpha),
        _block(fit, "Difference", contrasts + steps, differences, alpha),
        _block(fit, "Ratio", contrasts, compared.ratios[:, -1:], alpha),
    ]
    notes = [f"The {len(later)} clearest of {total:,} comparisons."] * (len(later) < total)
    if vague := [k for k, unset in zip(contrasts, compared.vague, strict=True) if unset]:
        notes.append(vague_ratio_note(joined(vague, 3)))
    caption = (
        f"Average probabilities with {name} set to each value in every row, and their comparisons, "
        f"with {percent(alpha)} credible intervals. Estimates are posterior means, and for "
        "ratios medians."
    )
    return CaptionedTable(caption, blocks, notes)


def _other_variables(scenarios: Scenarios, *names: str | None) -> list[str]:
    return [other for other in scenarios.users if other not in names]


def effect_picture(
    fit: Fit, scenarios: Scenarios, name: str, alpha: float, by: str | None = None
) -> Picture:
    """The figure of the average probability against a variable, with a curve for each of `by`."""
    subject = "the probability of each category" if fit.outcome.axis else chance(fit.training)
    caption = f"{subject[0].upper()}{subject[1:]}, against {name}"
    caption += f", by {by}, with which it interacts" * (by is not None)
    caption += ". Any hollow circles are observed shares"
    caption += ", which are not adjusted" * bool(_other_variables(scenarios, name, by)) + "."
    return picture(
        caption,
        (7, 3.8),
        lambda ax: draw_effect(fit, name, by, alpha, ax, for_report=True, groups=GROUPS),
    )


def _interact(scenarios: Scenarios, *variables: Variable) -> bool:
    """Whether one term of the formula uses all these variables, as a:b and I(a * b) do."""
    encoder = scenarios.spec.encoder
    shared = np.ones(len(encoder.terms), dtype=bool)
    for variable in variables:
        uses = [False, *(variable.name in factor.source.variables for factor in encoder.factors)]
        shared &= np.array(uses)[encoder.terms].any(axis=1)
    return bool(shared.any())


def _partners(scenarios: Scenarios, variables: list[Variable]) -> dict[str, str]:
    """For each variable to be drawn by another with which it interacts, that other's name.

    Of a pair, the one with more values goes along the axis, and the other gets the curves.
    """

    def size(variable: Variable) -> float:
        return np.inf if variable.states is None else len(variable.states.values)

    partners: dict[str, str] = {}
    for by, along in combinations(sorted(variables, key=size), 2):
        if (by.states is None or size(by) <= _MOST_CURVES) and _interact(scenarios, by, along):
            partners.setdefault(along.name, by.name)
    return partners


def _finding(
    fit: Fit, scenarios: Scenarios, variable: Variable, by: str | None, alpha: float
) -> Section:
    name, (values, which) = variable.name, _compared_values(fit, variable)
    compared = side_by_side(fit, scenarios, name, values, tail_points(alpha)[0], GROUPS)
    if which and np.abs(compared.differences).max() < _ROUNDING:  # both are in one band of a cut()
        values, which = _compared_values(fit, variable, extremes=True)
        compared = side_by_side(fit, scenarios, name, values, tail_points(alpha)[0], GROUPS)
    sentence = _sentences(fit, name, compared, which, _other_variables(scenarios, name), alpha)
    parts = (
        Text(sentence, "finding"),
        effect_picture(fit, scenarios, name, alpha, by),
        _table(fit, variable, compared, alpha),
    )
    return Section(f"Result for {name}", parts)


def findings(fit: Fit, focus: str | Sequence[str] | None, alpha: float) -> list[Section]:
    """A section for each variable that the user put in focus."""
    if focus is None:
        return []
    names = [focus] if isinstance(focus, str) or not np.iterable(focus) else list(focus)
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"focus= takes a variable's name or a list of them, not {focus!r:.60}.")
    scenarios = Scenarios(fit.training)
    variables = [scenarios.require_predictor(name) for name in dict.fromkeys(names)]
    partners = _partners(scenarios, variables)
    return [_finding(fit, scenarios, v, partners.get(v.name), alpha) for v in variables]
