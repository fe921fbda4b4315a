"""What is reported of an outcome: each category's probability, P(y ≥ k), or the expected score.

All follow from the probabilities of lying above each cutpoint, which are what is averaged.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..design.outcomes import Outcome, log_categories
from ..errors import OptionError
from ..utils.arguments import require_choice
from ..utils.types import Array

SMALLEST = 1e-300  # stands for a probability that has underflowed


@dataclass(frozen=True, eq=False)
class Measure:
    """The numbers that are reported, which are linear in P(y above each cutpoint)."""

    name: str  # the value of `outcome=`
    labels: tuple[Hashable, ...]  # one for each number; none if there is only one
    base: Array  # the numbers where the lowest category is certain
    steps: Array | None = None  # of a score: how much it rises at each cutpoint
    limits: tuple[float, float] = (0.0, 1.0)

    def __len__(self) -> int:
        return len(self.base)

    def changes(self, above: Array) -> Array:
        """Turn changes in the probabilities, (..., cutpoints, S), into changes in the numbers."""
        if self.steps is not None:
            return self.steps[None] @ above
        if self.name == "category" and self.labels:
            return -np.diff(above, axis=-2, prepend=0.0, append=0.0)
        return above

    def levels(self, above: Array) -> Array:
        """Turn the probabilities themselves into the numbers."""
        return self.changes(above) + self.base[:, None]

    def logs(self, tails: Array, odds: bool) -> Array:
        """Return the numbers' logs or log odds, from P(y above each cutpoint), then P(y below)."""
        if self.name == "score":
            return np.log(np.maximum(self.levels(np.split(tails, 2, axis=-2)[0]), SMALLEST))
        above, below = np.split(np.log(np.maximum(tails, SMALLEST)).swapaxes(-1, -2), 2, axis=-1)
        if self.name == "cumulative" or not self.labels:
            return (above - below if odds else above).swapaxes(-1, -2)
        logs = log_categories(below, above)
        if odds:  # the rest is summed from its two tails, where it keeps its digits
            none = np.full_like(above[..., :1], -np.inf)
            logs -= np.logaddexp(np.append(none, below, -1), np.append(above, none, -1))
        return logs.swapaxes(-1, -2)


def choose_measure(outcome: Outcome, name: str = "category") -> Measure:
    """Return the measure that the user's `outcome=` names."""
    require_choice("outcome", name, ("category", "cumulative", "score"))
    levels = outcome.levels
    if not outcome.axis:
        if name != "category":
            raise OptionError(
                f"outcome={name!r} is for an ordered outcome of three categories or more. Leave it "
                f"out: {outcome.name} has two, and its averages are of the event's probability."
            )
        return Measure(name, (), np.zeros(1))
    if name == "cumulative":  # the lowest category would always have 1
        return Measure(name, levels[1:], np.zeros(len(levels) - 1))
    if name == "category":
        return Measure(name, levels, np.eye(len(levels))[0])
    are_numbers = all(isinstance(level, numbers.Real) for level in levels)
    scores = np.array(levels, dtype=float) if are_numbers else np.arange(1.0, len(levels) + 1)
    return Measure(name, (), scores[:1], np.diff(scores), (scores.min(), scores.max()))
