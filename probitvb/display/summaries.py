"""What goes into the summary of a fit: its facts, its tables and its notes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design.outcomes import shown
from ..design.training import Training
from ..errors import OptionError
from ..results.fit import Fit
from ..results.groups import cutpoint_table, factor_table, group_table
from ..results.units import uses_sandwich
from ..utils.arguments import require_count
from ..utils.types import Array, Top
from .accuracy import accuracy
from .content import Content, Fact, NumberBlock, number, probability
from .headline import headline
from .shortlist import Shortlist, shortlist
from .wording import counted, event_name, handed_over, sandwich_units

_LONGEST_FORMULA = 600  # characters: ten lines of a printed summary
_MOST_CATEGORIES = 12  # that are listed with their counts
_LEARNT = {
    "integrated": "; learnt scales are integrated over, and shown at their median",
    "median": "; learnt scales are fixed at their posterior median",
}


def _outcome_line(training: Training, yname: str | None) -> Fact:
    """Name what is modelled, with its counts in the sample, which leave out sampling weights."""
    outcome, tally = training.outcome, training.tally
    if outcome.axis:
        pairs = zip(outcome.axis, tally.outcomes, strict=True)
        levels = [f"{shown(level)} ({count:,.0f})" for level, count in pairs]
        if len(levels) > _MOST_CATEGORIES:
            levels[3:-3] = [f"{len(levels) - 6} more"]
        return "Ordered outcome", f"{yname or outcome.name}: {' < '.join(levels)}"
    counts = f"{tally.outcomes[1]:,.0f} of {training.observations:,.0f}"
    if training.response.trials is not None:
        counts += " trials"
    if training.sampled:
        counts += f"; {tally.weighted_outcomes[1] / training.observations:.1%} when weighted"
    return "Event modelled", f"{event_name(training, yname)} ({counts})"


def model_lines(fit: Fit, yname: str | None = None) -> list[Fact]:
    """The facts that every table of a fit starts with: its formula, outcome and method."""
    training, options = fit.training, fit.training.options
    formula = " ".join((training.formula or "(none: a ready matrix)").split())
    if len(formula) > _LONGEST_FORMULA:
        formula = f"{formula[:_LONGEST_FORMULA]} ... ({len(formula):,} characters)"
    lines = [("Formula", formula), _outcome_line(training, yname)]
    if training.weights is not None:
        kind = "sampling weights, scaled to a mean of 1" if training.sampled else "frequencies"
        named = options.weights in training.header
        lines.append(("Weights", f"{options.weights} ({kind})" if named else kind))
    method = f"{fit.solver.title} ({fit.solver.name.upper()})".replace(" (EXACT)", "")
    if handed_over(fit):
        method += ", which handed the fit to the sampler"
    lines.append(("Method", method))
    if uses_sandwich(training):
        df = fit.diagnostics.get("least_df")
        widened = "widened for small samples" + (f" (t on {df:,.0f} df or more)" if df else "")
        lines.append(("Uncertainty", f"sandwich intervals, from {sandwich_units(fit)}; {widened}"))
    return lines


def fit_lines(fit: Fit) -> list[Fact]:
    """The facts about the priors, and how near the fit is to the exact posterior."""
    spec, diagnostics = fit.training.spec, fit.diagnostics
    scale = "standardized coefficients" if spec.standardization.standardize else "data units"
    learnt = _LEARNT.get(diagnostics.get("learnt_scales", ""), "")
    lines = [("Prior", f"{fit.prior} on {scale}{learnt}")]
    if spec.groups:
        lines.append(("Group prior", str(fit.finished.problem.group_prior)))
    if audit := accuracy(fit).line:
        lines.append(("Accuracy audit", audit))
    if "sampler" in diagnostics:
        lines.append(("Sampler", f"{diagnostics['sampler']}, {diagnostics['chains']} chains"))
    return lines


def short_facts(fit: Fit) -> list[Fact]:
    """The sizes of the data and the model, and then the figures of the algorithm."""
    training, solution, diagnostics = fit.training, fit.solution, fit.diagnostics
    tabulated = training.response.trials is not None
    facts = [("No. Trials" if tabulated else "No. Observations", f"{training.observations:,.0f}")]
    if tabulated or (training.weights is not None and not training.sampled):
        facts.append(("No. Rows", f"{training.tally.rows:,}"))
    facts.append(("Rows dropped", f"{training.dropped:,}"))
    if training.options.weightless:
        facts.append(("Rows of weight 0", f"{training.options.weightless:,}"))
    facts.append(("No. Coefficients", f"{len(training.coefficients):,}"))
    if "dispersion" in diagnostics and not training.spec.groups:  # group effects absorb it
        facts.append(("Dispersion", f"{diagnostics['dispersion']:,.2f}"))
    if "draws" in diagnostics:
        facts.append(("Draws", f"{diagnostics['draws']:,}"))
    facts += [("Iterations", f"{solution.n_iter:,}"), ("Converged", str(bool(solution.converged)))]
    if solution.elbo_trace is not None:
        facts.append(("ELBO", f"{solution.elbo_trace[-1]:.3f}"))
    elif "draws" in diagnostics:
        facts.append(("R-hat (worst)", f"{diagnostics['rhat']:.3f}"))
        facts.append(("ESS (least)", f"{diagnostics['ess']:,.0f}"))
        if "inclusion_ess" in diagnostics:
            facts.append(("R-hat of P(incl)", f"{diagnostics['inclusion_rhat']:.3f}"))
            facts.append(("ESS of P(incl)", f"{diagnostics['inclusion_ess']:,.0f}"))
    elif solution.evidence is not None and not uses_sandwich(training):
        facts.append(("Log evidence", f"{solution.evidence.log_evidence:.3f}"))
    return facts


if TYPE_CHECKING:
    from .formats import Summary

_ALL_UP_TO, _TOP = 200, 20  # rows: a few screens of a whole table, or one screen of a short one


def make_summary(content: Content) -> Summary:
    """The object that users receive for some content."""
    from .formats import Summary  # on first use, since it imports statsmodels

    return Summary(content)


def shown_count(top: Top, total: int) -> int:
    """How many of `total` rows to show, for the user's `top=`."""
    if top is Ellipsis:
        return total if total <= _ALL_UP_TO else _TOP
    if top is not None:
        require_count("top", top)
    return total if top is None else min(top, total)


