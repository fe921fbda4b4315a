"""Marginal effects, as users receive them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Array, Level, Seed, Top
from ..results.coefficients import tail_points
from ..results.effects import marginal_effects
from ..results.fit import Fit
from .summaries import effects_summary

if TYPE_CHECKING:
    from .tables import Summary


class MarginalEffects:
    """Effects on the probability of the event, from `get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        Their posterior means and standard deviations, as statsmodels names them.
    """

    def __init__(
        self, fit: Fit, labels: list[str], draws: Array, where: str, notes: list[str]
    ) -> None:
        self._fit, self._labels, self._draws, self._where = fit, labels, draws, where
        self._notes = notes
        self.margeff, self.margeff_se = draws.mean(axis=1), draws.std(axis=1)

    def __repr__(self) -> str:
        return f"<MarginalEffects of {len(self._labels):,} variables or levels; see summary()>"

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Equal-tailed credible bounds, as an array of two columns."""
        return np.quantile(self._draws, tail_points(alpha)[0], axis=1).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`dy/dx`, `se`, `ci_lower` and `ci_upper`, with a row for each variable or level."""
        values = np.column_stack([self.margeff, self.margeff_se, self.conf_int(alpha)])
        return pd.DataFrame(values, self._labels, ["dy/dx", "se", "ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05, top: Top = ...) -> Summary:
        """A printable table. `top` works as in the results' own `summary`."""
        frame = self.summary_frame(alpha)
        how = (
            "Change in the probability for one unit of a variable, or from the reference level. "
            f"From {self._draws.shape[1]:,} seeded posterior draws."
        )
        return effects_summary(self._fit, frame, self._where, [how, *self._notes], alpha, top)


def get_margeff(
    fit: Fit,
    at: str = "overall",
    atexog: Mapping[str, Level] | None = None,
    *,
    size: int | None = None,
    seed: Seed = 0,
) -> MarginalEffects:
    """Effects on the probability in data units, one for each variable or level.

    A continuous variable gets its slope through all the terms that it is in. A categorical or
    two-valued one gets the discrete change from its reference.

    Parameters
    ----------
    at : {"overall", "mean", "median"}
        Average over the rows used, or evaluate at one typical row.
    atexog : mapping, optional
        Variables to hold at given values, such as `{"age": 40, "wc": "yes"}`.
    size : int, optional
        Posterior draws: by default from 10,000 for a small model to 1,000 for a large one.
    seed : int
        The draws are seeded, so the same call gives the same numbers.
    """
    return MarginalEffects(fit, *marginal_effects(fit, at, atexog, size, seed))
