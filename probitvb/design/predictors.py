"""A list of terms with its standardization: the population's columns, or a group term's."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..errors import DataError, DataWarning
from ..formula.encoder import Encoder
from ..formula.table import Table
from ..notes import warn
from ..phrases import listing
from .base import Design
from .products import multiply
from .standardization import ColumnStatistics, Standardization, summarize

_FAR = 5.0  # spreads from zero, where making up for a unit effect costs one default prior sd


class Predictors:
    """Turns a table into standardized columns. Edition 1 is the rule of a format-1 file."""

    def __init__(self, encoder: Encoder, standardize: bool, edition: int = 2) -> None:
        self.encoder, self.edition = encoder, edition
        self.standardization = Standardization(encoder.index, len(encoder.input_names), standardize)
        self._implicit = False  # whether all pairs stay unmade, as suits a wide training design

    def learn_design(self, table: Table, values: list[Array]) -> Design:
        """Learn the standardization from the factors' training values, and apply it."""
        inputs = self.encoder.inputs(values, len(table), len(self.standardization.copies))
        self.learn(summarize(inputs[: len(self.encoder.input_names)], table.counts))
        self._implicit = len(table) <= len(self.encoder.index)
        return self.design(self.standardization.apply(inputs))

    def learn(self, summary: ColumnStatistics) -> None:
        names = np.array(self.encoder.input_names, dtype=object)
        spread = summary.spread
        if len(extreme := names[~((spread > 1e-100) & (spread < 1e100))]):
            raise DataError(
                f"The values of {listing(extreme)} are too large or too small to square in double "
                "precision. Change their units."
            )
        if len(constant := names[1:][summary.constant[1:]]):
            warn(
                f"Constant in the rows used: {listing(constant)}. The data say nothing of a "
                "constant predictor's effect, so its estimate only repeats the prior. Remove it.",
                DataWarning,
            )
        self.standardization.learn(summary)
        far = (
            self.standardization.uncentred
            & ~summary.constant
            & (np.abs(summary.mean) > _FAR * spread)
        )
        if self.standardization.standardize and far.any():
            warn(
                f"Far from zero, and not centred: {listing(names[far])}. A term is centred only if "
                "the model has an intercept and all its lower-order terms; otherwise the prior can "
                "shrink its effect a great deal. Add those terms, or use center().",
                DataWarning,
            )

    def inputs(self, table: Table) -> Array:
        """The standardized input matrix of a gapless table."""
        encoder = self.encoder
        raw = encoder.inputs(encoder.values(table), len(table), len(self.standardization.copies))
        return self.standardization.apply(raw)

    def design(self, inputs: Array) -> Design:
        return multiply(inputs, self.standardization.layout, self._implicit)
