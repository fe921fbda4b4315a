"""Evaluates the expression of one factor, such as `log(Sepal.Length)` or `I(x^2)`.

Its transforms learn from the first table that it sees, and apply the same to any later one. The
caller's own functions may read a global variable that changes after the fit, which would silently
change the predictions. So their training values are kept, and computed again before each use.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ...data.columns import row_label
from ...data.table import Header, Table
from ...errors import DataError, DataWarning, FormulaError
from ...utils.notes import collecting, warn
from ...utils.types import Array
from .categories import LEVELS, Categories
from .editions import EDITIONS, LATEST
from .functions import LIBRARIES
from .names import Program, shortened
from .operators import Chains

# A change that moves one row in a hundred shows in this many all but 4 times in 100,000.
_REFERENCE_ROWS = 1_000
_CONSTANTS = (int, float, str, bytes, type(None), np.generic, np.ndarray, range)


class _ReferenceValues(NamedTuple):
    """Training rows, and what the expression gave for them at the fit."""

    table: Table
    values: Array


class Expression:
    """An expression that is compiled once, and can then be evaluated on any table."""

    def __init__(
        self,
        text: str,
        header: Header,
        context: Mapping[str, Any],
        rows: int,
        edition: int = LATEST,
    ) -> None:
        program = Program(text, header, context, rows, EDITIONS[edition])
        self.label, self.context = program.label, program.context
        self.identity = program.identity  # equal for two spellings of one expression
        self.function = program.function  # the outermost call, if it is a plain name
        self.rowwise = program.rowwise  # whether a row's value is sure not to depend on the others
        self._source, self._aliases, self._edition = program.source, program.aliases, edition
        self._state: dict[int, dict] = {}
        self._trained = False
        # Of a subsample of the training rows, and then of all of them if there are more.
        self._references: list[_ReferenceValues] = []

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self._aliases)

    def evaluate(self, table: Table) -> Any:
        """Return its value on a table with no missing value. The first call is the training."""
        if self._trained:
            self._check_unchanged(self._references[:1])
            return self._run_checked(table)
        result = self._learn(table)
        self._trained = True
        if self._changeable():
            self._keep_reference_values(table, result)
        return result

    def require_unchanged(self) -> None:
        """Refuse to go on if the caller's own code no longer gives its training values."""
        self._check_unchanged(self._references[-1:])

    def state(self) -> dict[int, dict]:
        """Return what its transforms learnt from the training rows, for a saved file."""
        return self._state

    def restore(self, state: dict[int, dict]) -> None:
        """Take over a `state`, in place of learning from rows."""
        self._state, self._trained = state, True

    def take_levels_from(self, fitted: Expression) -> None:
        """Before learning from a part of `fitted`'s rows, take over its bands and its levels."""
        self._state = fitted.level_states()

    def level_states(self) -> dict[int, dict]:
        """Return what the calls that define categories have learnt."""
        return {key: dict(state) for key, state in self._state.items() if LEVELS in state}

    def _run(self, table: Table, chains: Chains | None = None) -> Any:
        edition = EDITIONS[self._edition]
        chains = chains or Chains(edition.operators)
        names = {alias: table.column(name).series() for name, alias in self._aliases.items()}
        helpers = {
            "_call_": partial(self._with_state, table.counts),
            "_chain_": chains,
            "_prefix_": chains.prefix,
        }
        with np.errstate(all="ignore"):
            value = eval(self._source, {**edition.functions, **self.context, **helpers, **names})
        # A float32 column is read as the decimals that it prints, but these were computed.
        dtype = getattr(value, "dtype", None)
        return value.astype(float) if dtype in (np.float16, np.float32) else value

    def _with_state(self, counts: Array | None, key: int, function: Any) -> Any:
        """Give the function of call number `key` its own state, if it is one that learns."""
        if getattr(function, "learns", False) is True:
            return partial(function, _state=self._state.setdefault(key, {}), _counts=counts)
        if getattr(function, "__is_stateful_transform__", False):
            if counts is not None and key not in self._state:
                warn(
                    "unweighted-transform",
                    f"{shortened(self.label)} has a transform of your own, which learns from each "
                    "row once, whatever its count or weight. Compute the column before the fit.",
                    DataWarning,
                )
            return partial(function, _state=self._state.setdefault(key, {}))
        return function

    def _run_checked(self, table: Table) -> Any:
        """Evaluate it, with a warning if the value rests on a comparison with NaN."""
        operators = EDITIONS[self._edition].operators
        chains = Chains(operators)
        result = self._run(table, chains)
        if chains.met_nan:
            with collecting():
                other = self._run(table, Chains(operators, contrary=True))
            if len(rows := _differing_rows(_as_array(result), _as_array(other))):
                changed = np.isin(np.arange(len(table)), rows)
                warn(
                    "nan-comparison",
                    f"{shortened(self.label)} compares a value that is not a number (NaN) in "
                    f"{table.describe_rows(changed)}, first in row "
                    f"{row_label(table.index, min(rows[0], len(table) - 1))}. It counts as "
                    "neither equal, less nor greater, where R would drop the row. Remove those "
                    "rows, or say what they are, as in x > 0 & log(x) > 1.",
                    DataWarning,
                )
        return result

    def _learn(self, table: Table) -> Any:
        """Evaluate it in training. The caller's code cannot take counts, so it gets repeats."""
        counts = table.counts
        if self.rowwise or counts is None or np.any(counts % 1):
            return self._run_checked(table)
        if not len(table) < counts.sum() <= EDITIONS[self._edition].most_repeated:
            return self._run_checked(table if np.any(counts != 1) else table.counted(None))
        repeats = counts.astype(np.intp)
        repeated = self._used_columns(table).take(np.repeat(np.arange(len(table)), repeats))
        return _take_rows(self._run_checked(repeated), np.cumsum(repeats) - repeats, len(repeated))

    def _used_columns(self, table: Table) -> Table:
        return table.only(self.variables).counted(None)

    def _changeable(self) -> list[str]:
        """Name the caller's objects that may read something which changes after the fit."""
        return [name for name, value in self.context.items() if not _is_fixed(value)]

    def _reevaluate(self, table: Table) -> Array | None:
        """Return the values on these rows, or None if the caller's code fails on them."""
        try:
            with collecting():
                return _as_array(self._run(table))
        except DataError:
            raise
        except Exception:
            return None

    def _keep_reference_values(self, table: Table, result: Any) -> None:
        """Keep the training values of all the rows, and of a subsample that is quick to check."""
        whole = self._used_columns(table)
        # With counts the result may be that of the repeated rows, which are not kept.
        parts = [(whole, _as_array(result) if table.counts is None else self._reevaluate(whole))]
        if len(table) > _REFERENCE_ROWS:
            rows = np.random.default_rng(0).choice(len(table), _REFERENCE_ROWS, replace=False)
            few = whole.take(np.sort(rows))
            parts.insert(0, (few, self._reevaluate(few)))
        references = [
            _ReferenceValues(part, values) for part, values in parts if values is not None
        ]
        if all(map(self._agrees, references[:1])):  # a random function can be held to nothing
            self._references = references

    def _agrees(self, reference: _ReferenceValues) -> bool:
        now = self._reevaluate(reference.table)
        return now is not None and not len(_differing_rows(reference.values, now))

    def _check_unchanged(self, references: list[_ReferenceValues]) -> None:
        if not all(map(self._agrees, references)):
            raise FormulaError(
                f"{shortened(self.label)} no longer gives the values that it gave for the "
                f"training rows: something that {' or '.join(self._changeable())} reads, such as "
                "a global variable, has changed since the fit. Set it back, or fit again. A "
                "constant that the formula itself names, as in f(x, limit), is remembered."
            )


