"""What stands in for the training rows in a fit that was saved without them.

Such a fit has the same parts as any other, so that results need no second code path. Each part
that had an entry for every row is an `Absent`, whose every use ends in one clear error.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn

from ..data.columns import Column
from ..design.tally import Tally
from ..design.training import Training
from ..diagnostics.pipeline import AuditedSolution
from ..errors import NotAvailableError
from ..inference.solver import Evidence
from ..utils.types import Selection


class Absent:
    """A stand-in that has only the attributes it is made with, and refuses any other use."""

    def __init__(self, **kept: Any) -> None:
        vars(self).update(kept)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotAvailableError(
            "This needs the training rows, and the fit was saved without them (data=False). Give "
            "it new data, as in predict(data) or avg_predictions(newdata=data), or use the "
            "original fit."
        )

    __getattr__ = __len__ = __iter__ = __getitem__ = __array__ = __neg__ = __invert__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = __mod__ = __pow__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


ABSENT: Any = Absent()


class Landmarks(Absent):
    """The variables of such a fit, each known only by a few values that describe it.

    They are all the values of a discrete variable, and points about the mean of a continuous one.
    """

    def __init__(self, columns: dict[str, Column]) -> None:
        self.columns = columns

    def column(self, name: str) -> Column:
        return self.columns[name] if name in self.columns else self._refuse()

    def take(self, rows: Selection) -> NoReturn:
        self._refuse()


@dataclass(frozen=True, kw_only=True)
class TrainingWithoutRows(Training):
    """A model's encoding, with the counts of the rows that it was learnt from."""

    has_rows: ClassVar[bool] = False

    saved_tally: Tally
    saved_observations: float
    saved_dropped: int

    @property
    def tally(self) -> Tally:
        return self.saved_tally

    @property
    def observations(self) -> float:
        return self.saved_observations

    @property
    def dropped(self) -> int:
        return self.saved_dropped

    @property
    def counts(self) -> Any:
        return ABSENT


@dataclass(frozen=True)
class SolutionWithoutRows(AuditedSolution):
    """A solution whose remarks, which are found from the rows, were made when it was saved."""

    saved_remarks: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def remarks(self) -> tuple[str, ...]:
        return self.saved_remarks

    @property
    def evidence(self) -> Evidence:
        """That which came with the fit. No run of EP can be made to find it now."""
        return ABSENT if self.solution.evidence is None else self.solution.evidence
