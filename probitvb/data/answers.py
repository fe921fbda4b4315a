"""What a response's values seem to say: "no", or that there was no answer."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Sequence
from typing import cast

from ..utils.phrases import listing

_DENIALS = {"no", "not", "non", "none", "never", "without", "false", "0"}
_DENIALS |= {"absent", "absence", "negative", "neg", "control", "controls", "ctrl"}
_INITIALS = {("n", "y"), ("f", "t")}  # these deny only as a pair: F is also female
# Surveys write 7, 8 and 9, or 77, 97, 997 and the like, or a negative, for kinds of no answer.
_CODE = re.compile(r"9*[789]|7+|8+|-(9*\d|7+|8+)")
_CODE_GAP = 3  # how far such a number lies from the answers, at least
_NO_ANSWER = re.compile(
    r"|n a|na|nan|null|dk|don t know|do not know|refused|missing|unknown|no answer|not applicable"
)


def _words(level: Hashable) -> list[str]:
    """In lower case, without the numbering that labelled files put first, as in "2. No"."""
    text = re.sub(r"^\W*\d+\W+(?=[^\W\d])|(?<=^[01])\.0$", "", str(level))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def is_negative(level: Hashable, other: Hashable) -> bool:
    """Whether `level` reads as the negative of a pair, as "no", "not ill" and "control" do."""
    ours, theirs = _words(level), _words(other)
    if not ours or not theirs or theirs[0] in _DENIALS:
        return False
    if ours[0] == "0":
        return (ours, theirs) == (["0"], ["1"])
    joined = "".join(ours), "".join(theirs)
    prefixed = any(joined[0] == prefix + joined[1] for prefix in ("no", "non", "not"))
    return ours[0] in _DENIALS or joined in _INITIALS or prefixed


def is_whole(level: Hashable) -> bool:
    return isinstance(level, numbers.Real) and float(level).is_integer()


def no_answers(levels: Sequence[Hashable]) -> list[Hashable]:
    """The levels that look like codes for missing, beside two answers or more."""
    if not all(map(is_whole, levels)):
        codes = [level for level in levels if _NO_ANSWER.fullmatch(" ".join(_words(level)))]
        return codes if len(levels) - len(codes) >= 2 else []
    whole = {level: int(cast(float, level)) for level in levels}
    codes = [level for level, number in whole.items() if _CODE.fullmatch(str(number))]
    answers = sorted(number for level, number in whole.items() if level not in codes)
    if len(answers) < 2 or answers[-1] - answers[0] != len(answers) - 1:
        return []
    low, high = answers[0] - _CODE_GAP, answers[-1] + _CODE_GAP
    if len(answers) > 2 and (answers[0] == 0 or 9 not in whole.values()):
        high = max(high, 10)  # a count with a long tail, such as 0 to 5 and 8
    return [] if any(low < whole[code] < high for code in codes) else codes


def missing_advice(name: str, codes: Sequence[Hashable]) -> str:
    verb = "looks like a code" if len(codes) == 1 else "look like codes"
    column = f"data[{name!r}]"
    return (
        f"{listing(codes)} {verb} for missing. If so, have those rows dropped with "
        f"{column} = {column}.mask({column}.isin({list(codes)!r}))."
    )
