"""Holds the arguments that say how data are to be read, in a form that a file can store."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from ..formula.expressions.editions import LATEST


@dataclass(frozen=True)
class DataOptions:
    """How data are read. With the formula and the used columns, this remakes a `Training`.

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
    edition: int = LATEST  # of the formula's rules; a saved fit keeps the one that it was made by

    @property
    def columns(self) -> list[str]:
        """The names of the weights, clusters and strata, which "." in a formula leaves out."""
        return [name for name in (self.weights, self.cluster, self.strata) if name is not None]
