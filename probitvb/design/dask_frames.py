"""Training data from a formula and a Dask DataFrame, learnt in three or four passes.

1. The response, the weights, the clusters and the strata come to the client whole, with the places
   of the predictors' missing values. They are then read as those of any frame are.
2. An *outline* of the predictors comes too: a seeded sample, with a row for every level and for
   each number's extremes. The formula is learnt from it, and the checks on data look at it.
3. A transform that learns from the rows, such as `scale(x)` or `C(k)`, is shown all of them, a few
   columns at a time. Only splines take their knots from the outline.
4. The workers summarize the encoded inputs, which gives the standardization.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.containers import as_frame
from ..data.table import Header, Table
from ..errors import DataError, FormulaError, NotAvailableError, ProbitVBError
from ..formula.factors import Source, learn_factor
from ..formula.learn import learn_encoder
from ..formula.parse import Parsed, parse, require_text
from ..utils.memory import CACHED_BLOCK
from ..utils.notes import Note, collecting, distinct, give
from ..utils.phrases import listing
from ..utils.types import Array
from .base import ALL
from .options import DataOptions
from .partitions import (
    MOST_LEVELS,
    FrameDesign,
    FrameVariables,
    Partitions,
    fingerprint,
    part_of_frame,
    read_frame,
    stack_frames,
)
from .spec import Rows, Spec, table_schema
from .standardization import ColumnStatistics, summarize
from .training import Training, keeping_notes, read_cells, settled
from .weights import Weighting, cell_strata, usable_rows
from .workers import Workers

_SPLINES = ("bs", "ns", "cr", "cs", "cc")
_COLUMNS_AT_ONCE = 5  # brought whole to the client, at 16 bytes a row each while they are stacked
_COUNTING_CHECKS = ("missing-code", "nan-comparison")  # warnings that say in how many rows
IN_MEMORY = "Fit it in memory, on data[columns].compute() or on data.sample(frac=...).compute()."


@keeping_notes
def from_dask_frame(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    options: DataOptions,
    missing: str,
    weighting: Weighting,
) -> Training:
    """Do what `from_formula` does, and leave the predictors with the workers."""
    from dask.dataframe.utils import make_meta

    require_text(formula)
    header = Header(make_meta(data))
    data, weighting = _with_named_arguments(data, weighting, header)
    empty = as_frame(make_meta(data))
    by_name = Weighting(*(value if isinstance(value, str) else None for value in weighting))
    named = [value for value in by_name if value is not None]
    if all(value is None or isinstance(value, str) for value in weighting):
        by_name.read(empty, Header(empty), options)  # its refusals need no pass
    parsed = parse(formula, header, context, -1, options.edition, named)
    if parsed.groups:
        raise NotAvailableError(
            "Group terms are not fitted on a Dask DataFrame. To allow for dependence within "
            f"groups, use cluster={parsed.groups[0].by[0]!r}; for a few groups, make it a factor. "
            f"To keep the group term: {IN_MEMORY}"
        )
    names = list(dict.fromkeys([*parsed.response.variables, *parsed.variables]))
    whole = list(dict.fromkeys([*parsed.response.variables, *named]))
    positions = {Header(empty).position(name) for name in [*names, *whole]}
    partitions, frame, incomplete = _scan(data[list(data.columns[sorted(positions)])], whole, names)

    options, columns = weighting.read(as_frame(frame), header, options)
    table = read_frame(frame, [name for name in names if name in whole]).replace(incomplete)
    table = table.only(name for name in names if name in table.columns)
    table = table.replace({name: column for name, column in columns.items() if name not in names})
    del frame, incomplete, columns
    table, kept, options = usable_rows(table, options, missing)
    table = table.only([*parsed.response.variables, *options.columns])

    def parse_again() -> Parsed:
        with collecting():
            return parse(formula, header, context, len(kept.mask), options.edition, named)

    parsed, response, cells, weights, clusters = read_cells(parse_again(), table, options)
    rows = range(len(table)) if kept.mask.all() else np.flatnonzero(kept.mask)
    rows = rows if response.rows is None else np.flatnonzero(kept.mask)[response.rows]
    blank = dict.fromkeys(parsed.variables, Column("number", np.empty(0)))
    labels = [name for name in (options.cluster, options.strata) if name and name not in names]
    variables = FrameVariables(partitions, rows, blank, labels)
    spec, variables, offset, notes = _learn_spec(
        parsed, parse_again, variables, cells.counts, options
    )
    return Training(
        spec,
        Rows(FrameDesign(variables, spec), offset, cells.index),
        response,
        variables,
        kept,
        weights,
        clusters,
        settled(options, response),
        formula,
        header=header.names,
        context=parsed.context,
        expressions=tuple(parsed.expressions),
        notes=notes,
        strata=cell_strata(table, response.rows, options),
    )


def _with_named_arguments(data: Any, weighting: Weighting, header: Header) -> tuple[Any, Weighting]:
    """Make a column of each argument that is a Dask Series, so that it is read with its rows."""
    from dask.base import tokenize
    from dask.dataframe import Series

    for argument, value in weighting._asdict().items():
        if isinstance(value, Series):
            name = value.name
            if name not in data.columns or tokenize(data[name]) != tokenize(value):
                name = argument
                while name in header:
                    name += "="
                data = data.assign(**{name: value})
            weighting = weighting._replace(**{argument: str(name)})
    return data, weighting


class _Scanned(NamedTuple):
    """What the first pass brings of one partition."""

    columns: pd.DataFrame
    missing: dict[str, Array]  # packed bits, for each other column that has missing values
    fingerprint: tuple[int, int]


def _scan_partition(whole: list[str], others: list[str], frame: pd.DataFrame) -> _Scanned:
    missing = read_frame(frame, others).missing()
    packed = {name: np.packbits(mask) for name, mask in missing.items()}
    return _Scanned(part_of_frame(whole, frame, ALL), packed, fingerprint(frame))


def _scan(
    data: Any, whole: list[str], names: list[str]
) -> tuple[Partitions, pd.DataFrame, dict[str, Column]]:
    """Make the first pass. Return the partitions, and the columns `whole` of all their rows.

    Last comes a stand-in for each other column of `names` that has missing values: a column of one
    label, which is missing in the same rows and takes one byte for each.
    """
    # Dask may join partitions as it optimizes, so every pass must use these same tasks.
    frames, workers = data.to_delayed(), Workers()
    work = partial(_scan_partition, whole, [name for name in names if name not in whole])
    scans = workers.run(work, [(frame,) for frame in frames])
    lengths = [len(scan.columns) for scan in scans]
    codes: dict[str, Array] = {}
    for scan, stop, n in zip(scans, np.cumsum(lengths), lengths, strict=True):
        for name, bits in scan.missing.items():
            if name not in codes:
                codes[name] = np.zeros(sum(lengths), dtype=np.int8)
            codes[name][stop - n : stop] = -np.unpackbits(bits, count=n).view(np.int8)
    return (
        Partitions(frames, lengths, workers, [scan.fingerprint for scan in scans]),
        stack_frames([scan.columns for scan in scans]),
        {name: Column("category", values, ("present",)) for name, values in codes.items()},
    )


def _learn_spec(
    parsed: Parsed,
    parse_again: Callable[[], Parsed],
    variables: FrameVariables,
    counts: Array | None,
    options: DataOptions,
) -> tuple[Spec, FrameVariables, Array, tuple[Note, ...]]:
    """Learn the encoding. Return it with the variables, the offset, and lines for the summary."""
    cells, outline = variables.outline_cells()
    levels: dict[str, tuple[Hashable, ...]] = {}
    n = len(variables.rows)
    with collecting() as notes:
        if len(cells) < n:
            levels, lacking = _learn_from_all(
                parsed, parse_again, variables, counts, cells, outline
            )
            if len(lacking):
                cells = np.union1d(cells, lacking)
                outline = variables.fetch(parsed.variables, cells)
        outline = outline.counted(None if counts is None else counts[cells])
        counted = f" The counts are of a sample of {len(cells):,} of the {n:,} rows."
        counted *= len(cells) < n
        _refuse_many_levels(parsed, outline)
        try:
            encoder, values = learn_encoder(parsed, outline, levels)
        except DataError as error:
            error.args = (f"{error}{counted * (f'{len(cells):,} rows' in str(error))}",)
            raise
    spec = Spec(
        encoder, table_schema(outline, parsed.variables), options.standardize, parsed.edition
    )
    for factor in [*encoder.factors, *encoder.offsets]:
        if factor.inline_statistic:
            raise FormulaError(
                f"{factor.label} computes a statistic of the rows at hand, which would differ from "
                "one partition to the next. Use center(), scale() or mean(), which see all the "
                "rows, or compute the column before the fit."
            )
    notes = [n._replace(message=n.message + counted * (n.code in _COUNTING_CHECKS)) for n in notes]
    spec.relate_inputs(outline, values, n)
    variables = variables.with_outline(outline.counted(None), spec.schema)
    with collecting() as later:
        offset = _learn_standardization(spec, variables, counts)
    codes = {note.code for note in notes if note.code in _COUNTING_CHECKS}
    give([*dict.fromkeys(notes), *(note for note in later if note.code not in codes)])
    splines = [f.label for f in encoder.factors if _is_spline(f.source)] if counted else []
    knots = (
        f"Knots of {listing(splines)} that the formula does not give were placed by a seeded "
        f"sample of {len(cells):,} rows."
    )
    return spec, variables, offset, (Note("sampled-knots", knots),) if splines else ()


def _is_spline(source: Source) -> bool:
    return source.expression is not None and source.expression.function in _SPLINES


def _refuse_many_levels(parsed: Parsed, outline: Table) -> None:
    for source in parsed.sources:
        column = None if source.expression else outline.column(source.label)
        if column and not column.numeric and len(column.labelled().levels) > MOST_LEVELS:
            raise DataError(
                f"Column {source.label!r} has over {MOST_LEVELS:,} labels, which is too many for a "
                "factor of a Dask DataFrame. If it is an ID, leave it out of the formula or pass "
                "it as cluster=. Otherwise merge its rare labels."
            )


def _needs_all_rows(source: Source, outline: Table) -> bool:
    """Whether an expression has levels or learns a statistic, which the outline could get wrong."""
    if source.expression is None or _is_spline(source):
        return False
    try:
        with collecting():
            factor = learn_factor(source, outline)[0]
    except ProbitVBError:  # perhaps only for want of a rare value
        return True
    return bool(factor.levels) or any(source.expression.state().values())


def _learn_from_all(
    parsed: Parsed,
    parse_again: Callable[[], Parsed],
    variables: FrameVariables,
    counts: Array | None,
    cells: Array,
    outline: Table,
) -> tuple[dict[str, tuple[Hashable, ...]], Array]:
    """Give the expressions of `parsed` what they would learn from all the rows.

    Return the factors' levels, and a cell for each level that the outline's `cells` lack. An
    expression learns from the first table that it sees, so each trial is made on a new parse.
    """
    targets, trials, learners = (
        {source.label: source for source in (*formula.sources, *formula.offsets)}
        for formula in (parsed, parse_again(), parse_again())
    )
    waiting = [learners[label] for label in trials if _needs_all_rows(trials[label], outline)]
    levels, lacking = {}, []
    for batch, names in _batches(waiting):
        table = variables.fetch(names).counted(counts)
        for source in batch:
            factor, values = learn_factor(source, table)
            target = targets[source.label].expression
            assert target is not None and source.expression is not None
            target.state().update(source.expression.state())
            if factor.levels:
                levels[source.label] = factor.levels
                absent = np.ones(len(factor.levels), dtype=bool)
                absent[values[cells]] = False
                rows = np.flatnonzero(absent[values])
                lacking.append(rows[np.unique(values[rows], return_index=True)[1]])
        del table, values
    return levels, np.concatenate([np.empty(0, dtype=np.intp), *lacking])


def _batches(sources: list[Source]) -> Iterator[tuple[list[Source], list[str]]]:
    """Yield runs of sources that use only a few columns between them, with those columns."""
    batch: list[Source] = []
    names: dict[str, None] = {}
    for source in sources:
        if batch and len(names.keys() | source.variables) > _COLUMNS_AT_ONCE:
            yield batch, list(names)
            batch, names = [], {}
        batch.append(source)
        names.update(dict.fromkeys(source.variables))
    if batch:
        yield batch, list(names)


def _summarize_inputs(
    spec: Spec, table: Table, counts: Array | None = None
) -> tuple[ColumnStatistics, Array | None]:
    inputs = spec.raw_inputs(table, spec.encoder.values(table))
    offset = spec.encoder.offset(table) if spec.encoder.offsets else None
    return summarize(inputs[: len(inputs) - len(spec.standardization.copies)], counts), offset


def _learn_standardization(spec: Spec, variables: FrameVariables, counts: Array | None) -> Array:
    """Learn the centres and spreads from a pass over all the rows, and return the offset."""
    encoder, along = spec.encoder, () if counts is None else (counts,)
    step = 4 * CACHED_BLOCK // len(encoder.input_names)
    with collecting() as notes:
        results = variables.run(partial(_summarize_inputs, spec), ALL, along, step)
    give(distinct(notes), "In part of the rows: ")
    summaries, offsets = zip(*chain.from_iterable(results), strict=True)
    summary = reduce(ColumnStatistics.above, summaries)
    spec.learn(summary)
    zero_or_one = summary.binary & np.isin(summary.low, (0, 1)) & np.isin(summary.high, (0, 1))
    for position, _, rows in encoder.encodings:  # the outline may lack an expression's other values
        if encoder.factors[position].indicator:
            encoder.factors[position].indicator = bool(zero_or_one[rows.start])
    return np.concatenate(offsets) if encoder.offsets else np.broadcast_to(0.0, len(variables.rows))
