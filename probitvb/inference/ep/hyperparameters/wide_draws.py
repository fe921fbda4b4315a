"""Joint draws of a wide binary model with learnt scales, whose rows are strongly skewed.

A Markov chain over the scales takes minutes, since it must cross their whole range in short steps.
EP has already weighed the scales, so each draw takes one of its nodes. The latents z start from
EP's Gaussian there, which has their means and covariances. What it lacks is the wall at zero in
each zᵢ, and a few sweeps of Gibbs sampling put those in. Given z, the coefficients are Gaussian.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....linalg.dual import ObservationCore
from ....utils.memory import LARGE_BLOCK, spans
from ....utils.progress import track
from ....utils.types import Array
from ...distributions import resampled
from ...likelihoods import Binary
from ...mcmc.gibbs import sweep
from ...variance_components import VarianceComponents
from .components import Component, Mixture

_SWEEPS = 2  # with none, an average can be 3 sds off; a third changes nothing that draws can show


class WideDraws:
    """A source of draws for a model that it `serves`."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture

    @staticmethod
    def serves(model: VarianceComponents) -> bool:
        """Whether the model is one that collapsed Gibbs sampling covers, given its scales."""
        single = isinstance(model.likelihood, Binary) and model.likelihood.counts is None
        return model.wide and single and not model.groups

    def draws(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Blocks of draws of the coefficients, as `Posterior.draws` gives them."""
        mixture, p = self._mixture, self._mixture.model.unknowns.p
        nodes = rng.permutation(resampled(mixture.points.node_weights, size, rng.random()))
        step = max(16, 2 * LARGE_BLOCK // p)
        for span in track(spans(size, step), "draws", -(-size // step)):
            block = np.empty((p, span.stop - span.start))
            for node in np.unique(nodes[span]):
                members = nodes[span] == node
                block[:, members] = _at_node(mixture.components[node], members.sum(), rng)
            yield block


def _at_node(component: Component, size: int, rng: np.random.Generator) -> Array:
    """Draws of the coefficients given one node's scales; (p, size)."""
    core = component.core
    assert isinstance(core, ObservationCore)
    space = core.space
    root = np.linalg.cholesky(core.covariance(space.design) + np.eye(space.rank))
    residuals = root @ rng.standard_normal((space.rank, size))
    residuals += space.predictor(component.state)[:, None]
    for _ in range(_SWEEPS):
        residuals = sweep(space, residuals, rng)
    return space.unit.draw(space.unit.solve(residuals), rng) + space.prior.mean[:, None]
