"""Draws for a model with more coefficients than rows, most of whose randomness is known exactly.

The data see β only through the linear predictors η = Xβ. So under a prior N(m, S), and by any
method, β given η is the prior given η: with K = X S Xᵀ,

    β | η ~ N(m + S Xᵀ K⁺ (η − X m),  S − S Xᵀ K⁺ X S).

Only η is drawn from the posterior. Each draw of it is used twice, with opposite deviations of β
from its conditional mean, and the deviations of all effects come from the same random numbers.
Marginal effects are reported one by one, so their joint distribution need not be right; and what
noise is left they share, so it does not shuffle their order. Settings of the same variables, which
make up a table of averages, are drawn jointly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ..design.base import ALL, Design
from ..inference.posterior import Posterior
from ..linalg.core import GaussianPrior
from ..utils.memory import LARGE_BLOCK
from ..utils.types import Array
from .parameters import Parameters
from .samples import Sample
from .sums import normal_density

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, are spread more evenly than any other's
_SINGULAR = 1e-11  # an eigenvalue of K, over the largest, that comes of repeated rows
# The pool has up to this many times the draws, while draws × rows × coefficients stay within about
# a second's work for a method that must draw all the coefficients.
_LARGEST_POOL, _POOL_PRODUCTS = 9, 5 * 10**9


@dataclass(frozen=True, eq=False)
class Conditioned(Parameters):
    """2H draws of β given η, for rows among those of `design`. No (p, S) array is made."""

    design: Design
    prior: GaussianPrior
    whiten: Array  # W, with WᵀW = K⁺
    duals: Array  # (n, H) K⁺ (η − X m)
    drift: Array  # (n,) from the duals' mean, weighted by the density, to that of their whole pool
    seed: int
    lattice: Array  # (H,) absolute standard normals, every run of which is evenly spread
    _latest: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def draw(
        cls,
        posterior: Posterior,
        prior: GaussianPrior,
        design: Design,
        rows: Sample,
        pairs: int,
        rng: np.random.Generator,
    ) -> Conditioned:
        """Draw η for `design` in pairs, stratified by the mean density φ(η) over `rows`.

        A slope's size follows that density, which is near zero at most draws. So η is drawn into a
        pool, and taken from it at equal steps in the density's order.
        """
        values, vectors = np.linalg.eigh(design.gram(prior.variance))
        kept = values > _SINGULAR * values[-1]
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T
        n, p = design.shape
        times = int(np.clip(min(_POOL_PRODUCTS // p, LARGE_BLOCK) // (n * pairs), 1, _LARGEST_POOL))
        pool = posterior.draws_of(design, times * pairs, rng)
        pool = whiten.T @ (whiten @ (pool - design.matvec(prior.mean)[:, None]))
        linear = _linear(rows.design, design, prior, pool) + rows.offset[:, None]
        density = rows.weights @ normal_density(linear)
        chosen = np.argsort(density)[times // 2 :: times]
        duals, kept_density = pool[:, chosen], density[chosen]
        drift = pool @ density / density.sum() - duals @ kept_density / kept_density.sum()
        uniform = (np.arange(pairs) * _GOLDEN + rng.random()) % 1
        # Through their ranks, so that the tail is always reached equally far.
        lattice = ndtri(0.5 + (uniform.argsort().argsort() + 0.5) / (2 * pairs))
        nothing, cuts = np.empty((0, 2 * pairs)), np.zeros((1, 2 * pairs))
        parts = design, prior, whiten, duals, drift, int(rng.integers(2**63)), lattice
        return cls(nothing, nothing, cuts, nothing, nothing, *parts)

    @property
    def distinct(self) -> slice:
        return slice(len(self.lattice))

    def linear(self, design: Design) -> Array:
        return np.tile(_linear(design, self.design, self.prior, self.duals), 2)

    def _conditional(self, columns: Array, duals: Array) -> tuple[Array, Array, Array]:
        """Return some coefficients' means given η, and s and U of their covariance s(I − UᵀU)s."""
        x, variance = self.design.block(ALL, columns), self.prior.variance[columns]
        means = self.prior.mean[columns, None] + (x * variance).T @ duals
        return means, np.sqrt(variance), self.whiten @ (x * np.sqrt(variance))

    def _deviates(self, sizes: Array) -> Array:
        """Return absolute normals that are spread evenly among draws of about the same size."""
        deviates = np.empty(len(sizes))
        deviates[np.argsort(sizes, kind="stable")] = self.lattice
        return deviates

    def coefficients(self, columns: Array, reach: Callable[[], Array]) -> Array:
        wanted = reach()
        if (key := wanted.tobytes()) not in self._latest:
            means, s, u = self._conditional(wanted, self.duals)
            noise = np.random.default_rng(self.seed).standard_normal(means.shape)
            noise[:1] = self.lattice
            # (I − UᵀU)^½ = I − UᵀU f(UᵀU) = I − Uᵀ f(UUᵀ) U, for f(λ) = 1 / (1 + √(1 − λ)).
            few = u.shape[1] < u.shape[0]
            values, vectors = np.linalg.eigh(u.T @ u if few else u @ u.T)
            f = (vectors / (1 + np.sqrt(np.maximum(1 - values, 0.0)))) @ vectors.T
            noise -= (u.T @ u @ f) @ noise if few else u.T @ (f @ (u @ noise))
            self._latest.clear()
            self._latest[key] = _both_ways(means, s[:, None] * noise)
        return self._latest[key][np.searchsorted(wanted, columns)]

    def combined(self, columns: Array, weights: Array) -> Array:
        (g,), (means, s, u) = weights, self._conditional(columns, self.duals)
        scaled = s[:, None] * g
        seen = (u.T @ u) @ scaled if u.shape[1] < u.shape[0] else u.T @ (u @ scaled)
        sd = np.sqrt(np.maximum(np.einsum("js,js->s", scaled, scaled - seen), 0.0))
        return _both_ways(np.einsum("js,js->s", g, means), sd * self._deviates(sd))[None]

    def scaled(self, columns: Array, weights: Array) -> Array:
        (w,) = weights[:, self.distinct]
        means, s, u = self._conditional(columns, self.duals + self.drift[:, None])
        sd = s * np.sqrt(np.maximum(1 - np.einsum("ij,ij->j", u, u), 0.0))
        return _both_ways(means * w, np.outer(sd, w * self._deviates(w)))[:, None]


def _linear(design: Design, known: Design, prior: GaussianPrior, duals: Array) -> Array:
    """Return the linear predictors of `design`, given those of `known` through their duals."""
    return design.cross(known, prior.variance) @ duals + design.matvec(prior.mean)[:, None]


def _both_ways(centre: Array, deviation: Array) -> Array:
    """Return antithetic pairs of draws."""
    return np.concatenate([centre + deviation, centre - deviation], axis=-1)
