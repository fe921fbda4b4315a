"""How an average treats the group terms: by their fitted effects, over new levels, or as zero.

A term that keeps its fitted effects b adds zᵀb to a row's linear predictor. A term that is averaged
over adds the variance zᵀΣz to the row's latent instead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..design.groups import GroupTerm
from ..utils.types import Array


@dataclass(frozen=True, eq=False)
class GroupChoice:
    """The user's `groups=`, and the layout of the effects that it keeps.

    The kept effects stand term by term and level by level. After a term's fitted levels come
    those of the new data that the fit did not see, each with an effect drawn from N(0, Σ).
    """

    terms: Sequence[GroupTerm]
    levels: Mapping[int, int] = field(default_factory=dict)  # of each kept term, by its position
    zero: bool = False  # whether the other terms are set to zero, and not averaged over

    @property
    def size(self) -> int:
        """The number of effects that are kept."""
        return sum(count * len(self.terms[k].names) for k, count in self.levels.items())

    @property
    def variables(self) -> list[str]:
        """The variables that group the rows in the kept terms."""
        return list(dict.fromkeys(name for k in self.levels for name in self.terms[k].by))

    def factors(self, kept: bool) -> list[str]:
        """The names of the factors that keep their effects, or of those that do not."""
        chosen = (term for k, term in enumerate(self.terms) if (k in self.levels) == kept)
        return list(dict.fromkeys(term.factor for term in chosen))

    def design(self, inputs: Sequence[Array], codes: Mapping[int, Array]) -> sparse.csr_matrix:
        """The matrix that multiplies the kept effects, from each term's (n, q) inputs.

        A row whose code is −1 has no effect of that term.
        """
        columns, values, first = [], [], 0
        for k, count in self.levels.items():
            q = inputs[k].shape[1]
            columns.append(first + q * np.maximum(codes[k], 0)[:, None] + np.arange(q))
            values.append(inputs[k] * (codes[k] >= 0)[:, None])
            first += count * q
        where = np.hstack(columns)
        starts = np.arange(len(where) + 1) * where.shape[1]
        parts = np.hstack(values).ravel(), where.ravel(), starts
        return sparse.csr_matrix(parts, (len(where), first))

    def products(
        self, left: Sequence[Array], right: Sequence[Array], codes: Mapping[int, Array], n: int
    ) -> Array:
        """Each row's entries of left × rightᵀ, term by term, where that term is averaged over.

        With the inputs z on both sides, they times the entries of the Σs give the added variance.
        """
        parts = [np.empty((n, 0))]
        for k, (a, b) in enumerate(zip(left, right, strict=True)):
            averaged = codes[k][:, None] < 0 if k in self.levels else not self.zero
            parts.append((a[:, :, None] * b[:, None, :]).reshape(n, -1) * averaged)
        return np.hstack(parts)
