"""The joint posterior of coefficients, group effects and hyperparameters θ, for Hamiltonian chains.

A chain's coordinates are u = (z, w). The first part gives θ (see `reparameterization`). The second
gives the coefficients and then each factor's effects, as standardized deviations from where EP's
Gaussian expects them given all that came before (see `preconditioner`). The density of u is the
model's own prior and likelihood times the Jacobian of that map, so EP's errors cost only time.

The gradient is found by running the map backward. Its part in θ is by forward differences of a few
cheap functions, which is accurate enough because it only steers the paths. A name such as `by_y` is
the gradient of the log density in y.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...utils.memory import require_memory
from ...utils.types import Array
from ..ep.sites import Sweep
from ..variance_components import VarianceComponents
from .chains import Draw
from .coordinates import Coordinates
from .hamiltonian import Hamiltonian
from .likelihood import EdgeLikelihood, distinct_rows
from .preconditioner import (
    PlacedEffects,
    conditional_layers,
    group_factors,
    product,
    scale_factors,
    times,
    transposed,
)
from .reparameterization import Mapped, Reparameterization

_STEP = 1e-6  # of the forward differences in z
_LEAST_VARIANCE = 1e-12  # of a coordinate whose variance is 1 at θ's mode; less is rounding error
_SETTLING = 4  # warm-up steps that are too near the start to learn from
_FIRST_WINDOW = 12  # the map is learnt at this step, and again each time that the steps double


class _Point(NamedTuple):
    """The unknowns y of `preconditioner`, before inflation, and how each factor's were placed."""

    y: Array
    factors: list[PlacedEffects]


