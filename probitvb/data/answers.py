"""Reads the wording of labels: which of two says "no", and whether their order is a real one."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np

_DENIALS = {"no", "not", "non", "none", "never", "without", "false", "0"}
_DENIALS |= {"absent", "absence", "negative", "neg", "control", "controls", "ctrl"}
_INITIALS = {("n", "y"), ("f", "t")}  # these deny only as a pair: F is also female
# Common scales, from lowest to highest, of which some parts are also in alphabetical order.
_SCALES = [
    "absent, none, minimal, mild, moderate, severe, very severe",
    "bad, poor, fair, good, very good",
    "low, medium, moderate, high, very high",
    "never, occasionally, rarely, seldom, sometimes, often, usually, very often",
    "no, none, partial, perhaps, some, yes",
    "first, second, third",
    "i, ii, iii, iv, v, vi, vii, viii",
]
_NUMBER = re.compile(r"(?:(?<![\w.])-)?\d+(?:,\d{3}(?!\d))*(?:\.\d+)?")


def label_words(label: Hashable) -> list[str]:
    """Return a label's words in lower case, without a leading number as in "2. No"."""
    text = re.sub(r"^\W*\d+\W+(?=[^\W\d])|(?<=^[01])\.0$", "", str(label))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def is_negative(label: Hashable, other: Hashable) -> bool:
    """Whether `label` reads as the negative of a pair, as "no", "not ill" and "control" do."""
    words, other_words = label_words(label), label_words(other)
    if not words or not other_words or other_words[0] in _DENIALS:
        return False
    if words[0] == "0":
        return (words, other_words) == (["0"], ["1"])
    joined = "".join(words), "".join(other_words)
    prefixed = any(joined[0] == prefix + joined[1] for prefix in ("no", "non", "not"))
    return words[0] in _DENIALS or joined in _INITIALS or prefixed


def is_merely_alphabetical(levels: Sequence[Hashable]) -> bool:
    """Whether three or more labels are sorted as text, and nothing in them bears that order out.

    Rising numbers bear it out ("0-9", "10-19"), as do letters ("A", "B"; "a) low", "b) high") and
    the words of a few common scales.
    """
    texts = [level for level in levels if isinstance(level, str)]
    if len(texts) < max(3, len(levels)):
        return False
    if texts != sorted(texts) and texts != sorted(texts, key=str.casefold):
        return False
    numbers = [[float(n.replace(",", "")) for n in _NUMBER.findall(text)] for text in texts]
    if all(numbers) and numbers != [numbers[0]] * len(texts):
        return numbers != sorted(numbers)
    words = [label_words(text) for text in texts]
    while all(len(parts) > 1 and parts[0] == words[0][0] for parts in words):
        words = [parts[1:] for parts in words]  # "stage" in "stage II"
    if all(parts and len(parts[0]) == 1 for parts in words):
        # Grades run from A to F with at most E left out, unlike "H", "L", "M" or "A", "A+", "A-".
        steps = np.diff([ord(parts[0]) for parts in words])
        return bool(steps.min() < 1 or steps.sum() > len(words))
    phrases = [" ".join(parts) for parts in words]
    scales = (scale.split(", ") for scale in _SCALES)
    return not any([step for step in scale if step in phrases] == phrases for scale in scales)
