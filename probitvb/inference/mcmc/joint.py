"""The joint posterior of coefficients, group effects and hyperparameters θ, for Hamiltonian chains.

The whitened coordinates give θ through a `Metric`, and then each of the `layers` in turn. The
density is the model's own prior and likelihood times that map's Jacobian, so EP's errors cost only
time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...utils.memory import require_memory
from ...utils.types import Array
from .. import covariances
from ..ep.sites import Sweep
from ..variance_components import VarianceComponents
from .coordinates import Coordinates
from .distinct import distinct_rows
from .hamiltonian import Hamiltonian
from .likelihood import Edges
from .metric import Bend, Metric
from .preconditioner import Placed, factors_of, flipped, layers_of, product, times

_STEP = 1e-7  # of forward differences in θ, which only steer the paths
_SIDE_BY_SIDE = 200_000  # rows × chains at which the overhead of one evaluation stops mattering
_SETTLING, _FIRST_WINDOW = 10, 25  # warm-up steps that are ignored, and that end the first window
_LEAST_FLOOR = 1e-12  # of a variance that is 1 at θ's mode; anything less is rounding error


class _Placement(NamedTuple):
    y: Array
    placed: list[Placed]


def _log_sds(structure: VarianceComponents) -> Array:
    """Their positions in θ."""
    sizes = [q for _, q in structure.unknowns.groups]
    return np.flatnonzero([k < q for q in sizes for k in range(covariances.count(q))])


class Joint:
    """The posterior in coordinates u, of which the first d give θ and the others the layers'."""

    def __init__(
        self,
        structure: VarianceComponents,
        coordinates: Coordinates,
        peak: tuple[Array, Array, Sweep],
        rng: np.random.Generator,
    ) -> None:
        """`peak` is θ's mode and covariance under EP, and the sweep there."""
        (theta, covariance, sweep), n = peak, len(structure.likelihood)
        require_memory(10.0 * n * coordinates.size, "Sampling this model", 'Use method="ep".')
        self._structure, self._factors, self._rng = structure, factors_of(structure), rng
        x, offset, prior = coordinates.design.dense(), coordinates.offset, coordinates.prior
        self._layers = layers_of(x, offset, prior, self._factors, structure.tail(theta), sweep)
        self._prior_mean, self._precision = prior.mean[:, None], prior.inverse()[0]
        self._cutpoints, self._p = structure.unknowns.cutpoints, x.shape[1]

        z = sparse.hstack([sparse.csr_matrix((n, 0)), *(f.design for f in self._factors)], "csr")
        keys = [key for term in structure.groups for key in (term.codes, *term.inputs.T)]
        rows, counts = distinct_rows(coordinates, structure.likelihood, keys)
        categories = structure.likelihood.categories[rows]
        counts = np.ones(len(categories)) if counts is None else counts
        self._edges = Edges(x[rows], z[rows], offset[rows], categories, counts, self._cutpoints)

        self.rows, self.size = len(categories), len(theta) + self._p + z.shape[1]
        self.stiffness = float(np.sqrt(np.mean(sweep.core.leverage)))
        self.metric = Metric(theta, covariance, [self._own(layer.span) for layer in self._layers])
        self._learn_widths(structure.tail(theta))
        self._bend = Bend(theta, covariance, _log_sds(structure))

    def _own(self, span: slice) -> slice:
        """A layer's place among the layers' coordinates."""
        return slice(span.start - 1 - self._cutpoints, span.stop - 1 - self._cutpoints)

    def _learn_widths(self, tail: Array) -> None:
        """Turn the coefficients' coordinates to the axes that `_widths` stretches.

        Each is in part an average of the levels' effects, with weights Σ⁻¹ Cov(effects, it).
        """
        first, p = self._layers[0], self._p
        white = np.eye(self._layers[-1].span.stop - first.span.start, 1 + p, 1)
        shares, weights = np.zeros((p, p)), []
        for factor, placed in zip(self._factors, self._place(tail, white).placed, strict=True):
            inverse = np.linalg.inv(factor.root(tail)[:, :, 0, 0])
            moved = np.tensordot(inverse, placed.effects[..., 1:] - placed.effects[..., :1], 1)
            shares += moved.reshape(-1, p).T @ moved.reshape(-1, p)
            weights.append(np.tensordot(inverse.T, moved, 1))
        values, axes = np.linalg.eigh(shares)
        self._layers[0] = first._replace(mix=first.mix @ axes)
        self._floor = np.maximum(1 - values, _LEAST_FLOOR)[:, None]
        turned = [part @ axes for part in weights]
        self._loads = [np.einsum("ajk,bjk->kab", part, part).reshape(p, -1) for part in turned]

    def _widths(self, tail: Array) -> Array:
        """The sd of the coefficients' coordinates given θ: with few levels it follows their sd."""
        variance = self._floor + np.zeros(tail.shape[1])
        for factor, loads in zip(self._factors, self._loads, strict=True):
            root = factor.root(tail)
            variance += loads @ product(root, flipped(root)).reshape(loads.shape[1], -1)
        return np.sqrt(variance)

    def _place(self, tail: Array, white: Array) -> _Placement:
        (first, *others), chains = self._layers, white.shape[1]
        y, placed = np.zeros((first.span.start + len(white), chains)), []
        cuts = y[1 : first.span.start]
        y[0], cuts[1:] = 1.0, tail[: self._cutpoints - 1]
        cuts -= cuts.mean(axis=0)
        y[first.span] = (
            first.pull @ y[: first.span.start] + first.mix @ white[self._own(first.span)]
        )
        for (span, pull, mix, information), factor in zip(others, self._factors, strict=True):
            g, e, shape = pull @ y[: span.start], white[self._own(span)], (*factor.shape, chains)
            e = e if mix is None else mix @ e
            placed.append(
                Placed(information, factor.root(tail), g.reshape(shape), e.reshape(shape))
            )
            y[span] = placed[-1].effects.reshape(-1, chains)
        return _Placement(y, placed)

    def _back(self, point: _Placement, by_y: Array, by_tail: Array) -> Array:
        """The gradient in the layers' coordinates. It fills in that in the tail."""
        (first, *others), chains = self._layers, by_y.shape[1]
        by_white = np.empty((len(by_y) - first.span.start, chains))
        for (span, pull, mix, _), factor, placed in reversed(
            list(zip(others, self._factors, point.placed, strict=True))
        ):
            by_root, by_g, by_e = placed.back(by_y[span].reshape(*factor.shape, chains))
            by_tail[factor.entries[factor.entries >= 0]] = by_root[factor.entries >= 0]
            by_y[: span.start] += pull.T @ by_g.reshape(-1, chains)
            by_e = by_e.reshape(-1, chains)
            by_white[self._own(span)] = by_e if mix is None else mix.T @ by_e
        assert first.mix is not None
        by_white[self._own(first.span)] = first.mix.T @ by_y[first.span]
        by_cuts = (by_y[: first.span.start] + first.pull.T @ by_y[first.span])[1:]
        by_tail[: self._cutpoints - 1] = by_cuts[1:] - by_cuts.mean(axis=0)
        return by_white

    def evaluate(self, u: Array, with_energy: bool) -> tuple[Array, Array]:
        """Linear in the rows and in the largest factor's levels, and quadratic in the rest."""
        (theta, white), span, p = self.metric.apply(u), self._layers[0].span, self._p
        d, chains = theta.shape
        nearby = (theta[:, None] + _STEP * np.eye(d, d + 1, 1)[:, :, None]).reshape(d, -1)
        nearby, log_slopes = self._bend(nearby)
        tails = self._structure.tail(nearby)
        widths = np.log(self._widths(tails))
        priors = self._structure.log_prior(nearby) + log_slopes + widths.sum(axis=0)
        given = np.vstack([priors, widths, tails]).reshape(-1, d + 1, chains)
        width, tail = np.exp(given[1 : 1 + p, 0]), given[1 + p :, 0]
        white[:p] *= width
        point = self._place(tail, white)

        value, by_y = self._edges(point.y, with_energy)
        apart = point.y[span] - self._prior_mean
        pulled = self._precision @ apart
        by_y[span] -= pulled
        if with_energy:
            value += given[0, 0] + sum(placed.log_density() for placed in point.placed)
            value += self.metric.log_jacobian(u) - (apart * pulled).sum(axis=0) / 2
            value += (u * u).sum(axis=0) / 2

        by_given = np.zeros((len(given), chains))
        by_white = self._back(point, by_y, by_given[1 + p :])
        by_given[0], by_given[1 : 1 + p] = 1.0, by_white[:p] * white[:p]
        by_white[:p] *= width
        by_theta = np.einsum("gdc,gc->dc", given[:, 1:] - given[:, :1], by_given) / _STEP
        return self.metric.back(u, by_theta, by_white) + u, -value

    def theta(self, u: Array) -> Array:
        return self._bend(self.metric.apply(u)[0])[0]

    def unknowns(self, u: Array) -> Array:
        """As `Unknowns` has them, with coordinates for the coefficients."""
        white = self.metric.apply(u)[1]
        tail, unknowns = self._structure.tail(self.theta(u)), self._structure.unknowns
        white[: self._p] *= self._widths(tail)
        y, placed = self._place(tail, white)
        effects = np.empty((unknowns.gaussian - unknowns.p, u.shape[1]))
        for factor, found in zip(self._factors, placed, strict=True):
            spare = times(factor.root(tail), self._rng.standard_normal(found.effects[:, :1].shape))
            effects[factor.positions - unknowns.p] = np.concatenate([found.effects, spare], axis=1)
        return np.vstack([y[self._layers[0].span], effects, tail])


class Retuned(Hamiltonian):
    """Chains that improve the target's `Metric` while they warm up, in windows that double."""

    warmup = 130
    widest = np.pi / 4  # a log sd is never near normal, however well the rest accept a long step
    target: Joint

    def __init__(self, target: Joint) -> None:
        super().__init__(target)
        self.usual_chains = int(np.clip(_SIDE_BY_SIDE // target.rows, 4, 32))
        self._steps, self._window_end = 0, _FIRST_WINDOW

    def warm(self) -> None:
        super().warm()
        self._steps += 1
        if self._steps > _SETTLING:
            self.target.metric.observe(self.u, self.force)
        if self._steps == self._window_end:
            self._window_end *= 2
            self.move_to(self.target.metric.retune(self.u))
