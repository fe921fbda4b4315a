"""Where to run EP, so that the posterior of the hyperparameters θ can be interpolated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....utils.progress import track
from ....utils.types import Array
from ...distributions import moments, resampled
from ...variance_components import VarianceComponents, jacobian
from ..sites import Sweep
from .interpolation import Whitening, distances
from .mode import LONGEST_STEP, EvidenceSurface, Peak
from .small_groups import Correction, SmallGroups
from .surrogate import Surrogate, WeightedThetas

_RADIUS = 1.7  # in sds, of the nodes along each axis: about that of three-point Gauss–Hermite
_OFF_CENTRE = 1.5  # in sds: nodes that miss the posterior by more are laid again
_IRRELEVANT = 8.0  # in sds beyond the typical point: such a node would only bend the surrogate
_TIGHT = 0.06  # with sds of θ below this, the evidence is quadratic and all else linear in θ
_ACCURATE = 0.12  # the error in the log evidence, at new nodes in the tails, that ends the search
_STEADY = 0.05  # a correction for small groups that varies less over the first nodes is reused
_TAIL = 0.02  # the mass of a tail that gets a node: about that beyond a 95% bound
_MOST_ROUNDS = 10
_CANDIDATES = 256  # points from which new nodes are picked; they reach about three sds out


@dataclass(frozen=True)
class Node:
    theta: Array
    value: float  # the log evidence, corrected for small groups
    slopes: Array  # of EP's own
    sweep: Sweep
    correction: Correction | None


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

    sample: WeightedThetas

    def __init__(self, structure: VarianceComponents, surface: EvidenceSurface, peak: Peak) -> None:
        self._structure, self._surface = structure, surface
        self.small_groups = (
            SmallGroups(structure, peak.theta, peak.sweep) if structure.groups else None
        )
        self.nodes: list[Node] = []
        self.error = 0.0  # the surrogate's, at the last nodes before it knew them
        self._has_tails = False
        self._steady: Correction | None = None
        self._surround(peak.theta, peak.covariance)
        ratios = [node.correction.log_ratio for node in self.nodes if node.correction]
        if ratios and np.ptp(ratios) < _STEADY:
            self._steady = self.nodes[0].correction
        for _ in track(range(_MOST_ROUNDS), "hyperparameters"):
            if self._refine():
                break

    def _add(self, thetas: Array) -> Array:
        for theta in thetas.T:
            near = min(self.nodes, key=lambda node: np.abs(node.theta - theta).sum(), default=None)
            value, slopes = self._surface.at(theta, near.sweep if near else None)
            sweep = self._surface.sweep
            correction = self._steady
            if self.small_groups and not self._steady:
                correction = self.small_groups.at(theta, sweep)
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
        steps *= np.minimum(1.0, LONGEST_STEP / np.abs(steps).max(axis=0))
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
        if np.linalg.norm(nodes, axis=0).min() > _OFF_CENTRE * np.sqrt(d):
            self._surround(mean, covariance)
            self.error = np.inf
            return False
        surrounded = min(nodes.max(axis=1).min(), -nodes.min(axis=1).max()) > _RADIUS / 2
        if surrounded and np.diag(covariance).max() < _TIGHT**2:
            self.error = 0.0
            return True
        anywhere = self._has_tails
        if anywhere:
            candidates = thetas[:, resampled(weights, _CANDIDATES)]
            new = candidates[:, self._farthest(candidates, scale, min(2 * d + 1, d + 3))]
        else:
            new = _tails(thetas, weights, np.diag(covariance) > _TIGHT**2 / 4)
            self._has_tails = True
        errors = self._surrogate.log_evidence(new) - self._add(new)
        self.error = float(np.sqrt(np.mean(errors**2)))
        self._refit(mean, covariance, scale)
        # In several dimensions, points off the axes must be checked too.
        return (anywhere or d <= 2) and self.error < _ACCURATE * np.sqrt(d)
