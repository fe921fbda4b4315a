"""Finds labels that are different to Python but that a reader would take for one.

Two labels look alike if they differ only in case, in spaces, in invisible characters, in the width
of their letters, by a last full stop, or in the way that they write a whole number or a date. They
are never merged, since they may be meant to differ: the user is told how to merge them.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal

from ..utils.phrases import listing

# More labels than this, mostly in mixed case, are generated keys, in which case does matter.
_MOST_NAMES = 1000
_MOST_REPLACED = 8  # labels that one line of advice can list
# An exponent needs its sign, as R writes it. Without one, "1e5" is more likely a hexadecimal key.
_WHOLE_NUMBER = re.compile(r"[-+]?(\d+(\.0*)?|\d(\.\d+)?[eE]\+\d\d)")
_GENOTYPE = re.compile(r"([a-z])\1", re.IGNORECASE)  # "AA", "Aa" and "aa" are meant to differ


def appearance(label: Hashable, ignore_case: bool = True) -> Hashable:
    """Return a key that is equal for labels that look alike."""
    text = str(label).removesuffix(" 00:00:00")
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).replace("。", ".")
        text = "".join(char for char in text if unicodedata.category(char) not in ("Cc", "Cf"))
    text = "".join(text.split())
    if _WHOLE_NUMBER.fullmatch(text):
        return Decimal(text)
    if text.endswith(".") and text[-2:-1] not in ("", "."):
        text = text[:-1]
    return text.casefold() if ignore_case else text


def are_generated_keys(labels: Sequence[Hashable]) -> bool:
    """Whether these are very many labels such as "aZ3k", which may differ by case alone."""
    if len(labels) <= _MOST_NAMES:
        return False
    sample = [str(label) for label in labels[:: len(labels) // _MOST_NAMES]]
    mixed = sum(text not in (text.lower(), text.upper(), text.title()) for text in sample)
    return 2 * mixed > len(sample)


def look_alikes(labels: Sequence[Hashable]) -> list[list[Hashable]]:
    """Return each set of two or more labels that look alike."""
    if not any(isinstance(label, str) for label in labels):
        return []
    ignore_case = not are_generated_keys(labels)
    sets: dict[Hashable, list[Hashable]] = {}
    for label in labels:
        sets.setdefault(appearance(label, ignore_case), []).append(label)
    repeated = (alike for alike in sets.values() if len(alike) > 1)
    return [alike for alike in repeated if not all(_GENOTYPE.fullmatch(str(k)) for k in alike)]


def describe_look_alikes(sets: Sequence[Sequence[Hashable]]) -> str:
    """List the first few sets, as in "'a', 'a '; 'B', 'b'"."""
    more = f"; and {len(sets) - 3:,} more sets" if len(sets) > 3 else ""
    return "; ".join(map(listing, sets[:3])) + more


def merging_code(name: str, sets: Sequence[Sequence[Hashable]]) -> str:
    """Return a line of pandas that gives each set of labels of the column `name` one spelling."""
    column, spellings = f"data[{name!r}]", {}
    for alike in sets:
        shortest = min(alike, key=lambda label: len(str(label).encode(errors="replace")))
        spellings.update({label: shortest for label in alike if label != shortest})

    def merges(tidy: Callable[[str], str]) -> bool:
        return all(len({tidy(str(label)) for label in alike}) == 1 for alike in sets)

    if len(spellings) > _MOST_REPLACED:
        text = f"{column} = {column}.astype('string').str.strip()"
        if merges(lambda label: label.strip().lower()):
            return f"{text}.str.lower()"
        if merges(lambda label: label.strip().lstrip("0").removesuffix(".0")):
            return f"{text}.str.lstrip('0').str.removesuffix('.0').replace('', '0')"
    return replacing_code(name, spellings)


def replacing_code(name: str, spellings: dict) -> str:
    """Return a line of pandas that respells some labels of the column `name`."""
    column, shown = f"data[{name!r}]", dict(list(spellings.items())[:_MOST_REPLACED])
    rest = f", and so on for {len(spellings) - len(shown):,} more" if shown != spellings else ""
    return f"{column} = {column}.astype(object).replace({shown!r}){rest}"
