"""Evaluates the factors of a formula, and encodes each as numeric columns.

A factor is one operand of the formula, such as `x`, `g` or `bs(age, 4)`; a term is a product of
factors. There are three kinds: one number a row (`Factor`), several (`Basis`), and a label
(`Categorical`). The columns have the names that formulaic would give them.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, DiffContrasts, PolyContrasts

from ..data.columns import Column, match_levels, read_column, row_label
from ..data.missing_codes import lost_level_advice
from ..data.table import Table
from ..data.text_values import refuse_disguised, value_label_advice
from ..errors import DataError, FormulaError, ProbitVBError
from ..utils.notes import collecting
from ..utils.phrases import listing, suggestion
from ..utils.types import Array
from .expressions.categories import Categories
from .expressions.expression import Expression


@dataclass(frozen=True)
class Block:
    """Several numeric columns from one expression, such as a spline basis."""

    values: Array  # (columns, n)
    fields: tuple[Hashable, ...]
    redundant: Hashable | None  # the field to drop if the columns sum to the intercept


@dataclass(frozen=True, slots=True)
class Source:
    """Where a factor's values come from: a column, or an expression of columns."""

    label: str
    expression: Expression | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.label,) if self.expression is None else self.expression.variables

    def evaluate(self, table: Table, finite: bool = True) -> Column | Block | Categories:
        """Return the values on a complete table; `finite` refuses NaN and infinity among them."""
        if self.expression is None:
            return table.column(self.label)
        try:
            result = self.expression.evaluate(table)
            declared = isinstance(result, Categories)
            value = self._read(result.values if declared else result, table)
        except (ProbitVBError, Warning):
            raise
        except Exception as error:
            self._refuse_disguised(table)
            reason = str(error)
            if "truth value of a" in reason:
                reason = (
                    "it needs a whole column at once. Use pmax, pmin or ifelse for max, min or if."
                )
            advice = (value_label_advice(name, table.column(name)) for name in self.variables)
            reason = next(filter(None, advice), reason)
            raise FormulaError(f"Cannot evaluate {self.label}: {reason}") from error
        if finite or declared:
            self._refuse_not_finite(value, table)
        if not declared:
            if isinstance(value, Column) and value.kind == "text":  # "1,5" * 2 is text again
                self._refuse_disguised(table)
            return value
        if isinstance(value, Block):
            raise FormulaError(f"{self.label}: categories must come from a single column.")
        # Expressions see every number as a float, but levels should read as the data do.
        kinds = {table.column(name).kind for name in self.variables}
        if value.kind == "number" and len(kinds) == 1 and kinds <= {"integer", "bool"}:
            value = replace(value, kind=kinds.pop())
        if value.kind == "integer" and np.any(np.abs(value.values) > 2**53):
            raise DataError(
                f"{self.label} has whole numbers of 16 digits or more, which floats cannot tell "
                "apart. Convert the column with .astype('category')."
            )
        return replace(result, values=value)

    def _refuse_disguised(self, table: Table) -> None:
        for name in self.variables:
            refuse_disguised(name, table.column(name), table.index)

    def _read(self, result: Any, table: Table) -> Column | Block:
        """Convert whatever an expression returned to one column or a block of them."""
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = result.__wrapped__ if metadata else result
        fields: Sequence[Hashable]
        if isinstance(result, dict | pd.DataFrame):
            fields = [key for key in result if not str(key).startswith("__")]
            values = np.array([np.asarray(result[key], dtype=float) for key in fields])
        elif np.ndim(result) == 2:
            values = np.asarray(result, dtype=float).T
            fields = (metadata and metadata.column_names) or range(len(values))
        elif np.shape(result) == (len(table),):
            return read_column(self.label, pd.Series(result))
        else:
            values, fields = np.empty(0), ()
        if values.shape[1:] != (len(table),):
            raise FormulaError(
                f"{self.label} must give one value for each of the {len(table)} rows."
            )
        redundant = metadata.drop_field if metadata and metadata.spans_intercept else None
        return Block(values, tuple(fields), redundant)

    def _refuse_not_finite(self, value: Column | Block, table: Table) -> None:
        numeric = isinstance(value, Block) or value.numeric
        bad = np.atleast_2d(~np.isfinite(value.values) if numeric else value.values < 0)
        if not bad.any():
            return
        row = int(bad.any(axis=0).argmax())
        made = np.atleast_2d(value.values)[bad[:, row].argmax(), row] if numeric else np.nan
        cells = ", ".join(f"{name} = {table.column(name).cell(row)!r}" for name in self.variables)
        raise DataError(
            f"{self.label} is not finite ({'NaN' if np.isnan(made) else made}) in "
            f"{table.describe_rows(bad.max(axis=0))}, first in row "
            f"{row_label(table.index, row)}, where {cells}. Change the transform, or correct or "
            "remove those rows."
        )


