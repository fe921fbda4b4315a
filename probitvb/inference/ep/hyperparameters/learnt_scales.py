"""Prior scales learnt from the EP evidence, one for each group of coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....errors import ApproximationWarning
from ....linalg.core import GaussianPrior
from ....utils.notes import Note
from ....utils.progress import track
from ....utils.types import Array
from ...newton import secant_update
from ..sites import Sweep
from .mode import EvidenceSurface
from .variances import GroupVariances, MakeSpace, group_variances

# The bounds on a group's scale. At the lower one the whole group moves the linear predictors by
# this in Euclidean norm, which no data can tell from nothing.
_SMALLEST = 0.5
_LARGEST = 25.0  # no group's typical column may move the linear predictor by more, a priori

# The search. These set how soon it ends; only the tolerances bear on where.
_MOST_STEPS = 100
_LONGEST_STEP = 2.0  # in the log of a variance
_TOLERANCE = 1e-4  # in the log evidence
_SETTLED_STEP = 0.1  # on a plateau the gain is tiny too, so the step must also be this short
_STALLED_GAIN = 100 * _TOLERANCE  # what EP's own tolerance can leave when no step helps
_RIDGE, _LEAST_CURVATURE = 1e-3, 1e-6  # keep the information invertible for collinear groups
_FLAT = 0.01  # the least share of the information that the BFGS update may leave
_BACKTRACKS = 0.4 ** np.arange(5)  # the lengths of a step to try


@dataclass(frozen=True)
class Scales:
    prior: GaussianPrior
    values: dict[int, float]
    at_lower: list[int]
    at_upper: list[int]
    converged: bool
    sweep: Sweep  # EP at these scales, or within the last step of them

    def notes(self) -> list[Note]:
        notes = []
        for order in self.at_lower + self.at_upper:
            group = "the main effects" if order == 1 else f"the interactions of order {order}"
            side = "upper"
            meaning = "The data are (nearly) separated, and do not fix the effects' size"
            if order in self.at_lower:
                side = "lower"
                meaning = (
                    "The data show no sign of such effects as a group, and their narrow intervals "
                    "come from that scale, not from proof that each is near zero"
                )
            message = (
                f"The learnt prior scale of {group} ran to its {side} bound, "
                f"{self.values[order]:.3g}. {meaning}. For intervals, fix the scale, as in "
                f"Normal(scale={{'order {order}': 1, 'default': 'auto'}})."
            )
            notes.append(Note("scale-at-bound", message, ApproximationWarning, group))
        return notes


def learn_scales(make_space: MakeSpace, prior: GaussianPrior, groups: Array) -> Scales:
    """Maximize the evidence over the scales of the coefficients whose prior variance is NaN.

    Those with one label in `groups` share a scale.
    """
    free = np.isnan(prior.variance)
    labels = [int(label) for label in np.unique(groups[free])]
    members = [free & (groups == label) for label in labels]
    family = group_variances(make_space, prior, members)
    n, counts = family.observations, np.array([member.sum() for member in members])
    sizes = np.where(family.sizes > 0, family.sizes, n * counts)
    lower, upper = _SMALLEST**2 / sizes, _LARGEST**2 * n * counts / sizes
    # The search is in log(variance + faint): logarithmic where the data can see the group, and
    # linear below, where the logarithm would be a plateau.
    faint = np.minimum(n, counts) / sizes
    start = n / sizes  # each group gives the linear predictor unit variance
    first, low, high = (np.log(variances + faint) for variances in (start, lower, upper))
    surface = EvidenceSurface(family)
    x, converged = _search(surface, family, faint, first, low, high)
    variances = np.exp(x) - faint
    return Scales(
        family.prior(variances),
        dict(zip(labels, np.sqrt(variances).tolist(), strict=True)),
        np.compress(x - low < 1e-6, labels).tolist(),
        np.compress(high - x < 1e-6, labels).tolist(),
        converged and surface.converged,
        surface.sweep,
    )


def _search(
    surface: EvidenceSurface,
    family: GroupVariances,
    faint: Array,
    x: Array,
    low: Array,
    high: Array,
) -> tuple[Array, bool]:
    """Fisher scoring within bounds.

    Fisher's information takes the sites as data, though they follow the scales, and so overstates
    the curvature. One BFGS update with the last step corrects it along that step.
    """

    def loss(x: Array) -> tuple[float, Array]:
        point = surface.at(np.exp(x) - faint)
        return -point.value, -point.slopes * np.exp(x)

    (value, gradient), moved, turned = loss(x), np.zeros(len(x)), np.zeros(len(x))
    for _ in track(range(_MOST_STEPS), "prior scales"):
        curvature = family.information(surface.sweep.core) * np.outer(np.exp(x), np.exp(x))
        curvature += np.diag(_RIDGE * np.diag(curvature) + _LEAST_CURVATURE)
        if moved.any():
            secant_update(curvature, moved, turned, _FLAT)
        step, free = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        for direction in (-gradient, step):  # hold at a bound whatever would leave by it
            free &= ~np.where(direction < 0, x <= low, x >= high)
            step[:] = 0
            step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        gain = -gradient @ step / 2
        if gain < _TOLERANCE and np.abs(step).max() < _SETTLED_STEP:
            return x, True
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for length in _BACKTRACKS:
            trial = np.clip(x + length * step, low, high)
            found, slope = loss(trial)
            if found < value + _TOLERANCE / 10:
                break
        else:
            return x, bool(gain < _STALLED_GAIN)
        moved, turned, x, value, gradient = trial - x, slope - gradient, trial, found, slope
    return x, False
