"""One remedy for all the warnings of a fit.

Each check knows a cure for its own finding. A user who followed one of them would be warned again
by the others, so every warning ends with the same advice, which holds them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..utils.notes import Note

USE_EP, _USE_MCMC = 'use method="ep"', 'use method="exact"'
# EP's own audits end their messages with the advice to sample. The other warnings must repeat it.
_NEED_MCMC = frozenset(["strong-skewness", "fractional-error", "integration-error"])
# The finding that only `res.standardized` is off. It is no warning of the fit itself.
STANDARDIZED = "standardized-error"


class Finding(NamedTuple):
    """A note whose message does not yet say what to do about it."""

    note: Note
    remedy: str = ""  # a clause, such as 'use method="ep"'; empty if the message is complete


def with_remedies(findings: Sequence[Finding]) -> tuple[Note, ...]:
    """The notes, each ending with its remedy; a warning also gets those of the other warnings."""
    warned = [finding for finding in findings if finding.note.category]
    shared = [finding.remedy for finding in warned if finding.remedy]
    shared += [_USE_MCMC for finding in warned if finding.note.code in _NEED_MCMC]
    notes = []
    for note, remedy in findings:
        if remedy:
            steps = [*shared, remedy] if note.category or note.code == STANDARDIZED else [remedy]
            note = note._replace(message=f"{note.message} {_advice(list(dict.fromkeys(steps)))}")
        notes.append(note)
    return tuple(notes)


def _advice(steps: list[str]) -> str:
    if len(steps) == 1:
        return f"{steps[0][0].upper()}{steps[0][1:]}."
    return f"One refit answers all the warnings of this fit: {', and '.join(steps)}."
