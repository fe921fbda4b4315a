"""The arguments that say how data are to be read, in a form that a file can hold."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class DataOptions:
    """With the formula and the table of used columns, this is enough to make a `Training`.

    On a `Training`, `event` and `ordered` are settled: the event or the levels that were used.
    """

    standardize: bool = True
    event: Hashable = None
    ordered: bool | tuple[Hashable, ...] = False
    weights: str | None = None  # the table's column of weights, as they were given
    sampled: bool = False  # whether they are sampling weights, and not frequencies
    cluster: str | None = None  # the table's column of clusters
    strata: str | None = None  # the table's column of strata
    # For each stratum that has a row in the table, in sorted order, how many sampling units it had
    # before any row was dropped.
    stratum_sizes: tuple[int, ...] = ()
    weightless: int = 0  # how many rows were dropped for a weight of 0
    edition: int = 2  # 1 for the meanings that a file of format 1 was fitted under

    @property
    def columns(self) -> list[str]:
        """The table's columns that are there for these options."""
        return [name for name in (self.weights, self.cluster, self.strata) if name is not None]
