"""Writing a fit to a file. `loading` is the other half."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..errors import DataError, ProbitVBError, ProbitVBWarning
from ..priors import Prior
from ..results.fit import Fit
from ..utils.notes import Note, warn
from ..utils.phrases import listing
from ..utils.types import FilePath
from . import archive, rows
from .labels import storable


def save(fit: Fit, path: FilePath) -> None:
    """Write a fit to one file."""
    for expression in fit.training.expressions:
        expression.require_unchanged()
    content = {**_description(fit), **_with_rows(fit)}
    _require_loadable(fit, content)
    if needed := content["needed"]:
        example = ", ".join(f"{name!r}: {name}" for name in needed)
        warn(
            "context-not-saved",
            f"The formula uses your own {listing(needed)}, which the file cannot hold. Open it "
            f"with probitvb.load(path, context={{{example}}}).",
            ProbitVBWarning,
        )
    archive.write(path, content)


def _description(fit: Fit) -> dict[str, Any]:
    """Return what every file holds: the model as it was stated, and how its fitting went."""
    training, solution, problem = fit.training, fit.solution, fit.finished.problem
    context = {name: value for name, value in training.context.items() if archive.can_hold(value)}
    return {
        "formula": training.formula,
        "header": training.header,
        "gaps": training.kept.gaps,
        "options": {name: storable(value) for name, value in vars(training.options).items()},
        "context": context,
        "needed": [name for name in training.context if name not in context],
        "standardized": fit.standardized,
        "stated_prior": _prior_content(fit.stated_prior),
        "prior": _prior_content(fit.prior),
        "group_prior": asdict(problem.group_prior),
        "solver": {"class": type(fit.solver).__name__, "settings": asdict(fit.solver)},
        "gaussian": [problem.prior.mean, problem.prior.variance],
        "n_iter": solution.n_iter,
        "converged": solution.converged,
        "elbo_trace": solution.elbo_trace,
        "diagnostics": dict(solution.diagnostics),
        "notes": _notes_content(fit.finished.notes),
        "data_notes": _notes_content(training.notes),
    }


def _with_rows(fit: Fit) -> dict[str, Any]:
    """Return the rest of a file that holds the rows, on which each method's posterior is built."""
    posterior, evidence = fit.posterior, fit.solution.evidence
    return {
        **rows.rows_content(fit.training),
        "fingerprint": rows.fingerprint(fit.training, posterior.mean),
        "posterior": {"kind": posterior.kind, "arrays": posterior.arrays()},
        "evidence": evidence and list(evidence),
    }


def _prior_content(prior: Prior) -> dict[str, Any]:
    return {"class": type(prior).__name__, "settings": prior.settings()}


def _notes_content(notes: tuple[Note, ...]) -> list[list]:
    return [
        [code, message, category and category.__name__, subject]
        for code, message, category, subject in notes
    ]


def _require_loadable(fit: Fit, content: dict[str, Any]) -> None:
    """Refuse to write a file from which the formula would not give this fit's design."""
    if fit.training.formula is None:
        return
    saved, cause = archive.round_trip(content), "its design would differ from this fit's"
    try:
        training = rows.restore_training(saved, {**fit.training.context, **saved["context"]})
        if rows.same_model(training, saved) and rows.same_fingerprint(
            rows.fingerprint(training, fit.posterior.mean), saved["fingerprint"]
        ):
            return
    except ProbitVBError as error:
        cause = str(error).rstrip(".")
    raise DataError(
        f"The fit was not saved, because the file would not load: {cause}. That happens if the "
        "formula calls a random function, or needs labels of a type that a file holds only as "
        "text. Compute such a column before the fit."
    )
