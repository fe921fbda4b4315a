"""What the audits of several methods share: which coefficients they judge, and one warning."""

from __future__ import annotations

import numpy as np

from ..design.base import Combinations
from ..errors import ApproximationWarning
from ..utils.notes import Note
from ..utils.types import Array
from .ep.skew.marginals import TOLERATED, Skew
from .problem import Feature, Problem

# Auditing a coefficient costs about as much as its sd. Of a larger model, the audit takes those of
# lowest order, which are the intercept and the main effects that users read, and an even spread.
_ALL_UP_TO, _LOWEST, _SPREAD = 1000, 160, 96


def audited_columns(orders: Array) -> Array:
    """The positions of the coefficients to audit, given each one's order of interaction."""
    p = len(orders)
    if p <= _ALL_UP_TO:
        return np.arange(p)
    lowest = np.argsort(orders.astype(np.int8), kind="stable")[:_LOWEST]
    return np.union1d(lowest, np.linspace(0, p - 1, _SPREAD).astype(int))


def fractional_error(
    problem: Problem, skew: Skew, columns: Array, coefficients: Combinations
) -> tuple[Note, ...]:
    """A warning if frequencies below 1 lead EP astray on these coefficients, of these columns."""
    if Feature.FRACTIONS not in problem.features:
        return ()
    errors = skew.error_of_fractions(coefficients)
    if errors.max() <= TOLERATED:
        return ()
    name = problem.labels.names_of(columns[[errors.argmax()]])[0]
    message = (
        "EP is rough for rows whose frequency weight is below 1 when the other rows say little "
        f"about them, as here. A 95% bound of {name} may be off by over {TOLERATED} standard "
        'deviations. Use method="exact".'
    )
    return (Note("fractional-error", message, ApproximationWarning),)
