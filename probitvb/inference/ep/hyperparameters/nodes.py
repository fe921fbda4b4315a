"""Where to run EP, and the audit that says when the nodes are enough.

The first nodes are the mode of θ and a point on each side of it along each axis. The mixture that
they give is then audited. EP is run afresh at some of the mixture's own quantiles of θ, and its
log evidence, means and sds there are compared with what the mixture predicted. If they agree, the
mixture stands as it is, so no run that vouched for it is part of it. If not, those runs become
nodes, and the new mixture is audited at new points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....utils.progress import track
from ....utils.types import Array
from ...distributions import moments, resampled
from ...problem import Problem
from ...variance_components import jacobian
from ..sites import Sites, Sweep
from .components import Component, Functionals, Mixture, is_worth_keeping
from .leave_out import Cavities
from .mode import LONGEST_STEP, EvidenceSurface, Peak, restart
from .small_groups import Correction, SmallGroups
from .smoothing import Whitening, distances
from .surrogate import Surrogate

# Placement. Distances are in posterior sds of θ.
_RADIUS = 1.7  # of the first nodes: about that of three-point Gauss–Hermite quadrature
_OFF_CENTRE = 1.5  # nodes that all miss the posterior by more are laid again
_IRRELEVANT = 8.0  # a node this far beyond the typical point would only bend the surrogate
_APART = 0.25  # a run that is nearer than this to a node does not become one
_TIGHT = (
    0.06  # with an sd below this, the evidence is quadratic in a part of θ, and all else linear
)
_TAIL = 0.02  # the mass of a tail that gets a run: about that beyond a 95% bound
_CANDIDATES = 128  # points from which the later runs are picked; they reach 2.7 sds out
_MOST_EXTRAPOLATION = 3.0  # the sum of the smoother's absolute weights, which is 1 between nodes
_FEW_UNKNOWNS = 100  # coefficients and effects, among which one row can move θ into a tail
_MOST_ROUNDS = 8
_DIED_AWAY = 5.0  # a fall in the log posterior, beyond which lies under 1% of an exponential tail
_LONGER = 1.5  # the most that a step along a learnt scale exceeds the last by

# The audit. Errors are those of a 95% bound, in posterior sds.
_ACCURATE = 0.05
# If the log density of a normal's tail is wrong by δ, its 2.5% quantile moves by δ/2.3 sds. The
# same is taken for a component that is wrong by δ of its sds, since others share the tail with it.
_PER_TAIL_ERROR = 0.4
QUANTILE_NOISE = 2.7  # the sd of a 2.5% quantile of one random draw; quasi-random points halve it


class Node:
    """One run of EP, with its correction for small groups."""

    def __init__(
        self, problem: Problem, theta: Array, sweep: Sweep, correction: Correction | None
    ) -> None:
        model = problem.hyperparameters
        assert model is not None
        self._model, self.theta, self.correction = model, theta, correction
        self._sites, self._sweep = sweep.sites, sweep if is_worth_keeping(sweep.core) else None
        self.restart, self.cavities = restart(sweep), Cavities.of(sweep, problem.owners)
        self.log_evidence, core, state = sweep.log_evidence, sweep.core, sweep.solved.state
        if correction is not None:
            self.log_evidence += correction.log_ratio
            core, state = correction.core(sweep), state + correction.shift
        self.component = Component(model, theta, core, state)
        self._slopes: Array | None = None

    @property
    def sweep(self) -> Sweep:
        """EP's fixed point."""
        return self._sweep or Sweep(self._model.space(self.theta), self._sites)

    @property
    def slopes(self) -> Array:
        """The gradient of EP's log evidence. A run that only audits never needs it."""
        if self._slopes is None:
            self._slopes = self._model.slopes(self.theta, self.sweep)
        return self._slopes


