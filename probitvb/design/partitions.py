"""Training rows that stay in the partitions of a Dask DataFrame, as variables and as a design.

The client knows which rows of each partition are cells of the likelihood. At every pass a worker
reads its partition again, takes those rows, and encodes them with the model's own `Spec`.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.containers import as_frame
from ..data.labels import one_row_of_each
from ..data.table import Header, Table
from ..errors import DataError
from ..utils.memory import LARGE_BLOCK, as_slice, require_memory, spans
from ..utils.notes import collecting
from ..utils.types import Array, Selection
from .base import ALL, COLUMNS, ROWS, Design, Remote
from .spec import Spec, read_variables
from .training import RemoteVariables
from .workers import Workers, merging

OUTLINE_ROWS = 20_000  # at random; a knot at a quantile is then within 0.7% of its rank
MOST_LEVELS = 5_000  # of one column; each is a coefficient, and a fit holds 100 rows for each
_EXTREME_ROWS = 3  # kept at each end of a number, which is enough to show that a code recurs
_FINGERPRINTED = 500  # rows of a partition; any shuffle of its rows moves nearly all of them

Positions = range | Array  # of rows, never falling


def is_dask_frame(data: Any) -> bool:
    """Whether this is a Dask DataFrame, found without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(type(data), "columns")


