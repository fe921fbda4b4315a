"""The methods of the results that return `Averages`: predictions, comparisons and doses."""

from __future__ import annotations

from ..effects.averages import average_comparisons
from ..effects.axes import Grid, Subgroups, Values
from ..effects.contrasts import COMPARISONS
from ..effects.doses import effective_doses
from ..results.fit import Fit
from ..results.targets import Groups
from ..utils.arguments import require_choice
from ..utils.types import ColumnOrValues, Data, Numbers, Seed
from .effects import COMPARISON_NAMES, SAMPLING_WEIGHTS, Averages, Wording, compared_label
from .plots.canvas import probability_label


def _measure_words(fit: Fit, outcome: str) -> tuple[str, str]:
    """Return what is averaged: in a sentence, and on the axis of a plot."""
    name = fit.outcome.name
    if outcome == "score":
        return f"expected scores of {name}", f"Expected {name}"
    if outcome == "cumulative":
        return "probabilities of each category or a higher one", f"P({name} ≥ k)"
    return "probabilities", probability_label(fit.training)


def _row_words(fit: Fit, newdata: Data, weights: ColumnOrValues) -> tuple[str, list[str]]:
    """Return which rows are averaged over, and any note on their weights."""
    rows = "the rows used" if newdata is None else "the rows of newdata"
    if weights is not None:
        return rows, [
            f"Rows are weighted by {weights if isinstance(weights, str) else 'weights='}."
        ]
    if newdata is not None:
        note = "Each row counts once: the fit's own counts and weights do not apply."
        return rows, [note] * (fit.training.counts is not None)
    return rows, [SAMPLING_WEIGHTS] * fit.training.sampled


def avg_predictions(
    fit: Fit,
    by: Subgroups = None,
    at: Grid = None,
    *,
    newdata: Data = None,
    weights: ColumnOrValues = None,
    groups: Groups = "new",
    outcome: str = "category",
    size: int | None = None,
    seed: Seed = 0,
) -> Averages:
    """The probability of the event, or of each ordered category, averaged over some rows.

    Parameters
    ----------
    by : str, Series, or a list of them, optional
        Average within each subgroup of rows that these make: variables of the model, or any
        columns of `newdata`. Give any other column as a Series with the data's index.
    at : mapping or DataFrame, optional
        Give all rows these values first, as in `{"age": [30, 50], "wc": "yes"}`. There is one
        average for each combination, or for each row of a frame.
    newdata : frame or dict, optional
        Average over these rows, such as the cells of a census, and not over the rows used.
    weights : str or values, optional
        A weight for each row, or the name of their column. By default each row of `newdata` counts
        once, and the rows used count by their trials and weights.
    groups : {"new", "known", "zero"} or list of str
        For group terms. "new" averages over the whole population of groups. "known" gives each row
        its own fitted effects, and "zero" sets them to 0. A list names the factors that are known;
        the others are new. A known factor can be set in `at`.
    outcome : {"category", "cumulative", "score"}
        For an ordered outcome: each category's probability, P(y ≥ k) from the second category on,
        or the mean of the levels. Levels that are not numbers score 1, 2, and so on.
    size, seed : int
        The number of posterior draws and their seed, as in `get_margeff`.

    Returns
    -------
    Averages

    Examples
    --------
    >>> observed = res.avg_predictions(by="wc").summary_frame()
    >>> adjusted = res.avg_predictions(at={"wc": ["no", "yes"], "age": [30, 50]}).summary()
    >>> elsewhere = res.avg_predictions(by="hc", newdata=mroz[:100], weights="age")
    """
    options = {"newdata": newdata, "weights": weights, "groups": groups, "outcome": outcome}
    averaged = average_comparisons(fit, None, None, None, by, at, size, seed, **options)
    (what, label), (rows, notes) = _measure_words(fit, outcome), _row_words(fit, newdata, weights)
    notes = [f"{what[0].upper()}{what[1:]}, averaged over {rows}.", *notes]
    return Averages(fit, averaged, Wording("Average Predictions", label, notes))


def avg_comparisons(
    fit: Fit,
    variable: str,
    values: Values = None,
    *,
    comparison: str = "difference",
    by: Subgroups = None,
    at: Grid = None,
    newdata: Data = None,
    weights: ColumnOrValues = None,
    groups: Groups = "new",
    outcome: str = "category",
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
    by, at, newdata, weights, groups, outcome, size, seed
        As in `avg_predictions`.

    Returns
    -------
    Averages

    Examples
    --------
    >>> ratio = res.avg_comparisons("wc", comparison="ratio").summary()
    >>> ageing = res.avg_comparisons("age", (30, 50), by="wc").summary_frame()
    """
    require_choice("comparison", comparison, COMPARISONS)
    options = {"newdata": newdata, "weights": weights, "groups": groups, "outcome": outcome}
    averaged = average_comparisons(fit, variable, values, comparison, by, at, size, seed, **options)
    (what, label), (rows, notes) = _measure_words(fit, outcome), _row_words(fit, newdata, weights)
    name, lines = COMPARISON_NAMES[comparison], [("Compared", str(variable))]
    notes = [f"{name}s of average {what}, with {variable} changed in all {rows}.", *notes]
    label = compared_label(comparison, label)
    wording = Wording("Average Comparisons", label, notes, lines, comparison)
    return Averages(fit, averaged, wording)


def effective_dose(
    fit: Fit,
    variable: str,
    p: Numbers = 0.5,
    *,
    at: Grid = None,
    groups: Groups = "new",
    size: int | None = None,
    seed: Seed = 0,
) -> Averages:
    """The value of a variable at which the probability is `p`, such as an ED50 or an LD90.

    It is in the variable's own units, through any transform such as `log(conc)`. Variables that
    `at` does not set are averaged over the rows used, so that `avg_predictions` gives `p` at this
    dose. An ordered outcome has a dose for each P(y ≥ k).

    Parameters
    ----------
    variable : str
        A number in the model.
    p : float or list of float
        The probability, or several.
    at : mapping or DataFrame, optional
        A dose for each of these values of other variables. The ratio of two, by `contrast`, is
        their relative potency.
    groups, size, seed
        As in `avg_predictions`.

    Returns
    -------
    Averages
        The estimate is the posterior median. A warning says if the slope's sign is in doubt, or if
        the curve does not reach `p` exactly once.

    Examples
    --------
    >>> doses = res.effective_dose("age", at={"wc": ["no", "yes"]}, p=0.6)
    >>> potency = doses.contrast("reference", comparison="ratio").summary_frame()
    """
    averaged = effective_doses(fit, variable, p, at, groups, size, seed)
    subject = "each category or a higher one" if fit.outcome.axis else fit.outcome.subject
    note = f"Values of {variable} at which the average probability of {subject} is p."
    notes, lines = [note, *_row_words(fit, None, None)[1]], [("Dose", str(variable))]
    return Averages(
        fit, averaged, Wording("Effective Doses", f"Effective {variable}", notes, lines)
    )
