"""The words of the checks on the prior: which term, and which prior to use instead."""

from __future__ import annotations

import numpy as np

from ...errors import ApproximationWarning
from ...inference.likelihoods import Ordered
from ...inference.problem import Problem
from ...utils.notes import Note
from ...utils.types import Array
from ..remedies import Finding

_MOST_NAMES = 4  # more coefficients than this get one scale for all
_ROUND = np.array([1, 2, 5, 10])


def prior_variances(problem: Problem) -> Array:
    """Each coefficient's prior variance; under a spike-and-slab prior, that of its slab."""
    return problem.prior.diagonal if problem.slab is None else problem.slab.variances


def name_of(problem: Problem, column: int) -> str:
    """The name of a coefficient in a message. An ordered outcome's intercept is its cutpoints."""
    if isinstance(problem.likelihood, Ordered) and column == 0:
        return "the cutpoints"
    return problem.labels.names_of(np.array([column]))[0]


def _rounded_up(size: float) -> str:
    """The next of 1, 2, 5, 10, 20, ..., as text."""
    steps = _ROUND * 10.0 ** np.floor(np.log10(size))
    return f"{steps[steps >= size][0]:g}"


def wider_prior(problem: Problem, sizes: Array, learnt: bool) -> str:
    """The argument under which coefficients of these sizes are ordinary; 0 leaves one be."""
    columns = np.flatnonzero(sizes)
    sizes = np.maximum(sizes, _ROUND[1] * np.sqrt(prior_variances(problem)))[columns]
    # Cutpoints have no name in a prior: they follow a scale that is given for all.
    cutpoints = isinstance(problem.likelihood, Ordered) and columns[0] == 0
    if cutpoints or len(columns) > _MOST_NAMES:
        scale = _rounded_up(sizes.max())
    else:
        named = zip(problem.labels.names_of(columns), sizes, strict=True)
        entries = [f"{name!r}: {_rounded_up(size)}" for name, size in named]
        rest = "..." if "default" in problem.labels.names_of(columns) else "'default'"
        scale = "{" + ", ".join(entries + [f"{rest}: 'auto'"] * learnt) + "}"
    kind = "Normal" if problem.slab is None else "SpikeSlab"
    others = ", with your other settings" if problem.stated.any() else ""
    return f"prior={kind}(scale={scale}){others}"


def overriding(problem: Problem, evidence: str, sizes: Array, learnt: bool) -> Finding:
    """The warning that our prior is too narrow for coefficients of these sizes, with its cure."""
    cause, cure = (
        "Outliers, long tails and nearly collinear predictors do this",
        "mend the predictor",
    )
    if not problem.standardized:
        cause, cure = (
            "With standardize=False the prior is in data units",
            "leave standardize=False out",
        )
    message = f"The prior overrides the data on {evidence}. {cause}."
    remedy = f"{cure} or use {wider_prior(problem, sizes, learnt)}"
    return Finding(Note("prior-overrides-data", message, ApproximationWarning), remedy)