def _showing(which: str, rest: int) -> list[str]:
    """The note on a table that leaves out `rest` rows; none if it is whole."""
    more = "1 more is" if rest == 1 else f"{rest:,} more are"
    return [f"Showing {which}; {more} left out. summary(top=None) shows all."] if rest else []


def left_out(shown: int, total: int, what: str) -> list[str]:
    """The note on a table that keeps the clearest of its rows; none if it is whole."""
    return _showing(f"the {shown:,} {what} with the clearest sign", total - shown)


def bounds_header(alpha: float) -> list[str]:
    """statsmodels' headings of the two bounds, such as "[0.025" and "0.975]"."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def warning_lines(fit: Fit) -> list[str]:
    """The fit's notes as lines to print. One with no category only informs."""
    return [f"Warning: {note.message}" if note.category else note.message for note in fit.notes]


def _frame_block(title: str, frame: pd.DataFrame, alpha: float) -> NumberBlock:
    """Make a table from a frame of estimates, sds and bounds."""
    header = [*frame.columns[:2], *bounds_header(alpha)]
    return NumberBlock(title, header, [number] * 4, [*map(str, frame.index)], frame.to_numpy())


def _further_blocks(fit: Fit, alpha: float) -> list[NumberBlock]:
    """The tables of the cutpoints, and of each grouping factor's sds and correlations."""
    blocks = []
    if fit.outcome.cutpoint_names:
        blocks.append(_frame_block("Cutpoints", cutpoint_table(fit, alpha), alpha))
    if fit.training.spec.groups:
        spreads, factors = group_table(fit, alpha), factor_table(fit, alpha)
        for factor, levels in factors.pop("levels").items():
            rows = spreads[spreads.index.str.endswith(f" | {factor})")]
            share = factors.loc[[factor]].set_axis(["intraclass correlation"])
            title = f"Groups: {factor} ({counted(levels, 'level')})"
            blocks.append(_frame_block(title, pd.concat([rows, share]), alpha))
    return blocks