class Factor:
    """A numeric factor of one column. Subclasses have several, or levels."""

    spans_intercept = False  # whether its columns add up to one, so that one may be redundant
    levels: tuple[Hashable, ...] = ()
    indicator = False  # whether it is an expression that gives 0 or 1, such as I(age > 40)
    inline_statistic = False  # whether a row's value depends on the other rows

    def __init__(self, source: Source) -> None:
        self.source, self.label = source, source.label

    def names(self, reduced: bool) -> list[str]:
        """Return the names of its columns, without the redundant one if `reduced`."""
        return [self.label]

    def values(self, table: Table, finite: bool = True) -> Array:
        """Evaluate it on a table with no missing value, in the form that `fill` takes."""
        value = self.source.evaluate(table, finite)
        if isinstance(value, Categories) or not (isinstance(value, Block) or value.numeric):
            raise DataError(f"{self.label} was numeric in the training data, but is not here.")
        return value.values

    def fill(self, values: Array, reduced: bool, out: Array) -> None:
        """Write the encoded columns into the rows of `out`."""
        out[:] = values

    def state(self) -> dict[str, Any]:
        """Return what `restore_factor` needs, as plain values for a saved file."""
        return {"indicator": self.indicator, "inline_statistic": self.inline_statistic}

    def depends_on_other_rows(self, table: Table, values: Array) -> bool:
        """Whether a row's value changes with the rows around it, as an inline statistic's does."""
        n, table = len(table), table.only(self.source.variables)
        for rows in (slice(n // 3, n // 3 + 1), slice(0, 2), slice(max(n // 2, n - 50), n)):
            expected = values[..., rows]
            try:
                with collecting():
                    part = self.values(table.take(rows))
            except ProbitVBError:
                return True
            except Warning:  # another library's, under a filter that makes it an error
                continue
            slack = 1e-9 * np.abs(values[..., :: 1 + n // 1000]).max()
            if part.shape != expected.shape or not np.allclose(part, expected, 1e-9, slack):
                return True
        return False


class Basis(Factor):
    """A numeric factor of several columns."""

    def __init__(self, source: Source, block: Block) -> None:
        super().__init__(source)
        self._fields, self._redundant = block.fields, block.redundant
        self.spans_intercept = block.redundant is not None

    def state(self) -> dict[str, Any]:
        return {**super().state(), "fields": self._fields, "redundant": self._redundant}

    def _kept(self, reduced: bool) -> list[int]:
        return [k for k, key in enumerate(self._fields) if not (reduced and key == self._redundant)]

    def names(self, reduced: bool) -> list[str]:
        return [f"{self.label}[{self._fields[k]}]" for k in self._kept(reduced)]

    def fill(self, values: Array, reduced: bool, out: Array) -> None:
        if len(values) != len(self._fields):
            raise DataError(
                f"{self.label} gave {len(self._fields)} columns for the training data, but "
                f"{len(values)} here."
            )
        out[:] = values[self._kept(reduced)]


class Categorical(Factor):
    """A factor with levels: treatment-coded, unless the formula gives contrasts."""

    def __init__(self, source: Source, declared: Categories, levels: Sequence[Hashable]) -> None:
        super().__init__(source)
        self.levels, self.spans_intercept = tuple(levels), declared.spans_intercept
        self._codings: dict[bool, tuple[list[str], Array]] = {}
        self.reference = 0  # the position of the level that the others are compared with
        self.uses_order = False  # whether its contrasts depend on the order of its levels
        if declared.contrasts is not None and len(levels) > 1:
            try:
                self._code(declared.contrasts)
            except Exception as error:
                raise FormulaError(
                    f"Cannot code {self.label}, whose levels are {listing(levels)}: {error}"
                ) from error

    def state(self) -> dict[str, Any]:
        coding = {"codings": self._codings, "reference": self.reference}
        levels = {"levels": self.levels, "spans_intercept": self.spans_intercept}
        return {**super().state(), **levels, **coding}

    def _code(self, contrasts: Any) -> None:
        """Make the full and the reduced coding matrix of the formula's contrasts."""
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        self.uses_order = isinstance(contrasts, PolyContrasts | DiffContrasts)
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        levels = list(self.levels)
        for reduced in (False, True):
            matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
            names = [pattern.format(name=self.label, field=field) for field in matrix.columns]
            self._codings[reduced] = names, matrix.to_numpy(dtype=float).T
        self.reference = int(np.argmin(self._codings[True][1].any(axis=0)))

    def names(self, reduced: bool) -> list[str]:
        if self._codings:
            return self._codings[reduced][0]
        return [f"{self.label}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]

    def values(self, table: Table, finite: bool = True) -> Array:
        value = self.source.evaluate(table)
        return self.codes(value.values if isinstance(value, Categories) else value, table)

    def codes(self, column: Any, table: Table) -> Array:
        """Return each row's position among the levels, or refuse a level that is not one."""
        labels = column.labelled()
        codes = match_levels(labels.levels, self.levels)[labels.values]
        if np.any(codes < 0):
            row = int(np.argmax(codes < 0))
            raise unseen_level(self.label, labels, table, row, self.levels)
        return codes

    def fill(self, values: Array, reduced: bool, out: Array) -> None:
        if self._codings:
            np.take(self._codings[reduced][1], values, axis=1, out=out)
        else:
            np.equal(values, np.arange(int(reduced), len(self.levels))[:, None], out=out)


def unseen_level(name: str, column: Column, table: Table, row: int, known: Sequence) -> DataError:
    """Return the error for a row whose level the model has not seen."""
    level = column.cell(row)
    return DataError(
        f"{name} has the level {level!r} in row {row_label(table.index, row)}, which the model has "
        f"not seen. Its levels are {listing(known, 10)}.{suggestion(str(level), map(str, known))} "
        f"Recode such rows, or set them to missing.{lost_level_advice([level])}"
    )


def declared_levels(name: str, declared: Categories) -> list[Hashable]:
    """Return the levels in their declared order, the reference first.

    Those that do not occur vanish, unless contrasts or buckets were declared for the whole list.
    """
    levels = list(declared.values.labelled().levels)
    if declared.levels is not None:
        used = set(match_levels(levels, declared.levels).tolist())
        whole = declared.contrasts is not None or not declared.spans_intercept or -1 in used
        levels = [level for k, level in enumerate(declared.levels) if whole or k in used]
    if declared.reference is not None:
        position = match_levels([declared.reference], levels)[0]
        if position < 0:
            raise FormulaError(
                f"{name}: {declared.reference!r} is not among the levels {listing(levels)}."
            )
        levels.insert(0, levels.pop(position))
    return levels


def learn_factor(
    source: Source, table: Table, levels: Sequence[Hashable] = ()
) -> tuple[Factor, Array]:
    """Fit a factor to the training table, and return its values too. `levels` fixes its levels."""
    value = source.evaluate(table)
    if isinstance(value, Block):
        return Basis(source, value), value.values
    if isinstance(value, Column):
        if value.numeric:
            factor = Factor(source)
            factor.indicator = bool(source.expression and np.isin(value.values, (0, 1)).all())
            return factor, value.values
        refuse_disguised(source.label, value, table.index)
        value = Categories(value)
    categorical = Categorical(source, value, levels or declared_levels(source.label, value))
    return categorical, categorical.codes(value.values, table)


def restore_factor(source: Source, state: dict[str, Any]) -> Factor:
    """Make again the factor that gave this `state`, without any training row."""
    factor = Factor(source)
    if "fields" in state:
        factor = Basis(source, Block(np.empty(0), state["fields"], state["redundant"]))
    elif "levels" in state:
        declared = Categories(None, spans_intercept=state["spans_intercept"])
        factor = Categorical(source, declared, state["levels"])
        factor._codings, factor.reference = state["codings"], state["reference"]  # noqa: SLF001
    factor.indicator, factor.inline_statistic = state["indicator"], state["inline_statistic"]
    return factor
