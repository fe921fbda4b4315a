"""The migration of format 2, whose notes had no codes."""

from __future__ import annotations

from typing import Any


def with_codes(saved: dict[str, Any]) -> dict[str, Any]:
    """The content with each note under the code "saved-note", since its kind was not recorded."""
    coded = {
        key: [["saved-note", message, category, ""] for message, category in saved[key]]
        for key in ("notes", "data_notes")
    }
    return {**saved, **coded}
