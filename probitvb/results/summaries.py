"""What goes into the summary of a fit and of its marginal effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..arguments import require_count
from .coefficients import CoefficientMethods
from .fit import Fit
from .tables import Content, Fact, Summary, number, probability

_ALL_UP_TO, _TOP = 200, 20


def _count(top: Any, total: int) -> int:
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
        ("Event modelled", f"{event} ({int(response.y.sum()):,} of {len(response.y):,})"),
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
        ("No. Observations", f"{len(training.response.y):,}"),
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
    return [f"Warning: {note}" for note in fit.notes]


def coefficient_summary(results: CoefficientMethods, alpha: float, top: Any) -> Summary:
    fit, inclusion = results._fit, results._posterior.inclusion
    total = fit.training.rows.design.shape[1]
    count = _count(top, total)
    rows: Array = np.arange(total)
    if count == total:
        table = results._table(alpha)
    else:
        rows, table = results._clearest(alpha, count)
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
    if results._standardized and standardization.standardize:
        notes.append("Coefficients are on the standardized scale.")
    elif standardization.centres_products:
        notes.append(
            "In data units, a term that is part of an interaction is the effect where the other "
            "predictors are 0. On the standardized scale it is the effect at their means."
        )
    names = fit.training.spec.encoder.names_of(rows)
    title = "Bayesian Probit Regression Results"
    return Summary(
        Content(title, *_fit_facts(fit), header, formats, names, values, notes + _warnings(fit))
    )


def effects_summary(
    fit: Fit, frame: pd.DataFrame, where: str, notes: list[str], alpha: float, top: Any
) -> Summary:
    total = len(frame)
    count = _count(top, total)
    if count < total:
        frame = clearest_effects(frame, count)
    notes = [*notes, *_left_out(count, total, "effects"), *_warnings(fit)]
    lines, header = [*_model_lines(fit), ("At", where)], ["dy/dx", "se", *_bounds(alpha)]
    title, names = "Bayesian Probit Marginal Effects", frame.index.tolist()
    return Summary(Content(title, lines, [], header, [number] * 4, names, frame.to_numpy(), notes))


def clearest_effects(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    score = np.abs(frame["dy/dx"].to_numpy()) / np.maximum(frame["se"].to_numpy(), 1e-300)
    return frame.iloc[np.argsort(-score, kind="stable")[:count]]
