"""What goes into the summary of a fit and of its marginal effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Array, Top
from ..arguments import require_count
from ..results.coefficients import clearest, interval_table
from ..results.fit import Fit
from .content import Content, Fact, number, probability

if TYPE_CHECKING:
    from .tables import Summary

_ALL_UP_TO, _TOP = 200, 20


def tabled(content: Content) -> Summary:
    from .tables import Summary  # on first use, since it imports statsmodels

    return Summary(content)


def _count(top: Top, total: int) -> int:
    """How many of `total` rows to show."""
    if top is Ellipsis:
        return total if total <= _ALL_UP_TO else _TOP
    if top is not None:
        require_count("top", top)
    return total if top is None else min(top, total)


def _left_out(shown: int, total: int, what: str) -> list[str]:
    if shown == total:
        return []
    return [
        f"Showing the {shown:,} {what} with the clearest sign; {total - shown:,} more are left "
        "out. summary(top=None) shows all."
    ]


def _bounds(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _model_lines(fit: Fit) -> list[Fact]:
    training, response = fit.training, fit.training.response
    formula = " ".join((training.formula or "(none: a ready matrix)").split())
    if len(formula) > 600:
        formula = f"{formula[:600]} ... ({len(formula):,} characters)"
    event = f"{response.name} = {response.event}"
    return [
        ("Formula", formula),
        (
            "Event modelled",
            f"{event} ({training.total(response.y):,.0f} of {training.observations:,.0f})",
        ),
        ("Method", f"{fit.solver.title} ({fit.solver.name.upper()})".replace(" (EXACT)", "")),
    ]


def _fit_facts(fit: Fit) -> tuple[list[Fact], list[Fact]]:
    training, solution, found = fit.training, fit.solution, fit.solution.diagnostics
    scale = (
        "standardized coefficients" if training.spec.standardization.standardize else "data units"
    )
    lines = [*_model_lines(fit), ("Prior", f"{fit.prior} on {scale}")]
    if "sd_ratio" in found:
        lines.append(("Accuracy audit", f"sd ratio {found['sd_ratio']:.2f} at worst (1 is exact)"))
    if "skewness" in found:
        lines.append(
            ("Accuracy audit", f"skewness left out {found['skewness']:.2f} at worst (0 is exact)")
        )
    if "sampler" in found:
        lines.append(("Sampler", f"{found['sampler']}, {found['chains']} chains"))
    left = [
        ("No. Observations", f"{training.observations:,.0f}"),
        ("Rows dropped", f"{training.dropped:,}"),
        ("No. Coefficients", f"{training.rows.design.shape[1]:,}"),
    ]
    right = [("Iterations", f"{solution.n_iter:,}"), ("Converged", str(bool(solution.converged)))]
    if solution.elbo_trace is not None:
        right.append(("ELBO", f"{solution.elbo_trace[-1]:.3f}"))
    elif solution.evidence is not None:
        right.append(("Log evidence", f"{solution.evidence.log_evidence:.3f}"))
    elif "draws" in found:
        left.append(("Draws", f"{found['draws']:,}"))
        right += [
            ("R-hat (worst)", f"{found['rhat']:.3f}"),
            ("ESS (least)", f"{found['ess']:,.0f}"),
        ]
    return lines, left + right


def _warnings(fit: Fit) -> list[str]:
    return [f"Warning: {note.message}" for note in fit.notes]


def summary(fit: Fit, alpha: float = 0.05, top: Top = ...) -> Summary:
    """A statsmodels `Summary`, with `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_csv`.

    Parameters
    ----------
    alpha : float
        The intervals hold 1 − alpha of the posterior.
    top : int or None
        Show this many coefficients, those with the clearest sign; None shows all. By default
        all of up to 200 are shown, and 20 of more.
    """
    inclusion, total = fit.posterior.inclusion, len(fit.training.coefficients)
    count = _count(top, total)
    rows: Array = np.arange(total)
    if count == total:
        table = interval_table(fit, alpha)
    else:
        rows, table = clearest(fit, alpha, count)
    header, values = ["mean", "sd", "P(>0)", *_bounds(alpha)], table[:, [0, 1, 5, 2, 3]]
    formats = [number, number, probability, number, number]
    notes = _left_out(count, total, "coefficients")
    if inclusion is not None:
        header, formats = [*header, "P(incl)"], [*formats, probability]
        values = np.column_stack([values, inclusion[rows]])
        notes.append("P(incl) is the probability that the standardized coefficient is not zero.")
    if fit.training.dropped:
        notes.append(f"Rows were dropped for missing values: {fit.training.kept.gaps}.")
    standardization = fit.training.spec.standardization
    if fit.standardized and standardization.standardize:
        notes.append("Coefficients are on the standardized scale.")
    elif standardization.centres_products:
        notes.append(
            "In data units, a term that is part of an interaction is the effect where the other "
            "predictors are 0. On the standardized scale it is the effect at their means."
        )
    names = fit.training.coefficients.names_of(rows)
    title = "Bayesian Probit Regression Results"
    return tabled(
        Content(title, *_fit_facts(fit), header, formats, names, values, notes + _warnings(fit))
    )


def effects_summary(
    fit: Fit, frame: pd.DataFrame, where: str, notes: list[str], alpha: float, top: Top
) -> Summary:
    total = len(frame)
    count = _count(top, total)
    if count < total:
        frame = clearest_effects(frame, count)
    notes = [*notes, *_left_out(count, total, "effects"), *_warnings(fit)]
    lines, header = [*_model_lines(fit), ("At", where)], ["dy/dx", "se", *_bounds(alpha)]
    title, names = "Bayesian Probit Marginal Effects", frame.index.tolist()
    return tabled(Content(title, lines, [], header, [number] * 4, names, frame.to_numpy(), notes))


def clearest_effects(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    score = np.abs(frame["dy/dx"].to_numpy()) / np.maximum(frame["se"].to_numpy(), 1e-300)
    return frame.iloc[np.argsort(-score, kind="stable")[:count]]