def fingerprint(frame: pd.DataFrame) -> tuple[int, int]:
    """Return a partition's length, and a hash of some of its rows that depends on their order."""
    rows = frame.iloc[:: 1 + len(frame) // _FINGERPRINTED]
    hashes = pd.util.hash_pandas_object(rows, index=False, categorize=False).to_numpy()
    return len(frame), int(hashes @ np.arange(1, 2 * len(rows), 2, dtype=np.uint64))


def stack_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack parts of a frame as `compute()` would, which unites their categories."""
    from dask.dataframe.dispatch import concat

    return concat([frame for frame in frames if len(frame)] or list(frames[:1]), uniform=True)


def read_frame(frame: pd.DataFrame, names: Iterable[str], labels: Iterable[str] = ()) -> Table:
    """Read the named columns of a frame that nothing will write to, so without copying them."""
    return read_variables(replace(as_frame(frame), private=True), Header(frame), names, set(labels))


@dataclass(frozen=True, eq=False)
class Partitions:
    """Delayed pandas frames of known lengths, whose rows are numbered through from 0."""

    frames: list
    lengths: Sequence[int]
    workers: Workers
    fingerprints: Sequence[tuple[int, int]] | None = None  # from the first pass

    def run(
        self, function: Callable, rows: Positions, along: tuple = (), merge: Callable | None = None
    ) -> Any:
        """Call `function(frame, its rows, *slices)` on each partition that has some of the rows.

        Each of `along` has a value for each of `rows`. `merge` is as in `Workers.run`.
        """
        jobs = []
        for number, (start, stop) in enumerate(pairwise(np.cumsum([0, *self.lengths]).tolist())):
            span = slice(bisect_left(rows, start), bisect_left(rows, stop))
            if span.stop > span.start:
                expected = self.fingerprints and self.fingerprints[number]
                slices = [values[span] for values in along]
                jobs.append((self.frames[number], expected, _within(rows[span], start), slices))
        jobs = jobs or [(self.frames[0], None, slice(0), [values[:0] for values in along])]
        return self.workers.run(partial(_on_rows, function), jobs, merge)


def _within(rows: Positions, start: int) -> Selection:
    """Number these rows from the start of their partition, in a form that is small to send."""
    if isinstance(rows, range):
        return slice(rows.start - start, rows.stop - start, rows.step)
    return (rows - start).astype(np.int32 if rows[-1] - start < 2**31 else np.intp)


def _on_rows(
    function: Callable, frame: pd.DataFrame, expected: Any, rows: Selection, slices: list
) -> Any:
    if expected and fingerprint(frame) != expected:
        raise DataError(
            "A partition of the Dask DataFrame no longer has the rows that it had at the first "
            "pass, in the same order. Either its files have changed, or it comes from a shuffle, "
            "a merge or a random draw that differs from run to run. Write it with to_parquet and "
            "read that, or persist() it, and fit again."
        )
    return function(frame, rows, *slices)


def _pick(rows: Positions, selection: Selection) -> Positions:
    if isinstance(selection, slice):
        return rows[selection]
    selection = np.flatnonzero(selection) if selection.dtype == bool else selection % len(rows)
    return rows.start + rows.step * selection if isinstance(rows, range) else rows[selection]


def _is_rising(rows: Positions) -> bool:
    return rows.step > 0 if isinstance(rows, range) else bool(np.all(rows[1:] >= rows[:-1]))


@dataclass(frozen=True, eq=False)
class FrameVariables(RemoteVariables):
    """The variables of the cells, which are the `rows` of some partitions."""

    partitions: Partitions
    rows: Positions
    schema: Mapping[str, Column]  # the predictors, each with its kind and levels once it has them
    labels: Sequence[str] = ()  # the other columns that are read as labels, such as clusters

    def fetch(self, names: Sequence[str], cells: Selection = ALL) -> Table:
        """Bring some columns of some cells to the client, as they are read."""
        rows = _pick(self.rows, cells)
        if not _is_rising(rows):
            order = np.argsort(rows)
            return replace(self, rows=np.asarray(rows)[order]).fetch(names).take(np.argsort(order))
        frame = stack_frames(self.partitions.run(partial(part_of_frame, names), rows))
        return read_frame(frame, names, self.labels)

    def column(self, name: str) -> Column:
        table = self.fetch([name])
        return (table.conformed(self.schema) if name in self.schema else table).column(name)

    def take(self, rows: Selection) -> Table:
        return self.fetch(list(self.schema), rows).conformed(self.schema)

    def map(self, function: Callable, cells: Array, along: tuple, step: int) -> Iterator[Any]:
        return chain.from_iterable(self.run(function, as_slice(cells), along, step))

    def run(
        self,
        function: Callable,
        cells: Selection,
        along: tuple,
        step: int,
        merge: Callable | None = None,
    ) -> Any:
        """Return each partition's list of `function(table, *slices)`, or all of them merged."""
        work = partial(_on_tables, function, self.schema, step, merging(merge))
        return self.partitions.run(work, _pick(self.rows, cells), along, merge)

    def outline_cells(self) -> tuple[Array, Table]:
        """Return a seeded sample of the cells, with some that have each level and each extreme."""
        n, names = len(self.rows), list(self.schema)
        sample = np.random.default_rng(0).choice(n, min(n, OUTLINE_ROWS), replace=False)
        sampled = np.zeros(n, dtype=bool)
        sampled[sample] = True
        frame, cells, _ = self.partitions.run(
            partial(_outlined, names),
            self.rows,
            (range(n), sampled),
            partial(_joined_outlines, names),
        )
        return cells, read_frame(frame, names)

    @cached_property
    def outline(self) -> Table:  # type: ignore[override]
        return self.outline_cells()[1].conformed(self.schema)

    def with_outline(self, outline: Table, schema: Mapping[str, Column]) -> FrameVariables:
        """Return these variables with the outline that has given them their kinds and levels."""
        variables = replace(self, schema=schema)
        vars(variables)["outline"] = outline
        return variables


def part_of_frame(names: Sequence[str], frame: pd.DataFrame, rows: Selection) -> pd.DataFrame:
    """Copy some columns and rows of a frame, so that the rest of its memory can be freed."""
    header = Header(frame)
    return frame.iloc[:, [header.position(name) for name in names]].iloc[rows].copy()


def _on_tables(
    function: Callable,
    schema: Mapping[str, Column],
    step: int,
    collect: Callable,
    frame: pd.DataFrame,
    rows: Selection,
    *along: Any,
) -> Any:
    table = read_frame(frame, schema).take(rows).conformed(schema)
    return collect(
        function(table.take(span), *(values[span] for values in along))
        for span in spans(len(table), step)
    )


_Outline = tuple[pd.DataFrame, Array, Array]  # rows, their cells, and which were drawn at random


def _outlined(
    names: Sequence[str], frame: pd.DataFrame, rows: Selection, cells: Positions, sampled: Array
) -> _Outline:
    """Keep the sampled rows, and those that show what values each column takes."""
    keep = sampled.copy()
    for column in read_frame(frame, names).take(rows).columns.values():
        values = column.values
        if not column.numeric:
            keep[one_row_of_each(column.labelled().values)[: MOST_LEVELS + 1]] = True
            continue
        lowest, highest = values == values.min(), values == values.max()
        for extreme in lowest, highest:
            keep[np.flatnonzero(extreme)[:_EXTREME_ROWS]] = True
        keep[np.argmin(lowest | highest)] = True  # a third value, if there is one
    kept = part_of_frame(names, frame, np.arange(len(frame))[rows][keep])
    return kept, np.asarray(_pick(cells, keep)), sampled[keep]


def _joined_outlines(names: Sequence[str], first: _Outline, second: _Outline) -> _Outline:
    frames, cells, sampled = zip(first, second, strict=True)
    return _outlined(names, stack_frames(frames), ALL, *map(np.concatenate, (cells, sampled)))


class FrameDesign(Remote):
    """The design of some `FrameVariables`, which the workers encode anew at every pass."""

    def __init__(self, variables: FrameVariables, spec: Spec) -> None:
        self._variables, self._spec = variables, spec
        self.shape = len(variables.rows), len(spec.encoder.index)

    def _fetched(self, rows: Selection) -> Design:
        return _encoded(self._spec, self._variables.take(rows))

    def block(self, rows: slice, columns: Selection) -> Array:
        return self._fetched(rows).block(ALL, columns)

    def take(self, rows: Selection) -> Design:
        picked = _pick(self._variables.rows, rows)
        if not len(picked) or not _is_rising(picked):
            return self._fetched(rows)
        return FrameDesign(replace(self._variables, rows=picked), self._spec)

    def gathered(self) -> Design:
        n, inputs = self.shape[0], len(self._spec.encoder.input_names)
        require_memory(
            3.0 * n * inputs,
            f"A model of {self.shape[1]:,} coefficients for only {n:,} rows is fitted in this "
            "process, which",
            "Use fewer terms, or pass a Dask array to ProbitVB(endog, exog).",
        )
        return self._fetched(ALL)

    def _run(
        self, axis: int, function: Callable, along: tuple, width: int, merge: Callable | None
    ) -> Any:
        if axis == COLUMNS:
            results = merging(merge)(self.gathered().map(axis, function, *along, width=width))
            return [results] if merge is None else results
        work = partial(_on_blocks, self._spec, function, width, merging(merge))
        step = LARGE_BLOCK // (4 * self.shape[1])
        results = self._variables.run(work, ALL, along, step, merge)
        return chain.from_iterable(results) if merge is None else results


def _encoded(spec: Spec, table: Table) -> Design:
    with collecting():  # what the training rows call for was said when the model was made
        return spec.design(spec.inputs(table))


def _on_blocks(
    spec: Spec, function: Callable, width: int, collect: Callable, table: Table, *along: Any
) -> Any:
    return collect(_encoded(spec, table).map(ROWS, function, *along, width=width))
