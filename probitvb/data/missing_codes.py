"""Recognizes codes such as 999, -9 or "NA" that stand for a missing value.

Surveys write 7, 8 and 9, or 77, 97, 997 and the like, or a negative number, for kinds of no answer.
Whether a value is such a code depends on the values beside it, so there is a rule for each kind of
column: a measurement, a scale of a few whole numbers, a set of identifiers, and text. Nothing here
warns or changes a value; `roles` decides what to say.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Sequence

import numpy as np

from ..utils.phrases import listing
from ..utils.types import Array
from .answers import label_words

_FEWEST_OTHERS = 20  # rows, below which a value far from the rest is no surprise
RECURS = 3  # rows with one extreme value, which a long tail does not give
_SURPRISING = 5.0  # rows expected at values that have none; by chance in under 1% of samples
_MOST_NEGATIVE = 3  # kinds of no answer among identifiers, as -7, -8 and -9 are
_LONGEST_PHRASE = 20  # characters in any way to say "no answer" that is known here
_SHORTEST_LOPSIDED = 4  # from 0 to 4 or more, a single step below 0 is no half of a scale

_WHOLE_CODES = [
    int(digits)
    for size in range(9)
    for digits in ("9" * size + "9", "9" * size + "8", "9" * size + "7", "8" * size + "8")
] + [int("7" * size) for size in range(2, 10)]
_FRACTIONAL_CODES = [float("9" * size + end) for size in range(2, 7) for end in (".9", ".99")]
_CODES = np.unique([*_WHOLE_CODES, *_FRACTIONAL_CODES])
_LARGEST_CODES = frozenset(_CODES.tolist()) - {7, 8}  # in a measurement, those two need a 9
_SCALE_CODES = frozenset([*_WHOLE_CODES, 66, 96, 666, 996, *range(-9, 0)])

# What programs write for a missing value. pd.read_csv reads these, and "None", as missing.
_MARKERS = {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"}
NONE_ADVICE = (
    " If a level is called 'None' or 'NA', pd.read_csv has made it a missing value: read the file "
    "with keep_default_na=False, na_values=['']."
)
_NO_ANSWER = re.compile(
    r"|n a|na|nan|null|dk|don t know|do not know|refused|missing|unknown|no answer|not applicable"
)


def is_whole(value: Hashable) -> bool:
    """Whether a label is a whole number, of any type."""
    return isinstance(value, numbers.Real) and float(value).is_integer()


def may_end_in_code(low: float, high: float) -> bool:
    """Whether a column with this range is worth a search. Few are, so a search may be slow."""
    if high in _LARGEST_CODES or -low in _LARGEST_CODES:
        return True
    return high in _SCALE_CODES or (low in _SCALE_CODES and low < 0 and high > 1)


def codes_in_measurement(values: Array, counts: Array | None, positive: bool = False) -> list:
    """Return the usual codes that lie at either end of the values, far from all the others.

    Row i stands for `counts[i]` observations. `positive` says that the values are counts or
    weights, which are measured from 0, and in whose long tail a number below 99 is no surprise.
    """
    if values.max() not in _LARGEST_CODES and -values.min() not in _LARGEST_CODES:
        return []
    counts = np.ones(len(values)) if counts is None else counts
    # The codes of one question are of one length, as 997, 998 and 999 are.
    high = np.isin(values, _CODES) & (values >= 0.75 * values.max())
    low = np.isin(-values, _CODES) & (values <= 0.75 * values.min())
    ordinary = ~(high | low)
    if counts[ordinary].sum() < _FEWEST_OTHERS or (positive and values.max() < 99):
        return []
    others, codes = values[ordinary], []
    width = others.max() if positive else np.ptp(others)
    for rows, sign in (low, -1), (high, 1):
        sizes, recurs = sign * values[rows], counts[rows].sum() >= RECURS
        if not width or not len(sizes) or sizes.max() not in _LARGEST_CODES:
            continue
        nearest, edge = sizes.min(), (sign * others).max()
        # The first bound spares the years 95, 96 and 99, whose range is small too.
        needed = max(nearest / 3, _ranges_away(nearest, recurs) * width)
        only_negative = sign < 0 and others.min() >= 0 and (recurs or nearest > 90)
        if only_negative or nearest - edge >= needed:
            codes += np.unique(values[rows]).tolist()
    return codes


def _ranges_away(code: float, recurs: bool) -> float:
    """Return how many ranges of the other values a code must lie from them.

    A count or a score reaches 9 by chance far more often than 99, and 99 more often than 999.
    """
    if code < 10:
        return 1 if recurs else np.inf
    if code < 100:
        return 1 if recurs else 3
    return 0.5 if recurs else 1


def codes_in_scale(counts: dict[int, float]) -> list[int]:
    """Return the codes beside a scale such as 1 to 5, given the count of each whole number."""
    values = sorted(counts)
    negative = [value for value in values if value < 0]
    answers = values[len(negative) :]
    high: list[int] = []
    while answers and answers[-1] in _SCALE_CODES:
        high.insert(0, answers.pop())
    while answers and high and high[0] == answers[-1] + 1:  # 7 after 6 is an answer
        answers.append(high.pop(0))
    if len(answers) < 2:
        return []
    consecutive = answers[-1] - answers[0] == len(answers) - 1
    if high and not _lies_beyond(high[0], answers, counts, consecutive):
        high = []
    if negative and not _are_negative_codes(negative, answers, consecutive):
        negative = []
    return negative + high


def _lies_beyond(
    code: int, answers: list[int], counts: dict[int, float], consecutive: bool
) -> bool:
    """Whether a value is too far above the answers to be the tail of their distribution.

    A tail falls about geometrically, so the values in between should have counts on the geometric
    path from that of the last answer to that of this value.
    """
    if code > 10:
        return code > 3 * answers[-1]
    if not consecutive or answers[0] > 2:  # not a scale, as with engines of 3 to 6 and 8 cylinders
        return False
    path = np.geomspace(counts[answers[-1]], counts[code], code - answers[-1] + 1)
    # Unlike a count, a scale from 1 has no long tail at all.
    return path[1:-1].sum() >= _SURPRISING or (answers[0] > 0 and code - answers[-1] > 3)


def _are_negative_codes(negative: list[int], answers: list[int], consecutive: bool) -> bool:
    """Whether the negative values are codes, and not the lower half of a scale about 0."""
    if not all(value in _SCALE_CODES or -value in _SCALE_CODES for value in negative):
        return False
    if not consecutive and any(-7 < value < -1 for value in negative):
        return False
    depth, height = -negative[0], answers[-1]
    if 2 * len(negative) <= depth:  # most of the steps down to the lowest are empty
        return True
    return height >= max(_SHORTEST_LOPSIDED, 3 * depth) if 0 in answers else height != depth


def codes_in_identifiers(labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels that say "unknown" among those of groups, clusters or strata.

    Identifiers are sparse, so a number is a code only if it is the one kind of negative, or is
    all nines and at least twice as large as every other.
    """
    texts = [label for label in labels if isinstance(label, str)]
    # Most identifiers end in a digit, and are spared the slower reading of their words.
    phrases = (text for text in texts if not text[-1].isdigit() and len(text) < _LONGEST_PHRASE)
    codes: list[Hashable] = [t for t in phrases if t in ("None", "NaT") or says_no_answer(t)]
    whole: list = [label for label in labels if type(label) is int]
    whole += [text for text in texts if text.removeprefix("-").isdecimal() and len(text) < 20]
    whole.sort(key=int)
    negative = [label for label in whole[: _MOST_NEGATIVE + 1] if int(label) < 0]
    lone = len(negative) <= _MOST_NEGATIVE and len(labels) > 3 * len(negative)
    if lone and all(int(label) == -1 or -int(label) in _SCALE_CODES for label in negative):
        codes += negative
    if len(whole) > len(negative) + 2:
        largest, runner_up = int(whole[-1]), int(whole[-2])
        if re.fullmatch("99+", str(largest)) and largest > 2 * runner_up:
            codes.append(whole[-1])
    return [code for code in codes if not _is_abbreviation(code, labels)]


