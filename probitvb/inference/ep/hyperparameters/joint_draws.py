"""Joint draws of a mixture over θ, with the skewness that it has given θ.

A draw takes one of the weighted points θ and the smoothed mean there. Its deviation from that mean
comes from the Gaussian of a node nearby. The coefficients' part is scaled to their variances at θ
itself, which with few levels follow the group sds. The deviation is then skewed in two ways:

- each level's effects by their own rows (see `level_skew`);
- the population coefficients by all the rows (see `skew.draws`). The other unknowns follow them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ....design.base import Combinations
from ....linalg.core import Core, LinearSolve
from ....linalg.factorizations import symmetric_root
from ....utils.memory import LARGE_BLOCK, spans
from ....utils.progress import track
from ....utils.types import Array
from ..skew.draws import add_skewness
from ..skew.moments import Update
from ..skew.remainder import Remainder, systematic_sample
from .components import Component, Functionals, Mixture
from .level_skew import LevelSkew
from .small_groups import population_axes

_STEADY = 0.25  # variances whose relative sd over θ is below this are left as the nodes have them
_MOST_SCALED = 2e5  # coefficients × unknowns: scaling takes a draw of all the unknowns
_SKEWING_ROWS = 600  # the most that are sampled to give the coefficients their skewness


class MixtureDraws:
    """A source of draws. `core`, `solved` and `update` belong to the `central` component."""

    def __init__(
        self,
        mixture: Mixture,
        central: Component,
        core: Core,
        solved: LinearSolve,
        update: Update,
        skewed: bool,
    ) -> None:
        self._mixture, self._model, self._central = mixture, mixture.model, central
        self._core, self._solved, self._update = core, solved, update
        self._skewed = skewed and not core.space.wide  # there the axes would be p × p
        self._levels = LevelSkew(self._model, core, solved)
        self._axes: dict[Component, tuple[Array, Array]] = {}

    def is_gaussian_given_theta(self, functionals: Functionals) -> bool:
        """Whether these functionals can be drawn straight from the nodes' Gaussians."""
        effects = self._model.unknowns.p + functionals.effects.indices
        return not self._skewed and self._variances is None and not self._levels.touches(effects)

    @cached_property
    def _variances(self) -> tuple[Array, Array] | None:
        """The coefficients' variances at the nodes and at the points; None if they hardly vary."""
        model, points, unknowns = self._model, self._mixture.points, self._model.unknowns
        if not model.groups or model.wide or unknowns.p * unknowns.gaussian > _MOST_SCALED:
            return None
        coefficients = Combinations.selecting(np.arange(unknowns.p), unknowns.size)
        at_nodes = self._mixture.within(Functionals.of(model, coefficients))
        mean, at_points = at_nodes @ points.node_weights, points.variances(at_nodes)
        at_points *= (mean / (at_points @ points.weights))[:, None]
        spread = np.sqrt((at_points / mean[:, None] - 1) ** 2 @ points.weights)
        return (at_nodes, at_points) if spread.max() > _STEADY else None

    @cached_property
    def _skewing_rows(self) -> tuple[Array, Array]:
        """Some rows' covariances with the standardized coefficients, and their third cumulants."""
        terms, p = Remainder.of(self._core, self._solved), self._model.unknowns.p
        rows = self._core.space.design.matvec(population_axes(self._core, p)[1])
        third = terms.counts * terms.skew
        sizes = np.abs(third) * np.linalg.norm(rows, axis=1) ** 3
        order = np.argsort(sizes, kind="stable")
        kept, weights = systematic_sample(sizes[order], _SKEWING_ROWS)
        return rows[order[kept]], third[order[kept]] * weights

    @cached_property
    def _stretch(self) -> tuple[Array, Array]:
        """A and B for which d + A B d_population has the updated covariance, if d lacks it."""
        p, (_, vectors, gains) = self._model.unknowns.p, self._update
        if not len(gains) or self._core.space.wide:
            return np.empty((self._model.unknowns.gaussian, 0)), np.empty((0, p))
        whiten, regression = population_axes(self._central.core, p)
        along = whiten @ vectors[:p]
        change = symmetric_root(np.eye(p) + along * gains @ along.T) - np.eye(p)
        return self._model.scaled(self._central.theta, regression), change @ whiten

    def _deviations(self, node: int, at: Array, rng: np.random.Generator) -> Array:
        """Draws about zero from one node's covariance, for the points `at`; (unknowns, points)."""
        component, p = self._mixture.components[node], self._model.unknowns.p
        deviations = self._levels.deviations(component.core, len(at), rng)
        if self._skewed or self._variances is not None:
            if component not in self._axes:
                self._axes[component] = population_axes(component.core, p)
            (whiten, regression), changed = self._axes[component], deviations[:p]
            if self._skewed:
                changed = regression[:p] @ add_skewness(whiten @ changed, *self._skewing_rows)
            if self._variances is not None:
                at_nodes, at_points = self._variances
                changed = changed * np.sqrt(at_points[:, at] / at_nodes[:, node, None])
            deviations += regression @ (whiten @ (changed - deviations[:p]))
        return self._model.scaled(component.theta, deviations)

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Blocks of draws of all the unknowns, as `Posterior.draws` gives them."""
        model, points = self._model, self._mixture.points
        chosen, nodes = points.choose(size, rng)
        shift = model.scaled(self._central.theta, self._update.shift)[:, None]
        step = max(16, LARGE_BLOCK // max(model.unknowns.size, len(model.likelihood)))
        for span in track(spans(size, step), "draws", -(-size // step)):
            at = chosen[span]
            block = np.empty((model.unknowns.gaussian, len(at)))
            for node in np.unique(nodes[span]):
                members = nodes[span] == node
                block[:, members] = self._deviations(node, at[members], rng)
            regression, change = self._stretch
            block += regression @ (change @ block[: model.unknowns.p])
            block += self._mixture.means @ points.smoother[:, at] + shift
            # A level with no data has its prior, at the draw's own θ.
            for term, roots in enumerate(model.roots(points.thetas[:, at])):
                fresh = rng.standard_normal(roots.shape[:2])
                block[model.positions(term)[-1]] = np.einsum("sab,sb->as", roots, fresh)
            yield np.vstack([block, points.tail[:, at]])
