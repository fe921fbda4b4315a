"""Defines the functions that make categories, and choose their levels, reference and contrasts.

Where R reads a number as a position among the levels and formulaic as a level, the level wins if
there is one, with a warning if the two readings differ.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...data.columns import match_levels, read_column
from ...errors import DataWarning
from ...utils.memory import MAX_COEFFICIENTS
from ...utils.notes import collecting, warn
from ...utils.phrases import listing
from .stateful import MOST_COLUMNS, learns, poly, whole

_FORMULAIC = TRANSFORMS["contr"]
LEVELS = "levels"  # the key of whatever a function here learns: levels, a reference or bounds
_WITH_A_BASE = ("treatment", "SAS")


@dataclass(frozen=True)
class Categories:
    """Values that the formula declares to be categorical."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True
    reference: Any = None


def _as_categories(data: Any) -> Categories:
    return data if isinstance(data, Categories) else Categories(data)


def _levels(data: Categories) -> list[Hashable]:
    """Return the levels in their order, before any is made the reference."""
    if data.levels is not None:
        return data.levels
    values = pd.Series(data.values).dropna()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.categories.tolist()
    levels = read_column("categories", values).labelled().levels
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]


def _is_position(value: Any, levels: list) -> bool:
    """Whether R could read this as a position among the levels, counted from 1."""
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return number and 1 <= value <= len(levels) and not value % 1


@dataclass(frozen=True)
class _Coding:
    """A call such as contr.sum(3). It can be read only once the levels are known."""

    kind: str
    args: tuple = ()
    options: dict = field(default_factory=dict)

    def contrasts(self, levels: list) -> Any:
        """Return formulaic's contrasts. In R the first argument is the number of levels."""
        args, options, make = self.args, dict(self.options), getattr(_FORMULAIC, self.kind)
        if "n" in options:
            args = (options.pop("n"), *args)
        elif not args or isinstance(args[0], bool) or not isinstance(args[0], int):
            return make(*args, **options)
        elif self.kind in _WITH_A_BASE and len(args) == 1 and not options and args[0] in levels:
            usual = levels[0 if self.kind == "treatment" else -1]
            if args[0] == len(levels) and args[0] != usual:
                warn(
                    "reference-by-number",
                    f"contr.{self.kind}({args[0]}) makes the level {args[0]} the reference. In R "
                    f"it means {args[0]} levels, with {usual!r} as the reference. Say which you "
                    f"mean with contr.{self.kind}(base={args[0]}) or plain contr.{self.kind}.",
                    DataWarning,
                )
            return make(*args)
        if args[0] != len(levels):
            raise ValueError(
                f"{args[0]!r} in contr.{self.kind}() is not the number of levels, which are "
                f"{listing(levels)}"
            )
        if self.kind == "treatment" and (len(args) > 1 or "base" in options):
            base = args[1] if len(args) > 1 else options["base"]
            return make(levels[whole("base", base, 1, len(levels)) - 1])
        return make(*args[1:], **options)


def _coding(kind: str, *args: Any, **options: Any) -> _Coding:
    return _Coding(kind, args, options)


CONTRASTS = SimpleNamespace(
    **{kind: partial(_coding, kind) for kind in (*_WITH_A_BASE, "sum", "helmert", "poly")},
    diff=_FORMULAIC.diff,
    custom=_FORMULAIC.custom,
)


@learns
def categories(
    data: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
    contr: Any = None,
    base: int | None = None,
    _state: Any = None,
) -> Categories:
    """Declare categories, as C() does. R's argument `base` is a position among the levels."""
    declared, contrasts = _as_categories(data), contr if contrasts is None else contrasts
    if levels is not None:
        declared = replace(declared, levels=list(levels))
        if not all(isinstance(level, Hashable) for level in declared.levels):
            raise ValueError("its levels must be single numbers or labels")
    if contrasts is sum or contrasts is poly:  # R's short names
        contrasts = contrasts.__name__
    if isinstance(contrasts, str):
        contrasts = getattr(CONTRASTS, contrasts.removeprefix("contr."), contrasts)
    if base is not None and contrasts not in (None, CONTRASTS.treatment):
        raise ValueError("base= goes with contr.treatment alone")
    if isinstance(contrasts, partial):
        contrasts = contrasts()
    if isinstance(contrasts, _Coding) or base is not None:
        with collecting() if _state else nullcontext():  # it has warned, if it had to
            if not _state:
                _state[LEVELS] = _levels(declared)
            known = _state[LEVELS]
            coding = contrasts if base is None else _coding("treatment", len(known), base)
            contrasts = coding.contrasts(known)
    return replace(declared, contrasts=contrasts, spans_intercept=spans_intercept)