def _is_fixed(value: Any) -> bool:
    """Whether an object is a constant, our own copy of some, or a library's module or function."""
    if isinstance(value, list | tuple | set | dict):
        return all(map(_is_fixed, value.values() if isinstance(value, dict) else value))
    if isinstance(value, ModuleType):
        return value.__name__.split(".")[0] in (*LIBRARIES, "pandas")
    return isinstance(value, (*_CONSTANTS, np.ufunc))


def _take_rows(value: Any, rows: Array, length: int) -> Any:
    """Take some of a value's `length` rows. A value of another length is left to be refused."""
    if metadata := getattr(value, "__formulaic_metadata__", None):
        return FactorValues(_take_rows(value.__wrapped__, rows, length), metadata=metadata)
    if isinstance(value, Categories):
        return replace(value, values=_take_rows(value.values, rows, length))
    if isinstance(value, dict):
        return {key: _take_rows(column, rows, length) for key, column in value.items()}
    if np.shape(value)[:1] != (length,):
        return value
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    return [value[row] for row in rows] if isinstance(value, list | tuple) else value[rows]


def _as_array(value: Any) -> Array:
    """Copy a value into one plain array, with a row for each row of the table."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Categories):
        return _as_array(value.values)
    if isinstance(value, dict):
        value = np.column_stack([value[key] for key in value if not str(key).startswith("__")])
    array = np.array(value, ndmin=1)
    return array.astype(float if array.dtype.kind in "fiub" else str)


def _differing_rows(first: Array, second: Array) -> Array:
    """Return the rows in which two arrays differ by more than rounding."""
    if first.shape != second.shape or first.dtype.kind != second.dtype.kind:
        return np.arange(len(first))
    if first.dtype.kind == "f":
        slack = 1e-12 * np.abs(first[np.isfinite(first)]).max(initial=0)
        same = np.isclose(first, second, 1e-9, slack, equal_nan=True)
    else:
        same = first == second
    return np.flatnonzero(~same.all(axis=tuple(range(1, same.ndim))))
