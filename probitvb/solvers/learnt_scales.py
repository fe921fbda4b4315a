"""Prior scales learnt from the EP evidence, one for each group of coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..design.base import Design
from ..posterior.core import GaussianPrior, Space
from ..posterior.spaces import ObservationSpace, make_space
from ..progress import track
from .ep import EP, Sweep, first_sites

_LARGEST = 25.0  # no group's typical column may move the linear predictor by more, a priori
_MOST_STEPS = 100
_LONGEST_STEP = 2.0  # in the log of a variance
_TOLERANCE = 1e-4  # in the log evidence


@dataclass(frozen=True)
class Scales:
    prior: GaussianPrior
    values: dict[int, float]
    at_lower: list[int]
    at_upper: list[int]
    converged: bool


class _Family:
    """The problems that differ in the scales of the groups, and EP's evidence for each."""

    def __init__(self, space: Space, members: list[Array]) -> None:
        self._fixed, self._members = space, members
        masks = [member.astype(float) for member in members]
        self._grams = None
        if isinstance(space, ObservationSpace):
            self._grams = [space.design.gram(mask) for mask in masks]
            self.sizes = np.array([np.trace(gram) for gram in self._grams])
        else:
            self.sizes = np.array([space.design.row_norms(mask).sum() for mask in masks])
        self._sweep: Sweep | None = None
        self.converged = True

    def prior(self, variances: Array) -> GaussianPrior:
        variance = self._fixed.prior.variance.copy()
        for member, value in zip(self._members, variances, strict=True):
            variance[member] = value
        return replace(self._fixed.prior, variance=variance)

    def space(self, variances: Array) -> Space:
        fixed = self._fixed
        space = make_space(fixed.design, fixed.signs, fixed.offset, self.prior(variances))
        if self._grams is not None:
            assert isinstance(fixed, ObservationSpace) and isinstance(space, ObservationSpace)
            space.gram = fixed.gram + sum(map(np.multiply, variances, self._grams))
        return space

    def loss(self, variances: Array) -> tuple[float, Array]:
        """−log Z and its gradient. At EP's fixed point the sites' own change does not enter it."""
        space = self.space(variances)
        sites = first_sites(space) if self._sweep is None else self._sweep.proposal
        sweep, _, self.converged = EP(tol=1e-3).iterate(space, sites)
        self._sweep = sweep
        state, form = sweep.response.state, sweep.core.form
        if self._grams is not None:
            slopes = np.array([state @ gram @ state + np.vdot(form, gram) for gram in self._grams])
        else:
            surprise = (state**2 + np.diag(form)) / space.prior.variance - 1
            slopes = np.array([surprise[member].sum() for member in self._members]) / variances
        return -sweep.evidence().log_evidence, -slopes / 2

    def information(self) -> Array:
        """Fisher's information on the variances, where `loss` was last taken: ½ tr(R Kᵧ R Kₕ)."""
        assert self._sweep is not None
        form = self._sweep.core.form
        if self._grams is not None:
            parts = [form @ gram for gram in self._grams]
            return np.array([[np.einsum("ij,ji->", a, b) for a in parts] for b in parts]) / 2
        prior = self._sweep.space.prior.variance
        seen = (np.diag(prior) - form) / np.outer(prior, prior)  # XᵀRX
        masks = np.array(self._members, dtype=float)
        return masks @ seen**2 @ masks.T / 2


def learn_scales(
    design: Design, signs: Array, offset: Array, prior: GaussianPrior, groups: Array
) -> Scales:
    """Maximize the evidence over the scales of the coefficients whose prior variance is NaN.

    The lower bound is where a whole group moves the linear predictors by 0.5 in Euclidean norm,
    which no data can tell from nothing.
    """
    free = np.isnan(prior.variance)
    labels = [int(label) for label in np.unique(groups[free])]
    members = [free & (groups == label) for label in labels]
    known = replace(prior, variance=np.where(free, 0.0 if design.wide else 1.0, prior.variance))
    family = _Family(make_space(design, signs, offset, known), members)
    n, counts = len(signs), np.array([member.sum() for member in members])
    sizes = np.where(family.sizes > 0, family.sizes, n * counts)
    lower, upper = 0.25 / sizes, _LARGEST**2 * n * counts / sizes
    # The search is in log(variance + faint): logarithmic where the data can see the group, and
    # linear below, where the logarithm would be a plateau.
    faint = np.minimum(n, counts) / sizes
    start = n / sizes  # each group gives the linear predictor unit variance
    first, low, high = (np.log(variances + faint) for variances in (start, lower, upper))
    x, converged = _search(family, faint, first, low, high)
    variances = np.exp(x) - faint
    return Scales(
        family.prior(variances),
        dict(zip(labels, np.sqrt(variances).tolist(), strict=True)),
        np.compress(x - low < 1e-6, labels).tolist(),
        np.compress(high - x < 1e-6, labels).tolist(),
        converged and family.converged,
    )


def _search(family: _Family, faint: Array, x: Array, low: Array, high: Array) -> tuple[Array, bool]:
    """Fisher scoring within bounds.

    Fisher's information takes the sites as data, though they follow the scales, and so overstates
    the curvature. One BFGS update with the last step corrects it along that step.
    """

    def loss(x: Array) -> tuple[float, Array]:
        value, gradient = family.loss(np.exp(x) - faint)
        return value, gradient * np.exp(x)

    (value, gradient), moved, turned = loss(x), np.zeros(len(x)), np.zeros(len(x))
    for _ in track(range(_MOST_STEPS), "prior scales"):
        curvature = family.information() * np.outer(np.exp(x), np.exp(x))
        curvature += np.diag(1e-3 * np.diag(curvature) + 1e-6)
        if moved.any():
            pushed = curvature @ moved
            if turned @ moved < 0.01 * pushed @ moved:  # flat or concave: trust a long step
                turned = 0.01 * pushed
            curvature += np.outer(turned, turned) / (turned @ moved)
            curvature -= np.outer(pushed, pushed) / (pushed @ moved)
        step, free = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        for direction in (-gradient, step):  # hold at a bound whatever would leave by it
            free &= ~np.where(direction < 0, x <= low, x >= high)
            step[:] = 0
            step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        gain = -gradient @ step / 2
        if gain < _TOLERANCE and np.abs(step).max() < 0.1:
            return x, True
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for length in 0.4 ** np.arange(5):
            trial = np.clip(x + length * step, low, high)
            found, slope = loss(trial)
            if found < value + _TOLERANCE / 10:
                break
        else:
            return x, bool(gain < 100 * _TOLERANCE)
        moved, turned, x, value, gradient = trial - x, slope - gradient, trial, found, slope
    return x, False