def says_no_answer(label: Hashable) -> bool:
    """Whether a label is a phrase such as "Don't know", "refused" or "?"."""
    return bool(_NO_ANSWER.fullmatch(" ".join(label_words(label))))


def missing_markers(labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels, such as "NA", that a program wrote for a missing value."""
    return [label for label in labels if label in _MARKERS and not _is_abbreviation(label, labels)]


def _is_abbreviation(label: Hashable, labels: Sequence[Hashable]) -> bool:
    """Whether it is "NA" for Namibia or "DK" for Denmark, beside other pairs of capitals."""
    pairs = [other for other in labels if re.fullmatch("[A-Z]{2}", str(other))]
    return label in pairs and len(pairs) > max(2, len(labels) / 2)


def masking_advice(name: str, codes: Sequence[Hashable]) -> str:
    """Say that these values of the column `name` look like codes, and how to drop their rows."""
    verb = "looks like a code" if len(codes) == 1 else "look like codes"
    column = f"data[{name!r}]"
    return (
        f"{listing(codes)} {verb} for missing. If so, have those rows dropped with "
        f"{column} = {column}.mask({column}.isin({list(codes)!r}))."
    )


def lost_level_advice(absent: Sequence[Hashable]) -> str:
    """Say why the data may lack a level such as "None" that the user named; else return ""."""
    lost = [level for level in absent if level in _MARKERS or level == "None"]
    if not lost:
        return ""
    return (
        f" pd.read_csv and pd.read_excel read {listing(lost)} as a missing value, whose rows are "
        "dropped. If it is a level, read the file with keep_default_na=False, na_values=['']."
    )