class Joint:
    """The posterior in whitened coordinates u. Arrays have a column for each chain."""

    def __init__(
        self,
        family: VarianceComponents,
        coordinates: Coordinates,
        peak: tuple[Array, Array, Sweep],
        rng: np.random.Generator,
    ) -> None:
        """`peak` is θ's mode and covariance under EP, and EP's sweep there."""
        (mode, covariance, sweep), likelihood = peak, family.likelihood
        require_memory(
            10.0 * len(likelihood) * coordinates.size, "Sampling this model", 'Use method="ep".'
        )
        self._family, self._coordinates, self._rng = family, coordinates, rng
        self._d, self._cutpoints = len(mode), family.unknowns.cutpoints
        x, offset, prior = coordinates.fixed_part()
        natural, self._p = family.natural(mode), x.shape[1]
        self._prior_mean, self._precision = prior.mean[:, None], prior.inverse()[0]
        factors = [*scale_factors(coordinates, sweep, len(natural)), *group_factors(family)]
        self._factors = sorted(factors, key=lambda factor: factor.design.shape[1])
        self._layers = conditional_layers(x, offset, prior, self._factors, natural, sweep)
        self._set_widths(natural)
        self.map = Reparameterization(family, mode, covariance, sweep)

        z = sparse.hstack([sparse.csr_matrix((len(x), 0)), *(f.design for f in self._factors)])
        keys = [key for term in family.groups for key in (term.codes, *term.inputs.T)]
        rows, counts = distinct_rows(coordinates, likelihood, keys)
        categories = likelihood.categories[rows]
        counts = np.ones(len(categories)) if counts is None else counts
        self._likelihood = EdgeLikelihood(
            x[rows], z.tocsr()[rows], offset[rows], categories, counts, self._cutpoints
        )
        self.rows, self.size = len(categories), self._d + self._p + z.shape[1]
        self.stiffness = float(np.sqrt(np.mean(sweep.core.leverage)))

    def _in_w(self, span: slice) -> slice:
        """Where a layer stands in w, given where it stands in y."""
        return slice(span.start - 1 - self._cutpoints, span.stop - 1 - self._cutpoints)

    def _set_widths(self, natural: Array) -> None:
        """Turn the coefficients' coordinates to the axes along which `_log_widths` scales them.

        Each is in part an average of the levels' effects, with weights Σ⁻¹ Cov(effects, it).
        """
        first, p = self._layers[0], self._p
        unit_steps = np.eye(self._layers[-1].span.stop - first.span.start, 1 + p, 1)
        point, shares, weights = self._place(natural, unit_steps), np.zeros((p, p)), []
        for factor, placed in zip(self._factors, point.factors, strict=True):
            inverse = np.linalg.inv(factor.root(natural)[:, :, 0, 0])
            moved = np.tensordot(inverse, placed.effects[..., 1:] - placed.effects[..., :1], 1)
            shares += np.tensordot(moved, moved, ([0, 1], [0, 1]))
            weights.append(np.tensordot(inverse.T, moved, 1))
        explained, axes = np.linalg.eigh(shares)
        self._layers[0] = first._replace(mix=first.mix @ axes)
        self._unexplained = np.maximum(1 - explained, _LEAST_VARIANCE)[:, None]
        turned = [part @ axes for part in weights]
        self._loadings = [
            np.einsum("ajk,bjk->kab", part, part).reshape(p, len(part) ** 2) for part in turned
        ]

    def _log_widths(self, natural: Array) -> Array:
        """The log sds of the coefficients' coordinates given θ.

        With few levels, the intercept is only as certain as their mean, so it follows their sd.
        """
        variance = self._unexplained + np.zeros(natural.shape[1])
        for factor, loadings in zip(self._factors, self._loadings, strict=True):
            root = factor.root(natural)
            variance += loadings @ product(root, transposed(root)).reshape(loadings.shape[1], -1)
        return np.log(variance) / 2

    def _place(self, natural: Array, white: Array) -> _Point:
        """Each layer in turn, from its standardized deviations in `white`."""
        (first, *others), chains = self._layers, white.shape[1]
        y, placed = np.zeros((first.span.start + len(white), chains)), []
        y[0] = 1.0
        if self._cutpoints > 1:
            cuts = y[1 : first.span.start]
            cuts[1:] = natural[: self._cutpoints - 1]
            cuts -= cuts.sum(axis=0) / self._cutpoints
        y[first.span] = first.pull @ y[: first.span.start] + first.mix @ white[: self._p]
        for (span, pull, mix, information), factor in zip(others, self._factors, strict=True):
            g, e, shape = pull @ y[: span.start], white[self._in_w(span)], (*factor.shape, chains)
            e = e if mix is None else mix @ e
            root = factor.root(natural)
            placed.append(PlacedEffects(information, root, g.reshape(shape), e.reshape(shape)))
            y[span] = placed[-1].effects.reshape(-1, chains)
        return _Point(y, placed)

    def _pull_back(self, point: _Point, by_y: Array, by_natural: Array) -> Array:
        """`_place` run backward: the gradient in `white`. It also fills in `by_natural`."""
        (first, *others), chains = self._layers, by_y.shape[1]
        by_white = np.empty((len(by_y) - first.span.start, chains))
        for (span, pull, mix, _), factor, placed in zip(
            others[::-1], self._factors[::-1], point.factors[::-1], strict=True
        ):
            by_root, by_g, by_e = placed.pull_back(by_y[span].reshape(*factor.shape, chains))
            present = factor.entries >= 0
            by_natural[factor.entries[present]] = by_root[present]
            by_y[: span.start] += pull.T @ by_g.reshape(-1, chains)
            by_e = by_e.reshape(-1, chains)
            by_white[self._in_w(span)] = by_e if mix is None else mix.T @ by_e
        assert first.mix is not None
        by_white[: self._p] = first.mix.T @ by_y[first.span]
        if self._cutpoints > 1:
            by_cuts = (by_y[: first.span.start] + first.pull.T @ by_y[first.span])[1:]
            by_natural[: self._cutpoints - 1] = by_cuts[1:] - by_cuts.sum(axis=0) / self._cutpoints
        return by_white

    def _functions_of_theta(self, mapped: Mapped) -> Array:
        """All that the density needs of θ, stacked.

        The rows are θ's log prior with the log Jacobians that depend on θ alone, log s, c, the
        log widths, and the deflated `VarianceComponents.natural`.
        """
        natural = self._family.natural(mapped.deflated)
        log_widths = self._log_widths(natural)
        log_density = self._family.log_prior(mapped.theta) + mapped.log_jacobian
        log_density += log_widths.sum(axis=0) + self._p * mapped.log_inflation
        log_density += (self.size - self._d) * mapped.log_radius
        scalars = [log_density, mapped.log_inflation, mapped.log_radius]
        return np.concatenate([scalars, log_widths, natural])

    def evaluate(self, u: Array, with_energy: bool) -> tuple[Array, Array]:
        """The force and the energy, as `WhitenedTarget` defines them.

        The cost is linear in the rows and the largest factor's levels, and quadratic in the rest.
        """
        d, p, chains, span = self._d, self._p, u.shape[1], self._layers[0].span
        nearby = (u[:d, None] + _STEP * np.eye(d, d + 1, 1)[:, :, None]).reshape(d, -1)
        functions = self._functions_of_theta(self.map(nearby)).reshape(-1, d + 1, chains)
        (inflation, radius), widths = np.exp(functions[1:3, 0]), np.exp(functions[3 : 3 + p, 0])
        natural, white = functions[3 + p :, 0], u[d:] * radius
        white[:p] *= widths
        point = self._place(natural, white)
        y = point.y * inflation
        y[0] = 1.0

        value, by_y = self._likelihood(y, with_energy)
        deviation = y[span] - self._prior_mean
        prior_pull = self._precision @ deviation
        by_y[span] -= prior_pull
        if with_energy:
            value += functions[0, 0] + sum(placed.log_density() for placed in point.factors)
            value += (np.einsum("ic,ic->c", u, u) - (deviation * prior_pull).sum(axis=0)) / 2

        by_functions = np.zeros((len(functions), chains))
        by_functions[0], by_functions[1] = 1.0, np.einsum("ic,ic->c", by_y[1:], y[1:])
        by_y *= inflation
        by_white = self._pull_back(point, by_y, by_functions[3 + p :])
        by_functions[2] = np.einsum("ic,ic->c", by_white, white)
        by_functions[3 : 3 + p] = by_white[:p] * white[:p]
        by_white[:p] *= widths
        by_white *= radius
        by_z = np.einsum("fdc,fc->dc", functions[:, 1:] - functions[:, :1], by_functions) / _STEP
        return np.concatenate([by_z, by_white]) + u, -value

    def draw(self, u: Array) -> Draw:
        """What u stands for. A level without data gets effects from their prior."""
        mapped, unknowns = self.map(u[: self._d]), self._family.unknowns
        natural, inflation = self._family.natural(mapped.deflated), np.exp(mapped.log_inflation)
        white = u[self._d :] * np.exp(mapped.log_radius)
        white[: self._p] *= np.exp(self._log_widths(natural))
        point, natural = self._place(natural, white), natural * inflation
        effects = np.empty((unknowns.gaussian - unknowns.p, u.shape[1]))
        deviations = np.zeros((self._coordinates.size, u.shape[1]))
        for factor, placed in zip(self._factors, point.factors, strict=True):
            values = placed.effects * inflation
            if factor.basis is not None:
                deviations[factor.positions] = factor.basis @ values[0]
            else:
                unseen = times(factor.root(natural), self._rng.standard_normal(values[:, :1].shape))
                effects[factor.positions - unknowns.p] = np.concatenate([values, unseen], axis=1)
        fixed = point.y[self._layers[0].span] * inflation
        hyper, scales = np.split(natural, [unknowns.size - unknowns.gaussian])
        return Draw(self._coordinates.assemble(fixed, deviations, scales), effects, hyper, scales)


class AdaptiveHamiltonian(Hamiltonian):
    """Chains that improve the target's `Reparameterization` while they warm up."""

    warmup = 60
    widest_step = np.pi / 4  # a log sd is never near normal, however well the rest accept a leap
    overhead = 15_000
    target: Joint

    def __init__(self, target: Joint) -> None:
        super().__init__(target)
        self._steps, self._window_end = 0, _FIRST_WINDOW
        self._window: list[Array] = []  # z, and the mean square of w, at each step

    def warm(self) -> None:
        super().warm()
        self._steps, d = self._steps + 1, self.target.map.size
        if self._steps > _SETTLING:
            self._window.append(np.vstack([self.u[:d], (self.u[d:] ** 2).mean(axis=0)]))
        if self._steps == self._window_end:
            draws = np.stack(self._window, axis=1)
            self._window, self._window_end = [], 2 * self._window_end
            # A chain that started against a wall may never move. It takes another's place.
            if len(moving := np.flatnonzero(draws[0, 0] != draws[0, -1])):
                sources = np.resize(moving, self.u.shape[1])
                sources[moving] = moving
                draws = draws[..., moving].reshape(d + 1, -1)
                self.move_to(self.target.map.learn(draws[:d], draws[d], self.u[:, sources]))
