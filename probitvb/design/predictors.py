"""A list of terms together with its standardization, which turns a table into a design.

The population's columns are one such list, and the columns of each group term are another.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..data.table import Table
from ..errors import DataError, DataWarning
from ..formula.encoder import Encoder
from ..utils.notes import warn
from ..utils.phrases import listing
from ..utils.types import Array
from .base import Design
from .identities import Identities, find_identities
from .products import multiply
from .standardization import ColumnStatistics, Standardization, summarize

_FAR = 5.0  # spreads from zero, where making up for a unit effect costs one default prior sd


class Predictors:
    """An encoder and its standardization. Edition 1 is the rule of a file of format 1."""

    def __init__(self, encoder: Encoder, standardize: bool, edition: int = 2) -> None:
        self.encoder, self.edition = encoder, edition
        self._standardize = standardize
        self._implicit = False  # whether all pairs stay unmade, as suits a wide training design

    @cached_property
    def standardization(self) -> Standardization:
        """The standardization. It takes the inputs as unrelated until `relate_inputs` has run."""
        return self._standardization(Identities(len(self.encoder.input_names)))

    def _standardization(self, identities: Identities) -> Standardization:
        return Standardization(self.encoder.index, identities, self._standardize, self.edition)

    def learn_design(self, table: Table, values: list[Array]) -> Design:
        """Learn the standardization from the factors' training values, and apply it."""
        self.relate_inputs(table, values, len(table))
        inputs = self.raw_inputs(table, values)
        self.learn(
            summarize(inputs[: len(inputs) - len(self.standardization.copies)], table.counts)
        )
        return self.design(self.standardization.apply(inputs))

    def relate_inputs(self, table: Table, values: list[Array], n: int) -> None:
        """Find how the inputs are related, from some or all of the n training rows."""
        if self._standardize and self.edition > 1:
            identities = find_identities(self.encoder, table, values)
            self.standardization = self._standardization(identities)
        self._implicit = n <= len(self.encoder.index)

    def learn(self, summary: ColumnStatistics) -> None:
        """Learn centres and spreads from a summary of the inputs, and warn of doubtful ones."""
        names = np.array([*self.encoder.input_names, *self.standardization.hidden], dtype=object)
        spread = summary.spread
        if len(extreme := names[~((spread > 1e-100) & (spread < 1e100))]):
            raise DataError(
                f"The values of {listing(extreme)} are too large or too small to square in double "
                "precision. Change their units."
            )
        encoded = slice(1, len(self.encoder.input_names))
        if len(constant := names[encoded][summary.constant[encoded]]):
            warn(
                "constant-predictor",
                f"Constant in the rows used: {listing(constant)}. The data say nothing of a "
                "constant predictor's effect, so its estimate only repeats the prior. Remove it.",
                DataWarning,
            )
        self.standardization.learn(summary)
        far = self.standardization.off_centre(_FAR)
        if self._standardize and len(far := far[~summary.constant[far]]):
            warn(
                "not-centred",
                f"Far from zero, and not centred: {listing(names[far])}. A variable is centred in "
                "a term only if the model also has that term without it: x needs an intercept, "
                "and g:x needs g. Otherwise the prior can shrink the effect a great deal. Add "
                "those terms, or use center().",
                DataWarning,
            )

    def state(self) -> dict[str, Any]:
        """What was learnt from the training rows, as plain values for a saved file."""
        return self.standardization.state()

    def restore(self, state: dict[str, Any]) -> None:
        """Take over a `state`, in place of learning from rows."""
        self.standardization = self._standardization(Identities(**state["identities"]))
        self.standardization.restore(state)

    @property
    def hidden(self) -> dict[str, int]:
        """The rows of the input matrix for variables that are inputs only as parts of products."""
        first = len(self.encoder.input_names)
        return {name: row for row, name in enumerate(self.standardization.hidden, start=first)}

    def raw_inputs(self, table: Table, values: list[Array]) -> Array:
        """Return the unstandardized input matrix, from the factors' values on a table."""
        hidden = self.hidden
        spare = len(hidden) + len(self.standardization.copies)
        inputs = self.encoder.inputs(values, len(table), spare)
        for name, row in hidden.items():
            inputs[row] = table.column(name).values
        return inputs

    def inputs(self, table: Table) -> Array:
        """Return the standardized input matrix of a table without missing values."""
        return self.standardization.apply(self.raw_inputs(table, self.encoder.values(table)))

    def design(self, inputs: Array) -> Design:
        """Return the design whose columns are the model's products of these inputs."""
        return multiply(inputs, self.standardization.layout, self._implicit)