@learns
def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False, _state: Any = None
) -> Categories:
    """Declare categories, under other `labels` if given. Levels with one label become one level.

    `ordered` changes nothing, since ordered categories are coded as any others are.
    """
    declared = categories(x, levels=levels)
    if labels is None:
        return declared
    if not _state:
        _state[LEVELS] = _levels(declared)
    levels, labels = _state[LEVELS], [labels] if isinstance(labels, str) else list(labels)
    if len(labels) != len(levels):
        raise ValueError(f"it has {len(labels)} labels for the levels {listing(levels)}")
    codes, seen = pd.factorize(pd.Series(declared.values), use_na_sentinel=False)
    positions = match_levels(seen.tolist(), levels)
    if np.any(positions < 0):
        raise ValueError(f"{listing(seen[positions < 0].tolist())} is not among {listing(levels)}")
    named = pd.Categorical(labels, list(dict.fromkeys(labels)))
    return Categories(pd.Series(named[positions[codes]]))


@learns
def relevel(x: Any, ref: Any, _state: Any = None) -> Categories:
    """Make `ref` the reference level."""
    if np.ndim(ref) or isinstance(ref, dict | set):
        raise ValueError("ref must be one level")
    declared = categories(x)
    if not _state:
        _state[LEVELS] = ref
        if _is_position(ref, levels := _levels(declared)):
            at, in_r = match_levels([ref], levels)[0], levels[int(ref) - 1]
            if at < 0:
                _state[LEVELS] = in_r
            elif at != ref - 1:
                warn(
                    "reference-by-number",
                    f"relevel(..., ref={ref}) makes the level {ref} the reference. In R a number "
                    f"is a position, which would choose {in_r!r}. Say which you mean in quotes: "
                    f"ref='{ref}' or ref='{in_r}'.",
                    DataWarning,
                )
    return replace(declared, reference=_state[LEVELS])


def interaction(*factors: Any, sep: str = ".", drop: bool = True) -> Categories:
    """Make a level of each combination that occurs, with the first factor varying fastest."""
    labels, ranks = [], []
    for declared in map(_as_categories, factors):
        levels = _levels(declared)
        codes, seen = pd.factorize(pd.Series(declared.values), use_na_sentinel=False)
        ranks.append(match_levels(seen.tolist(), levels)[codes])
        if np.any(ranks[-1] < 0):
            raise ValueError(f"a value is not among the levels {listing(levels)}")
        labels.append([str(level) for level in levels])
    combinations, codes = np.unique(np.column_stack(ranks[::-1]), axis=0, return_inverse=True)
    names = [sep.join(map(list.__getitem__, labels, row[::-1])) for row in combinations.tolist()]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations read alike when joined by {sep!r}. Pass another sep")
    return Categories(pd.Series(pd.Categorical.from_codes(codes.ravel(), names)))


def hashed(data: Any, levels: int) -> Categories:
    """Sort values into `levels` buckets by the MD5 of their text, whatever their dtype."""
    levels = whole("levels", levels, 1, MAX_COEFFICIENTS)

    def bucket(value: Any) -> int:
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        return int(hashlib.md5(text.encode(), usedforsecurity=False).hexdigest(), 16) % levels

    return Categories([bucket(value) for value in data], None, list(range(levels)), False)


@learns
def cut(
    x: Any,
    bins: Any = None,
    *args: Any,
    breaks: Any = None,
    _state: Any = None,
    **options: Any,
) -> Any:
    """Cut into bands, by pandas' or R's arguments. A number of bins divides the training range."""
    for r, ours in ("dig_lab", "precision"), ("ordered_result", "ordered"):
        if r in options:
            options[ours] = options.pop(r)
    options.update(zip(("right", "labels", "retbins", "precision", "include_lowest"), args))  # noqa: B905
    right, labels = bool(options.pop("right", True)), options.get("labels", False)
    options["ordered"] = not np.ndim(labels) or len(set(labels)) == len(labels)
    if not _state:
        _state[LEVELS] = _bins(x, bins if breaks is None else breaks, right)
        if args and args[0] is not True:
            warn(
                "cut-arguments",
                "The third argument of cut() is right=, as in pandas, where R's is labels=. Name "
                "it, as in cut(x, breaks, labels=...) or cut(x, breaks, right=...).",
                DataWarning,
            )
    bins = _state[LEVELS]
    if options.get("include_lowest") and not right:  # R then includes the highest
        x = pd.Series(np.where(x == bins[-1], np.nextafter(bins[-1], -np.inf), x))
    return pd.cut(x, bins, right, **options)


def _bins(x: Any, bins: Any, right: bool) -> Any:
    """Return the edges of the bands, from a list of them or from their number."""
    if bins is None:
        raise ValueError("it needs breaks, or a number of intervals")
    if isinstance(bins, pd.IntervalIndex):
        return bins
    if np.ndim(bins):
        return np.sort(bins)
    count = whole("the number of intervals", bins, 1, MOST_COLUMNS)
    return pd.cut(x, count, right, labels=False, retbins=True)[1]
