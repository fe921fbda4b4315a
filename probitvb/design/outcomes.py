"""The outcome of a model, binary or ordered: its categories' probabilities, labels and shapes.

Both kinds follow one equation, P(y > k) = Φ(η − cₖ), for the linear predictor η and the cutpoints
c. A binary outcome has two categories and one cutpoint, at zero. They differ in what users are
shown: the event's probability alone, or an axis with every category. Code that reports a result
computes it for all categories, and lets the `Outcome` give it its shape.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp

from ..errors import OptionError
from ..formula.response import Response
from ..utils.types import Array

# The share of a tail that a category keeps where the tails at its two cutpoints round alike.
_LEAST_SHARE = 1e-15


def shown(value: Hashable) -> str:
    """Write a level or a number as it appears in a label."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def log_categories(below: Array, above: Array) -> Array:
    """Turn log P(y ≤ k) and log P(y > k), along the last axis, into log P(y = k).

    A middle category is a difference of the two smaller tails, so it stays finite far out.
    """
    if below.shape[-1] == 1:
        return np.concatenate([below, above], axis=-1)
    low = below[..., 1:] < above[..., :-1]
    larger = np.where(low, below[..., 1:], above[..., :-1])
    smaller = np.where(low, below[..., :-1], above[..., 1:])
    middle = larger + np.log(-np.expm1(np.minimum(smaller - larger, -_LEAST_SHARE)))
    logs = np.concatenate([below[..., :1], middle, above[..., -1:]], axis=-1)
    return logs - logsumexp(logs, axis=-1, keepdims=True)


@dataclass(frozen=True)
class Outcome(ABC):
    """What results, effects, checks and displays need to know of the response. It holds no rows."""

    name: str
    levels: tuple[Hashable, ...]  # from lowest to highest; of two, the second is the event

    model_name: ClassVar[str]  # "probit" or "ordered probit"
    subject: ClassVar[str]  # completes "the probability of ..."
    # How many leading columns of the design are shown as a cutpoint, and not as a coefficient.
    hidden_columns: ClassVar[int]

    @staticmethod
    def log_probabilities(scores: Array) -> Array:
        """Return log P(y = k) for every category, from η − cₖ along the last axis."""
        return log_categories(log_ndtr(-scores), log_ndtr(scores))

    @property
    def categories(self) -> pd.Index:
        """The labels of all the categories, from lowest to highest."""
        return pd.Index(self.levels, name=self.name, tupleize_cols=False)

    @property
    @abstractmethod
    def reported(self) -> Array:
        """The positions of the categories that users are shown: the event, or all."""

    @property
    @abstractmethod
    def axis(self) -> tuple[Hashable, ...]:
        """The labels along a result's axis of categories. A binary outcome has no such axis."""

    @property
    def cutpoint_names(self) -> list[str]:
        """The names of the cutpoints that are estimated, such as "Low/Medium"; none if binary."""
        return [f"{shown(low)}/{shown(high)}" for low, high in pairwise(self.axis)]

    @abstractmethod
    def select(self, values: Array, axis: int = -1) -> Array:
        """Keep the reported categories of an axis that has all. The event's alone drops the axis.

        An axis that has only the reported ones may be given too.
        """

    @abstractmethod
    def total(self, values: Array) -> Array:
        """Sum terms for all categories, along the last axis, into one for each that is reported."""

    def expand(self, index: pd.Index) -> pd.Index:
        """Label a table that has a row for each label of `index` and each reported category."""
        if not self.axis:
            return index
        keys = index if isinstance(index, pd.MultiIndex) else zip(index)
        rows = [(*key, level) for key in keys for level in self.axis]
        return pd.MultiIndex.from_tuples(rows, names=[*index.names, self.name])

    def labelled(self, values: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
        """Label (rows, categories) values: the event's as a Series, or all as a frame."""
        values = self.select(values)
        return (
            pd.DataFrame(values, index, self.categories) if self.axis else pd.Series(values, index)
        )

    @abstractmethod
    def decode(self, positions: Array) -> Array:
        """Turn categories' positions into outcomes as users get them. NaN stays missing."""

    @abstractmethod
    def classify(self, log_probabilities: Array, threshold: float = 0.5) -> Array:
        """Return the position of the category to predict, from (rows, categories) values."""


class BinaryOutcome(Outcome):
    """An event or its absence. Users are shown the event's probability."""

    model_name, subject, hidden_columns = "probit", "the event", 0

    @property
    def reported(self) -> Array:
        return np.ones(1, dtype=np.intp)

    @property
    def axis(self) -> tuple[Hashable, ...]:
        return ()

    def select(self, values: Array, axis: int = -1) -> Array:
        return np.take(values, -1, axis)

    def total(self, values: Array) -> Array:
        return values.sum(axis=-1)

    def decode(self, positions: Array) -> Array:
        return positions

    def classify(self, log_probabilities: Array, threshold: float = 0.5) -> Array:
        return (np.exp(log_probabilities[:, 1]) > threshold).astype(np.intp)


class OrderedOutcome(Outcome):
    """Three or more ordered categories. Users are shown all, and cutpoints for an intercept."""

    model_name, subject, hidden_columns = "ordered probit", "each category", 1

    @property
    def reported(self) -> Array:
        return np.arange(len(self.levels))

    @property
    def axis(self) -> tuple[Hashable, ...]:
        return self.levels

    def select(self, values: Array, axis: int = -1) -> Array:
        return values

    def total(self, values: Array) -> Array:
        return values

    def decode(self, positions: Array) -> Array:
        codes = np.nan_to_num(positions, nan=-1).astype(np.intp).ravel()
        labels = pd.api.extensions.take(self.categories.to_numpy(), codes, allow_fill=True)
        return labels.reshape(positions.shape)

    def classify(self, log_probabilities: Array, threshold: float = 0.5) -> Array:
        if threshold != 0.5:
            raise OptionError(
                "threshold= is for a binary outcome. For an ordered one, pred_table() predicts the "
                "likeliest category; apply any other rule to predict()."
            )
        return log_probabilities.argmax(axis=1)


def make_outcome(response: Response) -> Outcome:
    """Return the outcome that a response has. This is the one place that asks which kind it is."""
    kind = OrderedOutcome if response.ordered else BinaryOutcome
    return kind(response.name, response.levels)
