"""Reads weights, clusters and strata, which say how the rows were sampled.

The caller's arguments first become columns of the table, so that they follow its rows when some are
dropped, and are saved with it. The functions named `cell_...` then give their values for each cell.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.columns import PLAIN_NUMBER, Column, row_label
from ..data.containers import Frame
from ..data.labels import combined, occurring, one_row_of_each, read_labels
from ..data.roles import Role, check_labels, check_numbers
from ..data.table import Header, Table, read_argument
from ..data.text_values import UNITS_ADVICE
from ..errors import DataError, DataWarning, OptionError
from ..formula.learn import Kept, complete_rows
from ..utils.notes import collecting, warn
from ..utils.phrases import listing
from ..utils.types import Array, ColumnOrValues
from .options import DataOptions

_MOST_OBSERVATIONS = 2.0**53  # beyond which a float cannot count them
_ReadColumn = Callable[[str, ColumnOrValues, Frame], Column]


class Strata(NamedTuple):
    """The strata of a survey, within each of which the sampling units were drawn.

    A sampling unit is a cluster, or a row of the data if there are no clusters. `sizes` also counts
    the units that have no cell, because their rows had a sampling weight of 0 or a missing value.
    Such a unit was still drawn, and its total of anything is 0.
    """

    codes: Array  # (cells,) the stratum of each cell, numbered from 0
    sizes: Array  # (strata,) the number of sampling units in each stratum
    labels: tuple[Hashable, ...]  # (strata,)


class Weighting(NamedTuple):
    """The caller's arguments, each None, a column's name, or a value for each row."""

    freq_weights: ColumnOrValues = None
    sampling_weights: ColumnOrValues = None
    cluster: ColumnOrValues = None
    strata: ColumnOrValues = None

    def read(
        self, frame: Frame, header: Header, options: DataOptions
    ) -> tuple[DataOptions, dict[str, Column]]:
        """Return the options with these filled in, and the columns that they name, for all rows."""
        if self.freq_weights is not None and self.sampling_weights is not None:
            raise OptionError(
                "Give freq_weights or sampling_weights, not both. If a row stands for several "
                "people who were sampled one by one, repeat it, as with "
                "data.loc[data.index.repeat(data['n'])], and give each person's sampling weight. "
                "A row of cbind counts is not the same: it is taken to be one sampled unit."
            )
        if self.strata is not None and self.freq_weights is not None and self.cluster is None:
            raise OptionError(
                "strata= with freq_weights= needs cluster=, to say which units were sampled. If "
                "the observations were sampled one by one, give each a row, as with "
                "data.loc[data.index.repeat(data['n'])]. For survey weights use sampling_weights=."
            )
        columns, sampled = {}, self.sampling_weights is not None
        if self.cluster is not None:
            name, columns[name] = _read_named("cluster", self.cluster, _read_labels, frame, header)
            options = replace(options, cluster=name)
        if self.strata is not None:
            name, columns[name] = _read_named("strata", self.strata, _read_labels, frame, header)
            options = replace(options, strata=name)
        argument = "sampling_weights" if sampled else "freq_weights"
        if (values := getattr(self, argument)) is not None:
            name, weights = _read_named(argument, values, read_argument, frame, header)
            columns[name] = _checked(argument, weights, frame)
            options = replace(options, weights=name, sampled=sampled)
        return options, columns


def _read_labels(argument: str, values: ColumnOrValues, frame: Frame) -> Column:
    """Read clusters or strata, which may be of any dtype but must be one column."""
    if isinstance(values, str):
        header, parts = Header(frame), re.split(r"\s*[:/+*]\s*", values)
        if values not in header and len(parts) > 1 and all(part in header for part in parts):
            raise _several_columns(argument, parts)
    short = isinstance(values, list | tuple) and 0 < len(values) < len(frame)
    if short and all(isinstance(name, str) and name in frame.columns for name in values):
        raise _several_columns(argument, values)
    return read_argument(argument, values, frame, read_labels)


def _several_columns(argument: str, names: Sequence[str]) -> DataError:
    joined = " + ':' + ".join(f"data[{name!r}].astype(str)" for name in names)
    nesting = (
        " If sampling units are numbered within strata, name the strata with strata=. If clusters "
        "lie within larger ones, as classes do in schools, name the outer one. Crossed ones need "
        "group terms."
    )
    return DataError(
        f"{argument} takes one column's name, not {listing(names)} together. To make one of each "
        f"combination, pass {argument}={joined}.{nesting * (argument == 'cluster')}"
    )


def _read_named(
    argument: str, values: ColumnOrValues, read: _ReadColumn, frame: Frame, header: Header
) -> tuple[str, Column]:
    """Read an argument, and choose its name in the table.

    That is its column's name if it was given as "w" or as data["w"], so that "." can leave the
    column out. Otherwise it is the argument's own.
    """
    label = values if isinstance(values, str) else getattr(values, "name", None)
    name = unicodedata.normalize("NFC", str(label))
    if isinstance(values, str):
        return name, read(argument, name, frame)
    column = read(argument, values, frame)
    if label is not None and header.names.count(name) == 1:
        # A column that cannot be read is not the one that was, and its warnings are not due.
        with suppress(DataError), collecting():
            namesake = read(argument, name, frame)
            if np.array_equal(namesake.values, column.values, equal_nan=True):
                return name, column
    while argument in header:
        argument += "="
    return argument, column


def _checked(argument: str, weights: Column, frame: Frame) -> Column:
    """Return the weights, or refuse them if any is not a finite number of 0 or more."""
    if not weights.numeric:
        strays = [k for k, v in enumerate(weights.levels) if not PLAIN_NUMBER.fullmatch(str(v))]
        row = int(np.argmax(np.isin(weights.values, strays) if strays else ~weights.missing()))
        raise DataError(
            f"{argument} must be numbers, but row {row_label(frame.index, row)} holds the label "
            f"{weights.cell(row)!r}. Convert them with pd.to_numeric.{UNITS_ADVICE * (row == 0)}"
        )
    if (bad := (weights.values < 0) | np.isinf(weights.values)).any():
        row = int(bad.argmax())
        raise DataError(
            f"{argument} must be finite and not negative, but row {row_label(frame.index, row)} "
            f"has {weights.values[row]:g}. Correct it or, if it is a code for missing, make it "
            "NaN to have the row dropped."
        )
    return weights


def usable_rows(
    table: Table, options: DataOptions, missing: str
) -> tuple[Table, Kept, DataOptions]:
    """Keep the rows with some weight and no missing value, and check their weights and labels.

    The options that are returned count the rows and sampling units that were dropped.
    """
    used, kept, options = _weighted_rows(table, options, missing)
    if options.weights is not None:
        check_numbers({options.weights: ""}, used, Role.COUNT)
    for name, role in (options.cluster, Role.CLUSTER), (options.strata, Role.STRATUM):
        if name is not None:
            check_labels(name, occurring(used.column(name)).levels, role)
    if options.strata is not None:
        options = replace(options, stratum_sizes=_stratum_sizes(table, kept.mask, options))
    return used, kept, options


def _stratum_sizes(table: Table, used: Array, options: DataOptions) -> tuple[int, ...]:
    """Count the sampling units that were drawn in each stratum that has a `used` row.

    As in R's survey package, a subpopulation keeps the count of the whole sample. A row is outside
    the sample only if its place in the design is unknown, or its frequency is 0.
    """
    drawn = ~np.any([table.column(name).missing() for name in options.columns], axis=0)
    if options.weights is not None and not options.sampled:
        drawn &= table.column(options.weights).values > 0
    sample = table.only(options.columns).take(drawn)
    strata = occurring(sample.column(str(options.strata))).values
    clusters = _cluster_codes(sample, options)
    sizes = np.bincount(strata if clusters is None else strata[one_row_of_each(clusters)])
    return tuple(sizes[np.unique(strata[used[drawn]])].tolist())


def _weighted_rows(
    table: Table, options: DataOptions, missing: str
) -> tuple[Table, Kept, DataOptions]:
    if options.weights is None:
        return *complete_rows(table, missing), options
    mask = table.column(options.weights).values != 0
    if len(table) and not mask.any():
        raise DataError(f"No rows are left: every weight in {options.weights!r} is 0.")
    options = replace(options, weightless=int(np.sum(~mask)))
    table, kept = complete_rows(table.take(mask) if options.weightless else table, missing)
    mask[mask] = kept.mask
    if not options.sampled:
        _check_frequencies(table.column(str(options.weights)).values, table)
    return table, kept._replace(mask=mask), options


def _check_frequencies(weights: Array, table: Table) -> None:
    """Refuse or warn of frequency weights that cannot be counts."""
    if np.minimum(weights, _MOST_OBSERVATIONS).sum() >= _MOST_OBSERVATIONS:
        raise DataError(
            f"freq_weights reach {weights.max():g}, which is no count of observations. If they "
            "are relative weights, pass them as sampling_weights."
        )
    if (broken := np.abs(weights - np.round(weights)) > 1e-8 * weights).any():
        row = int(broken.argmax())
        warn(
            "fractional-frequencies",
            f"freq_weights are not whole numbers: row {row_label(table.index, row)} has "
            f"{weights[row]:g}. They are taken as counts, so the intervals are those of "
            f"{weights.sum():,.6g} observations. For survey or inverse-probability weights, use "
            "sampling_weights.",
            DataWarning,
        )


def cell_weights(cells: Table, trials: Array | None, options: DataOptions) -> Array | None:
    """Return frequencies as they are, or sampling weights scaled to a mean of 1 an observation."""
    if options.weights is None:
        return None
    weights = cells.column(options.weights).values.copy()
    if options.sampled:
        weights /= weights.max()  # so that their sum cannot overflow
        weights /= np.average(weights, weights=trials)
    return weights


def cell_clusters(cells: Table, options: DataOptions) -> Array | None:
    """Return each cell's cluster, numbered from 0. One label in two strata is two clusters."""
    codes = _cluster_codes(cells, options)
    if codes is not None and not codes.any():
        label = occurring(cells.column(str(options.cluster))).levels[0]
        raise DataError(
            f"All the rows used are in one cluster, {label!r} of {options.cluster!r}. "
            "Clustered intervals come from the differences between clusters, so they need many."
        )
    return codes


def _cluster_codes(table: Table, options: DataOptions) -> Array | None:
    if options.cluster is None:
        return None
    clusters = occurring(table.column(options.cluster)).values
    if options.strata is None:
        return clusters
    return combined([occurring(table.column(options.strata)).values, clusters], sort=True)


def cell_strata(table: Table, rows: Array | None, options: DataOptions) -> Strata | None:
    """Return the strata of the cells, which are these `rows` of the table, or all if None."""
    if options.strata is None:
        return None
    strata = occurring(table.column(options.strata))
    sizes = np.array(options.stratum_sizes, dtype=np.intp)
    if len(sizes) != len(strata.levels):
        raise ValueError("its stratum sizes do not fit its strata")
    # A row of cbind counts with no trial has no cell, so a whole stratum may have none.
    cells = strata if rows is None else strata.take(rows)
    occupied, codes = np.unique(cells.values, return_inverse=True)
    return Strata(codes, sizes[occupied], tuple(strata.levels[k] for k in occupied))
