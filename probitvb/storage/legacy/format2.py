"""Opening files of format 2, which release 0.2.0 wrote."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...diagnostics.pipeline import AuditedSolution
from ...diagnostics.survey import audit_sandwich
from ...inference.sandwich import SandwichPosterior


def with_new_keys(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content with the keys that format 3 added.

    Each note gets the code "saved-note", since its kind was not recorded. Learnt scales were taken
    as known.
    """
    coded = {
        key: [["saved-note", message, category, ""] for message, category in saved[key]]
        for key in ("notes", "data_notes")
    }
    return {**saved, **coded, "integrated_scales": False}


def with_one_kind_of_draws(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content with the states of a "sampled" posterior as the draws of a "drawn" one."""
    if saved["posterior"]["kind"] != "sampled":
        return saved
    states, chains = (saved["posterior"]["arrays"][key] for key in ("states", "chains"))
    nothing = {"hyper": states[:0], "effects": states[:0], "effects_mean": states[:0, 0]}
    record = {"chains": chains, "coordinates": states, **nothing}
    arrays = {"record": record, "coordinates": {"latent": True}}
    return {**saved, "posterior": {"kind": "drawn", "arrays": arrays}}


def with_sandwich_audited(finished: AuditedSolution) -> AuditedSolution:
    """Audit a sandwich again, since its intervals are widened on loading.

    Its old warnings, that they are too narrow, no longer hold. Only their text marks them.
    """
    solution = finished.solution
    if not isinstance(solution.posterior, SandwichPosterior):
        return finished
    findings = audit_sandwich(finished.problem, solution.posterior, solution.diagnostics)
    others = tuple(note for note in finished.notes if "sandwich" not in note.message.lower())
    audited = replace(solution, diagnostics=findings.diagnostics)
    return replace(finished, solution=audited, notes=others + findings.notes)
