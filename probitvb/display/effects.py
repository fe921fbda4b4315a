"""The tables of marginal effects and of averages, as users receive, print and plot them."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..design.outcomes import shown
from ..effects.contrasts import Hypothesis, contrast
from ..effects.marginal_effects import marginal_effects
from ..effects.tables import Averaged, Recipe
from ..errors import OptionError
from ..results.coefficients import tail_points
from ..results.fit import Fit
from ..results.targets import Groups
from ..utils.progress import showing
from ..utils.types import Array, Level, Seed, Top
from .content import Content, Fact, number
from .plots.averages import plot_averages
from .shortlist import clearest_effects
from .summaries import (
    bounds_header,
    left_out,
    make_summary,
    model_lines,
    shown_count,
    warning_lines,
)
from .wording import joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .formats import Summary

_COLUMNS = ["se", "ci_lower", "ci_upper"]
_FITTED = "fitted groups"  # the heading of the estimates that groups="known" would give
SAMPLING_WEIGHTS = "Rows are weighted by their sampling weights."
_MOST_PRINTED = 60  # rows, as pandas prints
COMPARISON_NAMES = {"difference": "Difference", "ratio": "Ratio", "odds_ratio": "Odds ratio"}
# What statsmodels' get_margeff also takes, with what to do instead.
_OTHER_PLACES = {
    "zero": "Give the zeros in atexog, as in atexog={'age': 0}.",
    "all": "For effects at chosen values use atexog=, and in subgroups avg_comparisons(by=...).",
}


def _row_names(fit: Fit, index: pd.Index) -> list[str]:
    """Name each row as in "sex = male, yes - no": every level with its name, but a contrast."""
    bare = [name in (None, "contrast") for name in index.names]
    bare[0] |= bool(fit.outcome.axis) and index.names[0] == "variable"
    return [
        ", ".join(
            shown(value) if plain else f"{name} = {shown(value)}"
            for name, plain, value in zip(index.names, bare, key, strict=True)
        )
        for key in (index if isinstance(index, pd.MultiIndex) else zip(index))
    ]


def _group_note(recipe: Recipe, differs: bool) -> list[str]:
    """Say which groups a table averages over, and whether the fitted ones give other numbers."""
    groups = recipe.request.population.groups
    if not groups.terms:
        return []
    kept, others = joined(groups.factors(kept=True)), joined(groups.factors(kept=False))
    if groups.zero:
        return [f"The effects of {others} are set to zero."]
    if kept:
        rest = f", and is averaged over new levels of {others}" * bool(others)
        return [f"Each row has its own fitted effects of {kept}{rest}."]
    beside = f" The column '{_FITTED}' has the estimates with those, which differ." * differs
    return [
        f"Probabilities are averaged over the population of groups: over new levels of {others}. "
        f"For the fitted ones, pass groups='known'.{beside}"
    ]


def _content(
    fit: Fit, title: str, lines: list[Fact], frame: pd.DataFrame, notes: list[str], alpha: float
) -> Content:
    """Lay out a frame of estimates, sds, bounds, and any estimates with the fitted groups."""
    header = [*frame.columns[:2], *bounds_header(alpha), *frame.columns[4:]]
    lines, names = [*model_lines(fit), *lines], _row_names(fit, frame.index)
    return Content(title, lines, [], header, [number] * len(header), names, frame.to_numpy(), notes)


def _beside(frame: pd.DataFrame, fitted: Array | None) -> pd.DataFrame:
    return frame if fitted is None else frame.assign(**{_FITTED: fitted})


class MarginalEffects:
    """Effects on the probability of the event, or of each ordered category, from `get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        Their posterior means and standard deviations, as statsmodels names them.
    """

    def __init__(self, fit: Fit, effects: Averaged, where: str = "overall") -> None:
        # The draws are not kept: a wide model has a thousand for each of its variables.
        self._fit, self._where, self._recipe = fit, where, effects.recipe
        self._index, self._notes = effects.index, effects.notes
        self._quantities = effects.quantities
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
        return self._quantities.tail_areas()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the equal-tailed credible bounds, as an array of two columns."""
        return self._quantities.quantiles(tail_points(alpha)[0])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `dy/dx`, `se`, `ci_lower` and `ci_upper`, with a row for each variable or level.

        For an ordered outcome, the index has a second level with the category.
        """
        values = np.column_stack([self.margeff, self.margeff_se, self.conf_int(alpha)])
        return pd.DataFrame(values, self._index.copy(), ["dy/dx", *_COLUMNS])

    @cached_property
    def _fitted(self) -> Array | None:
        with showing(self._fit.progress):
            return self._recipe.fitted_group_estimates(self.margeff)

    def _content(self, alpha: float, count: int) -> Content:
        frame = _beside(self.summary_frame(alpha), self._fitted)
        frame = clearest_effects(frame, count) if count < len(frame) else frame
        notes = [
            "Change in the probability for one unit of a variable, or from the reference level. "
            f"From {self._quantities.size:,} seeded posterior draws.",
            *(note.message for note in self._notes),
            *_group_note(self._recipe, self._fitted is not None),
            *[SAMPLING_WEIGHTS] * self._fit.training.sampled,
        ]
        title, lines = "Bayesian Probit Marginal Effects", [("At", self._where)]
        return _content(self._fit, title, lines, frame, notes, alpha)

    def summary(self, alpha: float = 0.05, top: Top = ...) -> Summary:
        """Return a printable table. `top` works as in the results' own `summary`."""
        total = len(self.margeff)
        content = self._content(alpha, shown_count(top, total))
        more = [*left_out(len(content.names), total, "effects"), *warning_lines(self._fit)]
        return make_summary(replace(content, notes=[*content.notes, *more]))


def effects_content(effects: MarginalEffects, alpha: float, count: int) -> Content:
    """Return the table of the `count` clearest effects, with no notes but their own."""
    return effects._content(alpha, count)  # noqa: SLF001


class Wording(NamedTuple):
    """How a table of averages describes itself."""

    title: str
    label: str  # of its numbers, for the axis of a plot
    notes: Sequence[str]
    lines: Sequence[Fact] = ()
    comparison: str | None = None


class Averages:
    """Average predictions, comparisons, contrasts or effective doses, with their joint draws."""

    def __init__(self, fit: Fit, averaged: Averaged, wording: Wording) -> None:
        self._fit, self._averaged, self._wording = fit, averaged, wording

    def __repr__(self) -> str:
        frame = _beside(self.summary_frame(), self._fitted)
        notes = [note.message for note in self._averaged.notes if note.category is None]
        if not self._averaged.recipe.request.population.groups.levels:
            notes += _group_note(self._averaged.recipe, self._fitted is not None)
        table = frame.to_string(float_format=number, max_rows=_MOST_PRINTED)
        return "\n".join([table, *(textwrap.fill(note, 88) for note in notes)])

    @cached_property
    def _fitted(self) -> Array | None:
        averaged = self._averaged
        with showing(self._fit.progress):
            return averaged.recipe.fitted_group_estimates(averaged.table(np.empty(0))[:, 0])

    @property
    def _subject(self) -> list[Fact]:
        """What the table is of, with the labels that all its rows share."""
        index = self._averaged.index
        varying = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() > 1]
        if not 0 < len(varying) < index.nlevels:
            return list(self._wording.lines)
        return [
            *self._wording.lines,
            ("For", _row_names(self._fit, index[:1].droplevel(varying))[0]),
        ]

    @property
    def draws(self) -> pd.DataFrame:
        """The joint posterior draws: a row for each draw, and a column for each row of the table.

        Over many rows they rest on a subsample, whose error is small beside each column's own sd.
        For a small difference between two columns use `contrast`, which takes the rows it needs.
        """
        return pd.DataFrame(self._averaged.draws.T, columns=self._averaged.index.copy(), copy=True)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `estimate`, its posterior sd `se`, and the bounds `ci_lower` and `ci_upper`.

        The estimate is the posterior mean; but for a ratio or a dose the median, and its `se` is
        NaN where its tail is too long to have a steady one. The index has a level for each
        variable of `by` and of `at`, then the contrast or `p`, and then any ordered category.
        """
        values = self._averaged.table(tail_points(alpha)[0])
        return pd.DataFrame(values, self._averaged.index.copy(), ["estimate", *_COLUMNS])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a printable table, which has `as_text`, `as_html`, `as_latex` and the rest."""
        fit, averaged, wording = self._fit, self._averaged, self._wording
        notes = [
            *wording.notes,
            f"Estimates are posterior {'medians' if averaged.scale.median else 'means'}. "
            f"From {averaged.quantities.size:,} seeded posterior draws.",
            *(note.message for note in averaged.notes),
            *_group_note(averaged.recipe, self._fitted is not None),
            *warning_lines(fit),
        ]
        title, frame = f"Bayesian Probit {wording.title}", self.summary_frame(alpha)
        frame = _beside(frame, self._fitted)
        return make_summary(_content(fit, title, list(wording.lines), frame, notes, alpha))

    def contrast(self, hypothesis: Hypothesis, comparison: str = "difference") -> Averages:
        """Compare the rows of this table with each other, draw by draw.

        Parameters
        ----------
        hypothesis : {"pairwise", "reference", "sequential"}, or weights
            Compare each row with every earlier one, with the first, or with the one before it.
            Ordered categories are each compared on their own. Or give a weight for each row: a
            vector, a matrix with a row for each contrast, or a mapping from names to vectors.
        comparison : {"difference", "ratio", "odds_ratio"}
            For a ratio the weights are powers, so `[-1, 1]` is the second row over the first.

        Returns
        -------
        Averages

        Examples
        --------
        >>> table = res.avg_predictions(at={"wc": ["no", "yes"], "k5": [0, 1]})
        >>> pairs = table.contrast("pairwise").summary_frame()
        >>> difference_in_differences = table.contrast([1, -1, -1, 1]).summary_frame()
        """
        with showing(self._fit.progress):
            averaged = contrast(self._averaged, hypothesis, comparison)
        wording, name = self._wording, COMPARISON_NAMES[comparison]
        notes = [f"{name}s between the rows of this table: {wording.notes[0]}", *wording.notes[1:]]
        label = compared_label(comparison, wording.label)
        wording = Wording("Contrasts", label, notes, self._subject, comparison)
        return Averages(self._fit, averaged, wording)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw points with intervals; or lines with bands, along a number of three values or more.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        alpha : float
            The intervals hold 1 − alpha of the posterior.

        Returns
        -------
        Axes

        Examples
        --------
        >>> ax = res.avg_predictions(at={"age": range(30, 61, 5)}, by="wc").plot()
        """
        comparison = self._wording.comparison
        null = None if comparison is None else float(comparison != "difference")
        subject = ": ".join(text for _, text in self._subject)
        return plot_averages(
            self._fit, self._averaged, self._wording.label, subject, null, alpha, ax
        )


def compared_label(comparison: str, label: str) -> str:
    """Name a comparison of numbers on a plot's axis, as in "Ratio of P(y = 1)"."""
    label = label if label.startswith("P(") else label[0].lower() + label[1:]
    return f"{COMPARISON_NAMES[comparison]} of {label}"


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
    groups: Groups = "new",
) -> MarginalEffects:
    """Effects on the probability in data units, one for each variable or level.

    A continuous variable gets its slope through all the terms that it is in. A categorical or
    two-valued one gets the discrete change from its reference. Rows count by their trials and
    weights.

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
    groups : {"new", "known", "zero"} or list of str
        As in `avg_predictions`.

    Returns
    -------
    MarginalEffects

    Examples
    --------
    >>> table = res.get_margeff().summary()
    >>> frame = res.get_margeff(at="mean", atexog={"wc": "yes"}).summary_frame()
    """
    _refuse_habits(at, atexog, method, count)
    effects = marginal_effects(fit, at, atexog, size, seed, bool(dummy), groups)
    held = [] if atexog is None else [f"{name} = {value}" for name, value in atexog.items()]
    return MarginalEffects(fit, effects, ", ".join([at, *held]))


def _refuse_habits(at: object, atexog: object, method: object, count: object) -> None:
    """Refuse those of statsmodels' arguments that mean nothing here, and say what to use."""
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