class IntegrationError(NamedTuple):
    """How far the audit found the mixture's 95% bounds to be off, in sds."""

    of_theta: float
    of_functionals: Array

    @property
    def largest(self) -> float:
        return float(self.of_functionals.max(initial=self.of_theta))

    def is_small(self, d: int) -> bool:
        """Whether it is small enough to stop at, with d hyperparameters.

        Errors in different directions partly cancel in any one marginal, so up to twice as much is
        accepted of several. They cancel later for θ itself, whose bounds rest on one tail each.
        """
        for_theta, for_all = _ACCURATE * np.clip([np.sqrt(d) / 2, np.sqrt(d)], 1, 2)
        return bool(self.of_theta < for_theta and self.largest < for_all)


def _tail_means(thetas: Array, weights: Array, loose: Array) -> Array:
    """For each loose part of θ, the mean point of each of its tails: its bounds depend on them."""
    means = []
    for values in thetas[loose]:
        order = np.argsort(values)
        for side in order, order[::-1]:
            tail = side[: np.searchsorted(np.cumsum(weights[side]), _TAIL) + 1]
            means.append(thetas[:, tail] @ weights[tail] / weights[tail].sum())
    return np.transpose(means)


class Integration:
    """The nodes, the mixture that they give, and the `error` that its audit found.

    `audited` are the functionals whose means and sds the audit compares; with None, it compares the
    evidence alone, which is enough for the posterior of θ.
    """

    def __init__(
        self, problem: Problem, surface: EvidenceSurface, peak: Peak, audited: Functionals | None
    ) -> None:
        model = problem.hyperparameters
        assert model is not None
        self._problem, self._model, self._surface, self._audited = problem, model, surface, audited
        self.small_groups = SmallGroups(model, peak.theta, peak.sweep) if model.groups else None
        self._walked: list[Node] = []
        self._shared: Correction | None = None
        self._moments: dict[Node, tuple[Array, Array]] = {}
        self.nodes = [self._node(peak.theta, peak.sweep)]
        self._surround(peak.theta, peak.covariance)
        if self.small_groups and self.small_groups.is_steady([n.correction for n in self.nodes]):
            self._shared = self.nodes[0].correction
        self._refine()

    def _node(self, theta: Array, sweep: Sweep) -> Node:
        correction = self._shared
        if self.small_groups and correction is None:
            correction = self.small_groups.at(theta, sweep)
        return Node(self._problem, theta, sweep, correction)

    def _run(self, thetas: Array) -> list[Node]:
        """EP at each column of `thetas`, from the sites of the nearest node."""
        runs: list[Node] = []
        for theta in self._model.bounded(thetas).T:
            near = min(self.nodes + runs, key=lambda node: np.abs(node.theta - theta).sum())
            runs.append(self._node(theta, self._surface.run(theta, near.restart)))
        return runs

    def _run_between(self, thetas: Array) -> list[Node]:
        """As `_run`, but from the smoothed sites where θ is near enough to the nodes for that."""
        runs, sites = [], np.array([node.restart for node in self.nodes])
        for theta, weights in zip(thetas.T, self.mixture.points.smoother_at(thetas).T, strict=True):
            start = Sites(*np.tensordot(weights, sites, 1))
            if np.abs(weights).sum() < _MOST_EXTRAPOLATION and start.precision.min() >= 0:
                runs.append(self._node(theta, self._surface.run(theta, start)))
            else:
                runs += self._run(theta[:, None])
        return runs

    @property
    def thetas(self) -> Array:
        """The nodes' θs, as columns."""
        return np.transpose([node.theta for node in self.nodes])

    def _surround(self, centre: Array, covariance: Array) -> None:
        """Add a node on each side of `centre` along each axis."""
        steps = _RADIUS * Whitening(centre, covariance).root
        steps *= np.minimum(1.0, LONGEST_STEP / np.abs(steps).max(axis=0))
        self.nodes += self._run(centre[:, None] + np.hstack([steps, -steps]))
        if self._model.scales is not None and not self._walked:
            covariance = self._walk_scales(centre, covariance, steps)
        slopes = jacobian(self._model.regularized, centre)
        scale = Whitening(self._model.regularized(centre)[:, 0], slopes.T @ covariance @ slopes)
        self._fit(centre, covariance, scale)

    def _height(self, node: Node) -> float:
        return node.log_evidence + float(self._model.log_prior(node.theta))

    def _walk_scales(self, centre: Array, covariance: Array, steps: Array) -> Array:
        """Go on outward along each learnt scale until the posterior has died away.

        The evidence of separable data has a long plateau beside a cliff, of which the curvature at
        the mode says nothing. Returns the covariance, widened to the spread that the walks found.
        """
        d, first = len(centre), len(centre) - len(self._model.log_scales(centre))
        middle, sides = self.nodes[-2 * d - 1], self.nodes[-2 * d :]
        variances = np.diag(covariance).copy()
        for k in range(first, d):
            line = [middle]
            for side, step in (sides[k], steps[:, k]), (sides[d + k], -steps[:, k]):
                line.append(side)
                while self._height(line[-1]) > max(map(self._height, line)) - _DIED_AWAY:
                    step = step * min(_LONGER, LONGEST_STEP / np.abs(step).max())
                    line += self._run((line[-1].theta + step)[:, None])
                    self.nodes.append(line[-1])
            self._walked += line
            places, heights = np.transpose(sorted((n.theta[k], self._height(n)) for n in line))
            masses = np.exp(heights - heights.max()) * np.gradient(places)
            variances[k] = max(variances[k], masses @ (places - centre[k]) ** 2 / masses.sum())
        return covariance + np.diag(variances - np.diag(covariance))

    def _fit(self, mean: Array, covariance: Array, scale: Whitening) -> None:
        """Make the posterior of θ and the mixture from the present nodes."""
        model, d = self._model, len(mean)
        radii = np.linalg.norm(scale(model.regularized(self.thetas)), axis=0)
        kept = radii <= max(np.sqrt(d) + _IRRELEVANT, np.sort(radii)[2 * d])
        pairs = zip(self.nodes, kept, strict=True)
        self.nodes = [node for node, keep in pairs if keep or node in self._walked]
        values = np.array([node.log_evidence for node in self.nodes])
        slopes = np.transpose([node.slopes for node in self.nodes])
        self._surrogate = Surrogate(model, self.thetas, values, slopes, scale)
        self.sample = self._surrogate.sample(mean, covariance)
        self.mixture = Mixture(model, [node.component for node in self.nodes], *self.sample[:2])

    def _refine(self) -> None:
        has_tails = False
        for rounds_left in track(range(_MOST_ROUNDS)[::-1], "hyperparameters"):
            (thetas, weights, _), d = self.sample, len(self.sample.thetas)
            mean, covariance = moments(thetas, weights)
            scale = Whitening(*moments(self._model.regularized(thetas), weights))
            radii = np.linalg.norm(scale(self._model.regularized(self.thetas)), axis=0)
            if radii.min() > _OFF_CENTRE * np.sqrt(d) and rounds_left:
                self.nodes += self._run(mean[:, None])
                self._surround(mean, covariance)
                continue
            loose = np.diag(covariance) > _TIGHT**2
            in_tails = bool(loose.any()) and not has_tails
            if in_tails:
                runs, has_tails = self._run_between(_tail_means(thetas, weights, loose)), True
            else:
                count = 2 + min(int(loose.sum()), d - 1) if loose.any() else 1
                runs = self._run_between(self._farthest(scale, count))
            self.error = self._audit(runs, in_tails)
            # In several dimensions, the points off the axes must be audited too. With few levels
            # the tails always become nodes, since a left-out row's score can rest on them.
            many = self._model.unknowns.gaussian > _FEW_UNKNOWNS
            complete = not in_tails or (many and loose.sum() <= 2)
            if complete and self.error.is_small(d) or not rounds_left:
                break
            new = self._kept_apart(runs, scale)
            if not new and not in_tails:
                break
            self.nodes += new
            self._fit(mean, covariance, scale)
        noise = QUANTILE_NOISE / 2 * np.sqrt(weights @ weights)
        self.error = self.error._replace(of_theta=float(np.hypot(self.error.of_theta, noise)))

    def _places(self, thetas: Array, scale: Whitening) -> Array:
        """Coordinates for distances. The regularized ones alone would crowd small sds together."""
        points = self.mixture.points.fewer(_CANDIDATES)
        sds = self._model.natural(points.thetas).std(axis=1, keepdims=True)
        natural = self._model.natural(thetas) / np.maximum(sds, 1e-12)
        return np.vstack([scale(self._model.regularized(thetas)), natural]) / np.sqrt(2)

    def _farthest(self, scale: Whitening, count: int) -> Array:
        """The quantiles of the mixture's θ that are in turn the farthest from all nodes.

        The second comes from the square root of its density, which reaches further: a surrogate
        that falls too fast somewhere would otherwise never be tested there.
        """
        thetas, weights, _ = self.sample
        # A rare, large sd or scale can hold much of a variance, and so counts for more.
        sizes = (self._model.natural(thetas) ** 2).sum(axis=0)
        plain = weights * (1 + sizes / (sizes @ weights)) / 2
        logs = self._surrogate.log_posterior(thetas)
        tempered = weights * np.exp(np.minimum(logs.max() - logs, 60.0) / 2)
        known, chosen = self._places(self.thetas, scale), []
        for shares in [plain, tempered / tempered.sum(), *[plain] * count][:count]:
            candidates = thetas[:, resampled(shares, _CANDIDATES)]
            places = self._places(candidates, scale)
            best = int(distances(places, known).min(axis=1).argmax())
            known = np.column_stack([known, places[:, best]])
            chosen.append(candidates[:, best])
        return np.transpose(chosen)

    def _kept_apart(self, runs: list[Node], scale: Whitening) -> list[Node]:
        """Those of the runs that are not too near a node, or one another."""
        every = self.nodes + runs
        places = self._places(np.transpose([node.theta for node in every]), scale)
        apart, kept = distances(places, places), list(range(len(self.nodes)))
        for k in range(len(self.nodes), len(every)):
            if apart[k, kept].min() > _APART:
                kept.append(k)
        return [every[k] for k in kept[len(self.nodes) :]]

    def _moments_at(self, nodes: list[Node]) -> Array:
        """The audited functionals' means and variances, as (2, k, nodes)."""
        assert self._audited is not None
        for node in nodes:
            if node not in self._moments:
                self._moments[node] = node.component.moments(self._audited)
        return np.stack([self._moments[node] for node in nodes], axis=2)

    def _audit(self, runs: list[Node], in_tails: bool) -> IntegrationError:
        """Compare the mixture with runs of EP that had no part in making it."""
        thetas, points = np.transpose([run.theta for run in runs]), self.mixture.points
        misses = self._surrogate.log_evidence(thetas) - [run.log_evidence for run in runs]
        # Unless it stands for a tail, a run beyond the 95% region counts by its density.
        edge = np.quantile(
            self._surrogate.log_posterior(points.fewer(_CANDIDATES).thetas), 2 * _TAIL
        )
        heights = self._surrogate.log_posterior(thetas) - np.minimum(misses, 0.0)
        relevance = np.ones(len(runs)) if in_tails else np.exp(np.minimum(heights - edge, 0.0))
        factors = _PER_TAIL_ERROR**2 * relevance / len(runs)
        of_theta = float(np.sqrt(misses**2 @ factors))
        if self._audited is None:
            return IntegrationError(of_theta, np.empty(0))
        (means, variances), smoother = self._moments_at(self.nodes), points.smoother_at(thetas)
        true_means, true_variances = self._moments_at(runs)
        within = variances @ points.node_weights
        total = within + self.mixture.between(self.mixture.loadings(self._audited)) + 1e-300
        misses = np.abs((means - means[:, :1]) @ smoother + means[:, :1] - true_means)
        reference = np.maximum(true_variances, total[:, None])
        misses /= np.sqrt(reference)
        misses += np.abs(points.variances(variances, smoother) - true_variances) / reference
        # The nodes' weights must also give the average of the variances that were just checked.
        smoothed = points.variances(variances) @ points.weights
        of_weights = np.abs(smoothed - within) / total
        errors = np.maximum(np.sqrt(misses**2 @ factors), of_weights)
        return IntegrationError(of_theta, errors)
