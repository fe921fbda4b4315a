"""One finished fit: what every function of the results, the display and the storage starts from."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..design.base import Combinations, Design
from ..design.outcomes import Outcome
from ..design.spec import Rows
from ..design.training import Training
from ..design.unknowns import Unknowns
from ..diagnostics.pipeline import AuditedSolution
from ..inference.posterior import Posterior
from ..inference.solver import Diagnostics, Evidence, Solution, Solver
from ..priors import Prior
from ..utils.notes import Note

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Fit:
    """The training data, the prior and the audited posterior. Nothing in it changes later."""

    training: Training
    solver: Solver
    stated_prior: Prior
    prior: Prior  # with learnt and default values written out
    finished: AuditedSolution
    progress: bool | None = None
    standardized: bool = False  # whether coefficients are shown on the prior's scale
    cache: dict = field(default_factory=dict, repr=False)  # shared by the views of one fit

    @property
    def outcome(self) -> Outcome:
        return self.training.outcome

    @property
    def solution(self) -> Solution:
        return self.finished.solution

    @property
    def posterior(self) -> Posterior:
        return self.finished.solution.posterior

    @property
    def evidence(self) -> Evidence:
        return self.finished.evidence

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings given of the data and of the fit, which summaries and the report repeat."""
        return self.training.notes + self.finished.table_notes(self.standardized)

    @property
    def diagnostics(self) -> Diagnostics:
        """What the method reports of its accuracy, for the coefficients on the scale shown."""
        return self.finished.table_diagnostics(self.standardized)

    @property
    def unknowns(self) -> Unknowns:
        return self.finished.problem.unknowns

    def viewed(self, standardized: bool) -> Fit:
        """Return the same fit, with its coefficients on the standardized scale or in data units."""
        return replace(self, standardized=standardized)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute a value on first use, and keep it under this key."""
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    @property
    def functionals(self) -> Combinations:
        """Each reported coefficient, as a functional of the unknowns."""
        coefficients, unknowns = self.training.coefficients, self.unknowns

        def make() -> Combinations:
            if self.standardized:
                columns = np.arange(coefficients.first, unknowns.p)
                return Combinations.selecting(columns, unknowns.size)
            return unknowns.padded(coefficients.transform)

        return self.remembered(("functionals", self.standardized), make)

    def linear(self, rows: Rows, cut: int = 0) -> Design:
        """Return the rows' η, without their offset and less cutpoint `cut`, as functionals."""
        return self.unknowns.linear(rows.design, rows.groups, cut)
