"""Writing a fit to a file, with its training rows or without. `loading` is the other half."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..design.base import Combinations
from ..display.headline import headline
from ..errors import DataError, NotAvailableError, ProbitVBError, ProbitVBWarning
from ..priors import Prior
from ..results.attributes import nobs
from ..results.fit import Fit
from ..results.groups import cutpoint_functionals, effect_functionals
from ..utils.arguments import require_choice
from ..utils.notes import Note, collecting, distinct, give, warn
from ..utils.phrases import listing
from ..utils.types import FilePath
from . import archive, encoding, rows
from .condensed import CondensedPosterior, condense
from .labels import storable

# The warnings about the data whose text quotes nothing but the formula, names and levels. Any other
# may quote a row or its label, so a file without rows keeps only its code.
_QUOTING_NO_ROW = frozenset(
    [
        *["constant-predictor", "not-centred", "group-slope-constant", "id-as-predictor"],
        *["negative-event", "empty-category", "numbers-as-text", "statistic-of-rows"],
        *["power-as-crossing", "intercept-in-brackets", "nesting-operator", "knot-outside-range"],
        *["cut-arguments", "cut-numbering", "reference-by-number", "unweighted-transform"],
        *["group-effect-confounded", "sampled-knots", "level-read-as-missing"],
        "alphabetical-order",
    ]
)
# What a summary says that is found from the rows on demand, by its key in `Fit.cache`.
_FOUND_FROM_ROWS = ("held-out sentence", "correlated sets")


def save(fit: Fit, path: FilePath, data: bool = True) -> None:
    """Write a fit to one file, which holds the training rows if `data` and the fit has them."""
    require_choice("data", data, (True, False))
    for expression in fit.training.expressions:
        expression.require_unchanged()
    rest = _with_rows(fit) if data and fit.training.has_rows else _without_rows(fit)
    content = {**_description(fit), **rest}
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
        "gaps": training.kept.missing_counts,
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
    }


def _with_rows(fit: Fit) -> dict[str, Any]:
    """Return the rest of a file that holds the rows, on which each method's posterior is built."""
    posterior, evidence = fit.posterior, fit.solution.evidence
    return {
        **rows.rows_content(fit.training),
        "fingerprint": rows.fingerprint(fit.training, posterior.mean),
        "posterior": {"kind": posterior.kind, "arrays": posterior.arrays()},
        "integrated_scales": fit.finished.problem.scales is not None,
        "evidence": evidence and list(evidence),
        "data_notes": _notes_content(fit.training.notes),
    }


def _without_rows(fit: Fit) -> dict[str, Any]:
    """Return the rest of a file that holds no row: the encoding, and a condensed posterior."""
    posterior, evidence = fit.posterior, fit.solution.evidence
    # Under a prior with a full covariance, a problem does not count as wide whatever its shape.
    if fit.finished.problem.wide or fit.unknowns.p >= max(fit.training.tally.rows, nobs(fit)):
        raise NotAvailableError(
            f"This fit cannot be saved with data=False. It has {fit.unknowns.p:,} coefficients for "
            f"{fit.training.tally.rows:,} rows, so its posterior is made of the rows themselves, "
            "and would give them away. Save it with them, or share summary_frame()."
        )
    if not isinstance(posterior, CondensedPosterior):
        with collecting() as notes:  # each set of tables may repeat a warning
            posterior = condense(posterior, fit.unknowns, _reported(fit))
        give(distinct(notes))
    headline(fit)  # leaves what it finds from the rows in the fit's cache
    return {
        "encoding": encoding.encoding_content(fit.training),
        "posterior": {"kind": posterior.kind, "arrays": posterior.arrays()},
        "log_evidence": evidence and evidence.log_evidence,
        "slab": fit.finished.problem.slab,
        "remarks": fit.finished.remarks,
        "remembered": {key: fit.cache[key] for key in _FOUND_FROM_ROWS if key in fit.cache},
        "data_notes": _notes_content(tuple(map(_without_quotations, fit.training.notes))),
    }


def _reported(fit: Fit) -> list[Combinations]:
    """Return the coefficients, cutpoints and group effects on both scales, this fit's first."""
    reported = []
    for view in fit, fit.viewed(not fit.standardized):
        reported.append(view.functionals)
        if fit.outcome.cutpoint_names:
            reported.append(cutpoint_functionals(view)[0])
        factors = dict.fromkeys(term.factor for term in fit.training.spec.groups)
        reported += [effect_functionals(view, factor)[0] for factor in factors]
    return reported


def _without_quotations(note: Note) -> Note:
    if note.code in _QUOTING_NO_ROW:
        return note
    return note._replace(
        message=f"The data drew the warning {note.code!r}. Its text was not saved, since it may "
        "quote a training row.",
        subject="",
    )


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
    cause = "its design would differ from this fit's"
    try:
        if _gives_same_design(fit, archive.round_trip(content)):
            return
    except (ProbitVBError, archive.UnstorableError) as error:
        cause = str(error).rstrip(".")
    raise DataError(
        f"The fit was not saved, because the file would not load: {cause}. That happens if the "
        "formula calls a random function, or needs objects of a type that a file cannot hold. "
        "Compute such a column before the fit."
    )


def _gives_same_design(fit: Fit, saved: dict[str, Any]) -> bool:
    context = {**fit.training.context, **saved["context"]}
    if "encoding" in saved:
        return encoding.same_encoding(encoding.restore_training(saved, context), fit.training)
    training = rows.restore_training(saved, context)
    return rows.same_model(training, saved) and rows.same_fingerprint(
        rows.fingerprint(training, fit.posterior.mean), saved["fingerprint"]
    )