def _explanations(fit: Fit) -> list[str]:
    """The notes that say how to read the tables, and which rows of the data were dropped."""
    training, notes = fit.training, []
    if fit.posterior.inclusion is not None:
        notes.append(
            "P(incl) is the probability that the standardized coefficient is not zero. What P(<0) "
            "and P(>0) leave of 1 is the probability of exactly zero."
        )
    if fit.outcome.cutpoint_names and len(training.coefficients):
        notes.append("A positive coefficient makes the higher categories more likely.")
    if training.spec.groups:
        notes.append("An intraclass correlation is its grouping's share of the latent variance.")
    if training.dropped:
        notes.append(f"Rows were dropped for missing values: {training.kept.missing_counts}.")
    if count := training.options.weightless:
        verb = "was" if count == 1 else "were"
        notes.append(f"{counted(count, 'row')} {verb} dropped for a weight of 0.")
    standardization = training.spec.standardization
    if fit.standardized and standardization.standardize:
        notes.append("Coefficients are on the standardized scale.")
    elif standardization.centres_products:
        notes.append(
            "In data units, a term that is part of an interaction is the effect where the other "
            "predictors are 0. On the standardized scale it is the effect at their means."
        )
    return notes


def coefficient_content(
    fit: Fit, alpha: float, shown: Shortlist, yname: str | None = None
) -> Content:
    """A summary of these coefficients, without the notes on warnings and on what is left out."""
    header, values = ["mean", "sd", "P(>0)", *bounds_header(alpha)], shown.table[:, [0, 1, 5, 2, 3]]
    if (inclusion := fit.posterior.inclusion) is not None:
        # Alone, the small P(>0) of a coefficient that is probably zero would read as "negative".
        header = [*header[:2], "P(<0)", *header[2:], "P(incl)"]
        values = np.column_stack([shown.table[:, [0, 1, 4, 5, 2, 3]], inclusion[shown.rows]])
    formats = [probability if key.startswith("P(") else number for key in header]
    return Content(
        f"Bayesian {fit.outcome.model_name.title()} Regression Results",
        model_lines(fit, yname) + fit_lines(fit),
        short_facts(fit),
        header,
        formats,
        fit.training.coefficients.names_of(shown.rows),
        values,
        _explanations(fit),
        _further_blocks(fit, alpha),
    )


def summary(
    fit: Fit,
    alpha: float = 0.05,
    top: Top = ...,
    *,
    title: str | None = None,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    yname_list: Sequence[str] | None = None,
) -> Summary:
    """The table of coefficients, with any cutpoints and group sds, under the facts of the fit.

    For a wide fit, or one under `SpikeSlab`, it opens by saying which predictors stand out, and
    how well the model predicts against the base rate.

    Parameters
    ----------
    alpha : float
        The intervals hold 1 − alpha of the posterior.
    top : int or None
        Show this many coefficients; None shows all. By default all of up to 200 are shown. A
        shortened table first cuts down its large terms, such as `C(id)`. If that is not enough,
        it keeps the coefficients with the clearest sign, by default 20.
    title, yname : str, optional
        The heading, and the name to show for the response.
    xname : sequence of str, optional
        A name to show for each of the coefficients in `params`.
    yname_list
        Accepted as in statsmodels, where it labels several equations. It changes nothing.

    Returns
    -------
    Summary
        A statsmodels `Summary`, with `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_csv`
        and `tables`.

    Examples
    --------
    >>> text = str(res.summary())
    >>> latex = res.summary(alpha=0.1, title="Married women's work").as_latex()
    """
    total = len(fit.training.coefficients)
    if xname is not None and (isinstance(xname, str) or len(xname) != total):
        raise OptionError(f"xname must list one name for each of the {total:,} coefficients.")
    most = _ALL_UP_TO if top is Ellipsis else None
    shown = shortlist(fit, alpha, shown_count(top, total), most)
    content = coefficient_content(fit, alpha, shown, yname)
    first = _showing(shown.which, total - len(shown.rows))

    def names(rows: Array) -> list[str]:
        if xname is None:
            return fit.training.coefficients.names_of(rows)
        return [*map(str, np.array(xname, object)[rows])]

    return make_summary(
        replace(
            content,
            title=content.title if title is None else str(title),
            headline=headline(fit, names),
            names=names(shown.rows),
            notes=[*first, *content.notes, *fit.finished.remarks, *warning_lines(fit)],
        )
    )
