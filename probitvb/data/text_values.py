"""Finds labels that are really numbers or dates.

One cell such as "n/a" or "1,5" makes a whole column of measurements text, which a formula would
then fit as hundreds of categories. Such a column is refused. Counts that end in a band ("3+") and
grades that include a letter ("K") are true categories, and are let through.
"""

from __future__ import annotations

import numbers
import re
from collections import Counter

import numpy as np
import pandas as pd

from ..errors import DataError
from ..utils.phrases import listing
from ..utils.types import Array
from .columns import PLAIN_NUMBER, Column, row_label, spelt, time_error
from .missing_codes import says_no_answer

_DRESSED_NUMBER = re.compile(
    r"\s*[-+−<>~]?\s*[$€£¥]?\s*[-+−]?(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?"
    r"(?!(?:st|nd|rd|th)\b)\s*(?P<unit>[%$€£]|°?[^\W\d]{1,12}(?:/\w+)?)?\s*"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?:\d\d(:\d\d)?$"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})",
    re.IGNORECASE,
)
_BAND = re.compile(
    r"\s*(\d+\s*(\+|plus|(or|and|&) (more|over|above|up|older|less|fewer|under|below))"
    r"|([<>]=?|[≤≥]|over|under|above|below|(more|less|fewer) than)\s*\d+"
    r"|\d+\s*(-|–|to)\s*\d+)(\s*[^\W\d]+)?\s*",
    re.IGNORECASE,
)
UNITS_ADVICE = (
    " If the file has a row of units or descriptions under its header, read it with skiprows=[1]."
)
_FEW_BANDS = 12  # a count from 0 to "10+", and a level for the unknown
_MOST_GRADES = 26  # as many as the human chromosomes, with X, Y, XY and MT
_GRADE_SHARE = 0.25  # of the usual grade's rows; a stray cell is much rarer
_MANY_NUMBERS = 5  # beside a label: fewer may well be codes, as in 1, 2, 3 and "other"
_VERY_MANY_NUMBERS = 20  # with no label: more than the grades of any usual rating scale


def _are_bands(texts: list[str], rows: int) -> bool:
    """Whether these are a few recurring counts and ranges, such as 0, 1, 2 and "3+"."""
    if len(texts) > min(_FEW_BANDS, rows // 2) or not any(map(_BAND.fullmatch, texts)):
        return False
    return not any(float(text) % 1 for text in texts if PLAIN_NUMBER.fullmatch(text))


def _are_grades(texts: list[str], counts: Array) -> bool:
    """Whether these are a short run of whole numbers and a few names, such as "K" and 1 to 12."""
    numbered = np.array([bool(re.fullmatch("[0-9]{1,2}", text)) for text in texts])
    names = [text for text, number in zip(texts, numbered, strict=True) if not number]
    if not 0 < len(names) < numbered.sum() or len(texts) > _MOST_GRADES:
        return False
    if not all(re.fullmatch(r"[^\W\d_]+([- ][^\W\d_]+)?", name) for name in names):
        return False
    grades = sorted(int(text) for text in texts if text not in names)
    common = counts[~numbered].min() >= max(2, _GRADE_SHARE * np.median(counts[numbered]))
    run = grades[-1] - grades[0] < len(grades) + 2
    return run and common and not any(map(says_no_answer, names))


def refuse_disguised(name: str, column: Column, index: pd.Index) -> None:
    """Refuse text in which most rows, or nearly all of many values, are numbers or dates."""
    if column.kind != "text":
        return
    counts = np.bincount(column.values, minlength=len(column.levels))
    texts = [str(level) for level in column.levels]

    def mostly(matched: list[bool]) -> bool:
        hits = counts[matched & (counts > 0)]
        many = len(hits) >= max(10, 0.8 * np.count_nonzero(counts))
        return many or (len(hits) > 1 and 2 * hits.sum() > counts.sum())

    if mostly([bool(_DATE.match(text)) for text in texts]):
        raise time_error(name)
    used = [texts[k] for k in np.flatnonzero(counts)]
    if _are_bands(used, len(index)) or _are_grades(used, counts[counts > 0]):
        return
    # A word after the number is a unit only if it recurs: "1 low" and "2 high" are labels.
    units = [match and (match["unit"] or "") for match in map(_DRESSED_NUMBER.fullmatch, texts)]
    uses = Counter(units)
    if not mostly([unit is not None and (not unit or uses[unit] > 1) for unit in units]):
        return
    plain = np.array([bool(PLAIN_NUMBER.fullmatch(text)) for text in texts])
    odd = np.flatnonzero(~plain[column.values])
    if len(odd):
        row = int(odd[0])
        cause = f"row {row_label(index, row)} holds {column.cell(row)!r}, which is not a number"
    elif not plain.all():
        strays = [text for text, number in zip(texts, plain, strict=True) if not number]
        cause = f"it holds {listing(strays)} in a row that was dropped for a missing value"
    else:
        cause = f"its numbers, such as {column.cell(0)!r}, are all stored as text"
    heading = len(odd) == 0 or (odd.tolist() == [0] and units[column.values[0]] is None)
    raise DataError(
        f"Column {name!r} is text that is mostly numbers: {cause}.{UNITS_ADVICE * heading} "
        "Mend any such cells and convert the column with pd.to_numeric, or write "
        f"C({spelt(name)}) to force categories."
    )


def value_label_advice(name: str, column: Column) -> str:
    """Say what to do about a number that a value label has made a categorical; else return ""."""
    if column.kind not in ("category", "ordered"):
        return ""
    used = column.labelled().levels
    count = sum(isinstance(level, numbers.Real) for level in used)
    labels = [level for level in column.levels if isinstance(level, str)]
    if labels:
        bands = _are_bands([str(level) for level in used], len(column.values))
        suspect = count >= _MANY_NUMBERS and 2 * count > len(used) and not bands
    else:  # read_stata makes an ordered categorical even if no row has the labelled value
        suspect = count >= _VERY_MANY_NUMBERS and column.kind == "ordered"
    if not suspect:
        return ""
    return (
        f"Column {name!r} is a categorical of {count:,} numbers"
        f"{f' and the label {listing(labels, 3)}' if labels else ''}. pd.read_stata and "
        "pd.read_spss make one of any variable that has a value label. To keep it a number, read "
        "the file with convert_categoricals=False, and set its codes for missing to NaN."
    )
