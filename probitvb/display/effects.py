"""Marginal effects, average predictions and their comparisons, as users receive them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..effects.averages import (
    Averaged,
    Grid,
    Subgroups,
    Values,
    average_comparisons,
    average_predictions,
)
from ..effects.marginal_effects import Effects, marginal_effects
from ..errors import OptionError
from ..results.coefficients import tail_points
from ..results.fit import Fit
from ..results.targets import shown
from ..utils.types import Array, Level, Seed, Top
from .content import Content, Fact, number
from .header import model_lines
from .shortlist import clearest_effects
from .summaries import bounds_header, left_out, shown_count, tabled, warning_lines

if TYPE_CHECKING:
    from .formats import Summary

_COLUMNS = ["se", "ci_lower", "ci_upper"]
_MOST_PRINTED = 60  # rows, as pandas prints
_COMPARISONS = {
    "difference": "Differences of average probabilities",
    "ratio": "Ratios of average probabilities",
    "odds_ratio": "Odds ratios of average probabilities",
}
# What statsmodels' get_margeff also takes, with what to do instead.
_OTHER_PLACES = {
    "zero": "Give the zeros in atexog, as in atexog={'age': 0}.",
    "all": "For effects at chosen values use atexog=, and in subgroups avg_comparisons(by=...).",
}


def _row_names(fit: Fit, index: pd.Index) -> list[str]:
    """Such as "sex = male, yes - no": each level of the index with its name, but a contrast."""
    bare = [name in (None, "contrast") for name in index.names]
    bare[0] |= bool(fit.outcome.axis) and index.names[0] == "variable"
    return [
        ", ".join(
            shown(value) if plain else f"{name} = {shown(value)}"
            for name, plain, value in zip(index.names, bare, key, strict=True)
        )
        for key in (index if isinstance(index, pd.MultiIndex) else zip(index))
    ]


def _summary(
    fit: Fit,
    title: str,
    lines: list[Fact],
    frame: pd.DataFrame,
    notes: list[str],
    alpha: float,
    top: Top,
) -> Summary:
    training = fit.training
    if training.spec.groups:
        notes = [*notes, "Probabilities are averaged over the population of groups."]
    if training.sampled:
        notes = [*notes, "Rows are weighted by their sampling weights."]
    total = len(frame)
    if (count := shown_count(top, total)) < total:
        frame = clearest_effects(frame, count)
    notes = [*notes, *left_out(len(frame), total, "effects"), *warning_lines(fit)]
    lines, header = [*model_lines(fit), *lines], [*frame.columns[:2], *bounds_header(alpha)]
    names, values = _row_names(fit, frame.index), frame.to_numpy()
    return tabled(Content(title, lines, [], header, [number] * 4, names, values, notes))


class MarginalEffects:
    """Effects on the probability of the event, or of each ordered category, from `get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        Their posterior means and standard deviations, as statsmodels names them.
    """

    def __init__(self, fit: Fit, effects: Effects) -> None:
        self._fit, self._effects = fit, effects
        self.margeff, self.margeff_se = effects.quantities.mean, effects.quantities.sd

    def __repr__(self) -> str:
        return f"<MarginalEffects of {len(self.margeff):,} variables or levels; see summary()>"

    @property
    def tvalues(self) -> Array:
        """Each effect's mean over its sd."""
        return self.margeff / np.maximum(self.margeff_se, 1e-300)

    @property
    def pvalues(self) -> Array:
        """Twice the smaller of P(effect ≤ 0) and P(effect ≥ 0). This is no frequentist p-value.

        It is below alpha exactly when `conf_int(alpha)` excludes zero. Below about 0.002 it is
        extrapolated from the draws, and says only that the sign is clear.
        """
        return self._effects.quantities.tail_areas()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Equal-tailed credible bounds, as an array of two columns."""
        return self._effects.quantities.quantiles(tail_points(alpha)[0])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`dy/dx`, `se`, `ci_lower` and `ci_upper`, with a row for each variable or level.

        For an ordered outcome, the index has a second level with the category.
        """
        values = np.column_stack([self.margeff, self.margeff_se, self.conf_int(alpha)])
        return pd.DataFrame(values, self._effects.index.copy(), ["dy/dx", *_COLUMNS])

    def summary(self, alpha: float = 0.05, top: Top = ...) -> Summary:
        """A printable table. `top` works as in the results' own `summary`."""
        effects = self._effects
        how = (
            "Change in the probability for one unit of a variable, or from the reference level. "
            f"From {effects.quantities.size:,} seeded posterior draws."
        )
        title, lines = "Bayesian Probit Marginal Effects", [("At", effects.where)]
        frame = self.summary_frame(alpha)
        return _summary(self._fit, title, lines, frame, [how, *effects.notes], alpha, top)


class Averages:
    """Average probabilities or their comparisons, from `avg_predictions` or `avg_comparisons`."""

    def __init__(self, fit: Fit, averaged: Averaged, variable: str | None = None) -> None:
        self._fit, self._averaged, self._variable = fit, averaged, variable

    def __repr__(self) -> str:
        return self.summary_frame().to_string(float_format=number, max_rows=_MOST_PRINTED)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`estimate`, its posterior sd `se`, and the equal-tailed `ci_lower` and `ci_upper`.

        The estimate is the posterior mean, but for a ratio the median. A ratio's `se` is NaN where
        its tail is too long to have a steady one. The index has a level for each variable of `by`
        and of `at`, then the contrast, and then any ordered category.
        """
        values = self._averaged.table(tail_points(alpha)[0])
        return pd.DataFrame(values, self._averaged.index.copy(), ["estimate", *_COLUMNS])

    def summary(self, alpha: float = 0.05) -> Summary:
        """A printable table, with `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_csv`."""
        averaged, title, lines = self._averaged, "Bayesian Probit Average Predictions", []
        how, centre = "Probabilities, averaged over the rows used", "means"
        if averaged.comparison is not None:
            title, lines = (
                "Bayesian Probit Average Comparisons",
                [("Compared", f"{self._variable}")],
            )
            how = f"{_COMPARISONS[averaged.comparison]}, with {self._variable} changed in every row"
            centre = "means" if averaged.comparison == "difference" else "medians"
        draws = f"{averaged.quantities.size:,} seeded posterior draws"
        notes = [f"{how}. Estimates are posterior {centre}. From {draws}.", *averaged.notes]
        return _summary(self._fit, title, lines, self.summary_frame(alpha), notes, alpha, None)


def get_margeff(
    fit: Fit,
    at: str = "overall",
    atexog: Mapping[str, Level] | None = None,
    *,
    size: int | None = None,
    seed: Seed = 0,
    method: str = "dydx",
    dummy: bool = True,
    count: bool = False,
) -> MarginalEffects:
    """Effects on the probability in data units, one for each variable or level.

    A continuous variable gets its slope through all the terms that it is in. A categorical or
    two-valued one gets the discrete change from its reference. Rows count by their trials and
    weights, and with group terms the effects are those on the population of groups.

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
    method, dummy, count
        statsmodels' arguments. The effects here are those of its `method="dydx"`, `dummy=True`
        and `count=False`. `dummy=False` changes nothing, and warns if that matters. Other values
        are errors that name what to use.

    Returns
    -------
    MarginalEffects

    Examples
    --------
    >>> table = res.get_margeff().summary()
    >>> frame = res.get_margeff(at="mean", atexog={"wc": "yes"}).summary_frame()
    """
    _refuse_habits(at, atexog, method, count)
    return MarginalEffects(fit, marginal_effects(fit, at, atexog, size, seed, bool(dummy)))


def _refuse_habits(at: object, atexog: object, method: object, count: object) -> None:
    if isinstance(at, str) and at in _OTHER_PLACES:
        raise OptionError(f"at must be 'overall', 'mean' or 'median'. {_OTHER_PLACES[at]}")
    if isinstance(atexog, str):  # statsmodels' second argument is `method`
        raise OptionError(
            f"The second argument is atexog, as in {{'age': 40}}, not {atexog!r}. The effects are "
            "always those of method='dydx'."
        )
    if method != "dydx":
        raise OptionError(
            f"method must be 'dydx', not {method!r}. For the relative change in the probability, "
            "use avg_comparisons(variable, comparison='ratio')."
        )
    if count:
        raise OptionError(
            "For the change that one more of a count makes, use avg_comparisons(variable). "
            "get_margeff() gives its slope."
        )


def avg_predictions(
    fit: Fit, by: Subgroups = None, at: Grid = None, *, size: int | None = None, seed: Seed = 0
) -> Averages:
    """The probability of the event, or of each ordered category, averaged over the rows used.

    Rows count by their trials and weights. With group terms the average is also over the
    population of groups.

    Parameters
    ----------
    by : str, Series, or a list of them, optional
        Average within each subgroup of rows that these variables make. A column that is not in the
        model is given as a Series with the data's index.
    at : mapping or DataFrame, optional
        Give all rows these values first, as in `{"age": [30, 50], "wc": "yes"}`. There is one
        average for each combination, or for each row of a frame.
    size, seed : int
        The number of posterior draws and their seed, as in `get_margeff`.

    Returns
    -------
    Averages

    Examples
    --------
    >>> observed = res.avg_predictions(by="wc").summary_frame()
    >>> adjusted = res.avg_predictions(at={"wc": ["no", "yes"], "age": [30, 50]}).summary()
    """
    return Averages(fit, average_predictions(fit, by, at, size, seed))


def avg_comparisons(
    fit: Fit,
    variable: str,
    values: Values = None,
    *,
    comparison: str = "difference",
    by: Subgroups = None,
    at: Grid = None,
    size: int | None = None,
    seed: Seed = 0,
) -> Averages:
    """The average probability with a variable set to one value in every row, against another.

    Parameters
    ----------
    variable : str
        A variable of the model. It changes in all the terms that it is in.
    values : list or one value, optional
        The reference and then the values to compare with it, as in `(30, 50)`. By default each
        level is compared with the model's reference level, and a number is given one unit more
        than each row has. One value alone is a level to compare, or the amount to add.
    comparison : {"difference", "ratio", "odds_ratio"}
        Of the two averages: a risk difference, a risk ratio, or a marginal odds ratio.
    by, at, size, seed
        As in `avg_predictions`.

    Returns
    -------
    Averages

    Examples
    --------
    >>> ratio = res.avg_comparisons("wc", comparison="ratio").summary()
    >>> ageing = res.avg_comparisons("age", (30, 50), by="wc").summary_frame()
    """
    averaged = average_comparisons(fit, variable, values, comparison, by, at, size, seed)
    return Averages(fit, averaged, str(variable))
