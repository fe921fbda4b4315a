"""Where to run EP, so that the posterior of the hyperparameters θ can be interpolated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..posterior.interpolation import Whitening, distances, moments
from ..posterior.points import resampled
from ..posterior.structure import Structure, jacobian
from ..progress import track
from .evidence import EvidenceSurface
from .small_groups import Correction, SmallGroups
from .surrogate import Sample, Surrogate
from .sweeps import Settings, Sweep

_MOST_STEPS = 60  # of the search for the peak
_LONGEST_STEP = 1.0  # in θ: a factor of e in an sd or a gap
_PEAK_GAIN = 0.1  # in the log posterior. The nodes need only surround the peak
_RADIUS = 1.7  # in sds, of the nodes along each axis: about that of three-point Gauss–Hermite
_OFF_CENTRE = 1.5  # in sds: nodes that miss the posterior by more are laid again
_IRRELEVANT = 8.0  # in sds beyond the typical point: such a node would only bend the surrogate
_TIGHT = 0.06  # with sds of θ below this, the evidence is quadratic and all else linear in θ
_ACCURATE = 0.12  # the error in the log evidence, at new nodes in the tails, that ends the search
_TAIL = 0.02
_MOST_ROUNDS = 10
_CANDIDATES = 256  # points from which new nodes are picked; they reach about three sds out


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


def evidence_surface(structure: Structure, settings: Settings) -> EvidenceSurface:
    # Unfinished sweeps err alike in every level, while θ's sd falls as the root of their number.
    levels = max([term.levels for term in structure.groups], default=1)
    tol = np.clip(0.3 / np.sqrt(levels), 1e-3, 1e-2) * min(1.0, settings.tol / Settings().tol)
    return EvidenceSurface(structure, settings._replace(tol=float(tol)))


def find_peak(structure: Structure, surface: EvidenceSurface | None = None) -> Peak:
    """The mode of θ under EP's evidence, by BFGS steps from a guess at the curvature."""
    search = surface or evidence_surface(structure, Settings())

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


def _tails(thetas: Array, weights: Array, loose: Array) -> Array:
    """For each loose part of θ, the mean point of each of its tails: its bounds depend on them."""
    found = []
    for values in thetas[loose | ~loose.any()]:
        order = np.argsort(values)
        for side in order, order[::-1]:
            tail = side[: np.searchsorted(np.cumsum(weights[side]), _TAIL) + 1]
            found.append(thetas[:, tail] @ weights[tail] / weights[tail].sum())
    return np.transpose(found)


class Nodes:
    """The nodes so far, and the posterior of θ that they imply."""

    sample: Sample

    def __init__(self, structure: Structure, surface: EvidenceSurface, peak: Peak) -> None:
        self._structure, self._surface = structure, surface
        self.small_groups = (
            SmallGroups(structure, peak.theta, peak.sweep) if structure.groups else None
        )
        self.nodes: list[Node] = []
        self.error = 0.0  # the surrogate's, at the last nodes before it knew them
        self._has_tails = False
        self._surround(peak.theta, peak.covariance)
        for _ in track(range(_MOST_ROUNDS), "hyperparameters"):
            if self._refine():
                break

    def _add(self, thetas: Array) -> Array:
        for theta in thetas.T:
            near = min(self.nodes, key=lambda node: np.abs(node.theta - theta).sum(), default=None)
            value, slopes = self._surface.at(theta, near.sweep if near else None)
            sweep = self._surface.sweep
            correction = self.small_groups.at(theta, sweep) if self.small_groups else None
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

    def _surround(self, mean: Array, covariance: Array) -> None:
        """Add a node at the mean, and one on each side of it along each axis."""
        d, structure = len(mean), self._structure
        steps = _RADIUS * Whitening(mean, covariance).root
        steps *= np.minimum(1.0, _LONGEST_STEP / np.abs(steps).max(axis=0))
        self._add(mean[:, None] + np.hstack([np.zeros((d, 1)), steps, -steps]))
        turn = jacobian(structure.smooth, mean)
        scale = Whitening(structure.smooth(mean)[:, 0], turn.T @ covariance @ turn)
        self._refit(mean, covariance, scale)

    def _farthest(self, candidates: Array, scale: Whitening, count: int) -> list[int]:
        """The candidates that are in turn the farthest from all nodes.

        The smooth coordinates crowd the sds near zero together, so the sds count too.
        """
        thetas, k = np.hstack([candidates, self.thetas]), candidates.shape[1]
        tail = self._structure.tail(thetas)
        tail = tail / np.maximum(tail[:, :k].std(axis=1, keepdims=True), 1e-300)
        places = np.vstack([scale(self._structure.smooth(thetas)), tail])
        points, chosen = places[:, :k], []
        apart = distances(points, places[:, k:]).min(axis=1)
        for _ in range(count):
            chosen.append(int(apart.argmax()))
            apart = np.minimum(apart, distances(points, points[:, chosen[-1:]])[:, 0])
        return chosen

    def _refine(self) -> bool:
        """Add nodes where the posterior is farthest from any; or say that no more are needed."""
        (thetas, weights, _), structure = self.sample, self._structure
        (mean, covariance), d = moments(thetas, weights), len(thetas)
        smooth = structure.smooth(thetas)
        scale = Whitening(*moments(smooth, weights))
        nodes = scale(structure.smooth(self.thetas))
        radii = np.sort(np.linalg.norm(nodes, axis=0))
        if radii[0] > _OFF_CENTRE * np.sqrt(d):
            self._surround(mean, covariance)
            self.error = np.inf
            return False
        if np.diag(covariance).max() < _TIGHT**2 and radii[-1] > _RADIUS / 2:
            self.error = 0.0
            return True
        anywhere = self._has_tails
        if anywhere:
            candidates = thetas[:, resampled(weights, _CANDIDATES)]
            new = candidates[:, self._farthest(candidates, scale, min(2 * d + 1, d + 3))]
        else:
            new, self._has_tails = _tails(thetas, weights, np.diag(covariance) > _TIGHT**2 / 4), True
        errors = self._surrogate.log_evidence(new) - self._add(new)
        self.error = float(np.sqrt(np.mean(errors**2)))
        self._refit(mean, covariance, scale)
        # In several dimensions, points off the axes must be checked too.
        return (anywhere or d <= 2) and self.error < _ACCURATE * np.sqrt(d)
