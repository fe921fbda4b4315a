"""Prior scales learnt from the EP evidence, one for each group of coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from .._typing import Array
from ..design.base import Design
from ..posterior.core import GaussianPrior, Space
from ..posterior.spaces import ObservationSpace, make_space
from ..progress import track
from .ep import EP, Sweep, first_sites

_LARGEST = 25.0  # no group's typical column may move the linear predictor by more, a priori
_FLAT = 0.01  # a bound whose evidence is this close to the best found counts as the optimum


@dataclass(frozen=True)
class Scales:
    space: Space  # the problem at the learnt scales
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

    def space(self, log_scales: Array) -> Space:
        fixed, variance = self._fixed, self._fixed.prior.variance.copy()
        squares = np.exp(2 * log_scales)
        for member, square in zip(self._members, squares, strict=True):
            variance[member] = square
        prior = replace(fixed.prior, variance=variance)
        space = make_space(fixed.design, fixed.signs, fixed.offset, prior)
        if self._grams is not None:
            assert isinstance(fixed, ObservationSpace) and isinstance(space, ObservationSpace)
            space.gram = fixed.gram + np.tensordot(squares, self._grams, 1)
        return space

    def loss(self, log_scales: Array) -> tuple[float, Array]:
        """−log Z and its gradient. At EP's fixed point the sites' own change does not enter it."""
        space = self.space(log_scales)
        sites = first_sites(space) if self._sweep is None else self._sweep.proposal
        sweep, _, self.converged = EP(tol=2e-3).iterate(space, sites)
        self._sweep = sweep
        state, form = sweep.response.state, sweep.core.form
        if self._grams is not None:
            slopes = [state @ gram @ state + np.vdot(form, gram) for gram in self._grams]
            gradient = np.exp(2 * log_scales) * slopes
        else:
            surprise = (state**2 + np.diag(form)) / space.prior.variance - 1
            gradient = np.array([surprise[member].sum() for member in self._members])
        return -sweep.evidence().log_evidence, -gradient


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
    lower = np.log(0.5 / np.sqrt(sizes))
    upper = np.log(_LARGEST / np.sqrt(sizes / (n * counts)))
    ticks = track(range(10_000), "prior scales")

    def loss(log_scales: Array) -> tuple[float, Array]:
        next(ticks)
        return family.loss(log_scales)

    start = np.log(np.sqrt(n / sizes))  # each group gives the linear predictor unit variance
    bounds = list(zip(lower, upper, strict=True))
    options = {"gtol": 2e-3, "ftol": 1e-7, "maxiter": 100}
    try:
        best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        x, value, converged = best.x, best.fun, family.converged and best.nit < 100
        # The evidence levels off toward either bound, where the search stops of its own accord.
        for k in range(len(x)):
            edge = lower[k] if best.jac[k] > 0 else upper[k]
            if abs(edge - x[k]) < 2.5:
                trial = np.where(np.arange(len(x)) == k, edge, x)
                if (found := loss(trial)[0]) < value + _FLAT:
                    x, value = trial, found
    finally:
        ticks.close()
    return Scales(
        family.space(x),
        dict(zip(labels, np.exp(x).tolist(), strict=True)),
        [label for label, gap in zip(labels, x - lower, strict=True) if gap < 1e-3],
        [label for label, gap in zip(labels, upper - x, strict=True) if gap < 1e-3],
        bool(converged),
    )
