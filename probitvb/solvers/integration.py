"""EP for group terms and ordered outcomes: a run at each of a few θ, integrated over θ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from .._typing import Array
from ..posterior.interpolation import Whitening, distances, moments
from ..posterior.mixture import Component, MixturePosterior, resampled
from ..posterior.ordered import Ordered
from ..posterior.problem import Problem
from ..posterior.structure import Structure, jacobian
from ..progress import track
from .base import Evidence, Solution
from .evidence import EvidenceSurface
from .mixture_audit import MixtureAudit
from .small_groups import Correction, correct
from .surrogate import Sample, Surrogate
from .sweeps import Settings, Sweep

_MOST_STEPS = 60  # of the search for the peak
_LONGEST_STEP = 1.0  # in θ: a factor of e in an sd or a gap
_PEAK_GAIN = 0.1  # in the log posterior. The nodes need only surround the peak
_RADIUS = 1.7  # in sds, of the nodes along each axis: about that of three-point Gauss–Hermite
_OFF_CENTRE = 1.5  # in sds: nodes that miss the posterior by more are laid again
_IRRELEVANT = 8.0  # in sds beyond the typical point: such a node would only bend the surrogate
_TIGHT = 0.06  # with sds of θ below this, the evidence is quadratic and all else linear in θ
_ACCURATE = 0.1  # the error in the log evidence, at new nodes in the tails, that ends the search
_MOST_ROUNDS = 10


class Peak(NamedTuple):
    theta: Array
    covariance: Array  # a rough one
    sweep: Sweep


@dataclass(frozen=True)
class Node:
    theta: Array
    value: float  # the log evidence, corrected for small groups
    slopes: Array  # of EP's own
    sweep: Sweep
    correction: Correction | None

    @property
    def component(self) -> Component:
        sweep, state = self.sweep, self.sweep.reaction.state
        if self.correction is not None:
            state = state + sweep.core.solve(self.correction.pull)
        return Component(self.theta, sweep.core, state)


def _surface(structure: Structure, settings: Settings) -> EvidenceSurface:
    # Unfinished sweeps err alike in every level, while θ's sd falls as the root of their number.
    levels = max([term.levels for term in structure.groups], default=1)
    tol = np.clip(0.3 / np.sqrt(levels), 1e-3, 1e-2) * min(1.0, settings.tol / Settings().tol)
    return EvidenceSurface(structure, settings._replace(tol=float(tol)))


def find_peak(structure: Structure, surface: EvidenceSurface | None = None) -> Peak:
    """The mode of θ under EP's evidence, by BFGS steps from a guess at the curvature."""
    search = surface or _surface(structure, Settings())

    def at(theta: Array) -> tuple[float, Array]:
        value, slopes = search.at(theta)
        prior = jacobian(lambda thetas: structure.log_prior(thetas)[None], theta)[:, 0]
        return value + float(structure.log_prior(theta)), slopes + prior

    theta = structure.start
    secants: list[tuple[Array, Array]] = []
    value, gradient = at(theta)
    for _ in track(range(_MOST_STEPS), "hyperparameters"):
        # The guess changes with θ, so the updates are made again in its own units at each step.
        curvature = np.diag(structure.curvature(theta))
        for moved, turned in secants[-2 * len(theta) :]:
            pushed = curvature @ moved
            if turned @ moved < 0.05 * pushed @ moved:
                turned = 0.05 * pushed
            curvature += np.outer(turned, turned) / (turned @ moved)
            curvature -= np.outer(pushed, pushed) / (pushed @ moved)
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step / 2 < _PEAK_GAIN and secants:
            break
        step *= min(1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        if gradient @ step < 1e-3:  # too short to measure a curvature by
            step = np.sqrt(0.1 / np.diag(curvature))
        found, slopes = at(theta + step)
        secants.append((step, gradient - slopes))
        if found > value - _PEAK_GAIN:
            theta, value, gradient = theta + step, found, slopes
    return Peak(theta, np.linalg.inv(curvature), search.sweep)


class _Nodes:
    """The nodes so far, and the posterior of θ that they imply."""

    sample: Sample

    def __init__(self, structure: Structure, surface: EvidenceSurface) -> None:
        self._structure, self._surface = structure, surface
        self.nodes: list[Node] = []
        self.error = 0.0  # the surrogate's, at the last nodes before it knew them

    def _add(self, thetas: Array) -> Array:
        for theta in thetas.T:
            near = min(self.nodes, key=lambda node: np.abs(node.theta - theta).sum(), default=None)
            value, slopes = self._surface.at(theta, near.sweep if near else None)
            sweep = self._surface.sweep
            correction = correct(self._structure, theta, sweep) if self._structure.groups else None
            value += correction.log_ratio if correction else 0.0
            self.nodes.append(Node(theta, value, slopes, sweep, correction))
        return np.array([node.value for node in self.nodes[-thetas.shape[1] :]])

    @property
    def thetas(self) -> Array:
        return np.transpose([node.theta for node in self.nodes])

    def _refit(self, mean: Array, covariance: Array, scale: Whitening) -> None:
        structure, d = self._structure, len(mean)
        radii = np.linalg.norm(scale(structure.smooth(self.thetas)), axis=0)
        kept = radii <= max(np.sqrt(d) + _IRRELEVANT, np.sort(radii)[2 * d])
        self.nodes = [node for node, keep in zip(self.nodes, kept, strict=True) if keep]
        values, slopes = zip(*((node.value, node.slopes) for node in self.nodes), strict=True)
        self._surrogate = Surrogate(
            structure, self.thetas, np.array(values), np.transpose(slopes), scale
        )
        self.sample = self._surrogate.sample(mean, covariance)

    def surround(self, mean: Array, covariance: Array) -> None:
        """Add a node at the mean, and one on each side of it along each axis."""
        d, structure = len(mean), self._structure
        steps = _RADIUS * Whitening(mean, covariance).root
        steps *= np.minimum(1.0, _LONGEST_STEP / np.abs(steps).max(axis=0))
        self._add(mean[:, None] + np.hstack([np.zeros((d, 1)), steps, -steps]))
        turn = jacobian(structure.smooth, mean)
        scale = Whitening(structure.smooth(mean)[:, 0], turn.T @ covariance @ turn)
        self._refit(mean, covariance, scale)

    def refine(self) -> bool:
        """Add nodes where the posterior is farthest from any; or say that no more are needed."""
        (thetas, weights, _), structure = self.sample, self._structure
        (mean, covariance), d = moments(thetas, weights), len(thetas)
        smooth = structure.smooth(thetas)
        scale = Whitening(*moments(smooth, weights))
        nodes = scale(structure.smooth(self.thetas))
        radii = np.sort(np.linalg.norm(nodes, axis=0))
        if radii[0] > _OFF_CENTRE * np.sqrt(d):
            self.surround(mean, covariance)
            self.error = np.inf
            return False
        if np.diag(covariance).max() < _TIGHT**2 and radii[-1] > _RADIUS / 2:
            self.error = 0.0
            return True
        candidates = resampled(weights, 256)
        points, chosen = scale(smooth[:, candidates]), []
        apart = distances(points, nodes).min(axis=1)
        for _ in range(min(2 * d, d + 3)):
            chosen.append(int(apart.argmax()))
            apart = np.minimum(apart, distances(points, points[:, chosen[-1:]])[:, 0])
        new = thetas[:, candidates[chosen]]
        errors = self._surrogate.log_evidence(new) - self._add(new)
        self.error = float(np.sqrt(np.mean(errors**2)))
        self._refit(mean, covariance, scale)
        return self.error < _ACCURATE * np.sqrt(d)


def integrate(problem: Problem, settings: Settings) -> Solution:
    structure = problem.structure
    assert structure is not None
    surface = _surface(structure, settings)
    found = _Nodes(structure, surface)
    found.surround(*find_peak(structure, surface)[:2])
    for _ in track(range(_MOST_ROUNDS), "hyperparameters"):
        if found.refine():
            break
    nodes, sample = found.nodes, found.sample
    posterior = MixturePosterior(structure, [node.component for node in nodes], *sample[:2])
    central = nodes[int(posterior.shares.argmax())]
    return Solution(
        posterior,
        surface.sweeps,
        surface.always_converged,
        evidence=_evidence(nodes, posterior.shares, sample.log_evidence, problem.owners),
        audit=MixtureAudit(
            posterior, central.sweep, central.correction, found.error, sample.efficiency
        ),
        trouble=(
            f"Expectation propagation did not converge in {settings.max_iter:,} iterations at some "
            "values of the group sds or cutpoints, so its numbers are not final. Allow more with "
            "method=EP(max_iter=...), or use a narrower prior."
        ),
    )


def _evidence(
    nodes: list[Node], shares: Array, log_evidence: float, owners: Array | None
) -> Evidence:
    """Leaving a row out also moves θ: each node's share is divided by that row's probability."""
    sweeps = [node.sweep for node, share in zip(nodes, shares, strict=True) if share > 0]
    own = np.array([s.space.likelihood.log_mass(s.cavity_mean, s.spread) for s in sweeps])
    weights = np.log(shares[shares > 0, None]) - own
    weights -= logsumexp(weights, axis=0)
    above = below = np.array(-np.inf)
    for sweep, weight in zip(sweeps, weights, strict=True):
        likelihood = sweep.space.likelihood
        cuts = likelihood.cuts[:, None] if isinstance(likelihood, Ordered) else 0.0
        scores = (sweep.cavity_mean - cuts) / sweep.spread
        above = np.logaddexp(above, weight + log_ndtr(scores))
        below = np.logaddexp(below, weight + log_ndtr(-scores))
    scores = np.where(above < below, 1, -1) * ndtri_exp(np.minimum(above, below))
    rows = None
    if owners is not None or likelihood.counts is not None:
        means, variances = np.stack([sweep.without_rows(owners) for sweep in sweeps], axis=1)
        mean = shares[shares > 0] @ means
        rows = np.array([mean, shares[shares > 0] @ (variances + (means - mean) ** 2)])
    return Evidence(log_evidence, scores.T, rows)
