"""The map from a Hamiltonian chain's coordinates z to the hyperparameters θ, and what follows θ.

A chain moves quickly if z is nearly standard normal and the other coordinates hardly depend on it.
Four smooth changes of variable bring that about. Their Jacobians are in the target, so they bear
on speed alone.

1. x = a + A z, where the warm-up learns the mean a and the covariance AAᵀ.
2. The left tail of each log sd is shortened. Where the data allow an sd of zero, its log has a
   tail like exp(θ) however narrow its peak, and a chain would wander there for long.
3. Every coefficient, effect and cutpoint is multiplied by an *inflation* s. Variance that the data
   cannot assign to a row acts as latent noise, and a probit model sees only the ratio of its
   unknowns to that noise. With the sds σⱼ and their modes σ̂ⱼ,

       s² = 1 + Σⱼ κⱼ (σⱼ²/σ̂ⱼ² − 1),

   where κⱼ is the share of a latent's predictive variance that is due to σⱼ. It is near zero for
   large groups, and σ̂²/(1 + σ̂²) for groups of one row or for wide data.
4. The other m coordinates w are multiplied by exp c(θ), where the warm-up learns c so that the mean
   of |w|²/m is one at every θ. EP's sites at the mode misjudge a unanimous group's spread by more,
   the larger its sd is.

A learnt prior scale counts as an sd throughout.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.factorizations import scaled_root, symmetric_root
from ...utils.types import Array
from .. import covariances
from ..ep.sites import Sweep, iterate
from ..variance_components import VarianceComponents

# A left tail is shortened from this far below the mode of a log sd, over about this width.
_KNEE, _KNEE_WIDTH = 1.0, 1 / 3
_STEEPEST = 4.0  # the tail is shortened by this factor at most; more would make the knee stiff
_MOST_SHARE = 0.999  # of Σ κⱼ, so that s stays positive as the sds vanish
_EP_TOLERANCE, _EP_SWEEPS = 1e-2, 30  # κ needs only a digit or two
_CORRELATION_TIME = 2.0  # steps for one independent draw, in weighing what the warm-up has seen
_PRIOR_DRAWS = 5  # the present covariance of d parameters counts as this many draws, and d more
_RADIUS_PRIOR_SQUARES = 20  # the present c counts as this many squared coordinates


class Mapped(NamedTuple):
    """What some columns of z stand for."""

    theta: Array
    deflated: Array  # θ of the same model with every unknown divided by s
    log_inflation: Array  # log s
    log_radius: Array  # c
    log_jacobian: Array  # log |∂θ/∂z|, up to a constant


class Reparameterization:
    """The four changes of variable, set up from θ's mode and covariance under EP."""

    def __init__(
        self, family: VarianceComponents, mode: Array, covariance: Array, sweep: Sweep
    ) -> None:
        sizes, d = [q for _, q in family.unknowns.groups], len(mode)
        is_sd = [k < q for q in sizes for k in range(covariances.count(q))]
        self._gaps = slice(len(is_sd), len(is_sd) + family.unknowns.cutpoints - 1)
        self._is_sd = np.zeros((d, 1))
        self._is_sd[: len(is_sd), 0], self._is_sd[self._gaps.stop :] = is_sd, 1.0
        sds = np.sqrt(np.diag(covariance))
        self.size = d
        self._mode = self._centre = mode[:, None]
        self._root = scaled_root(covariance)
        self._shortening = self._is_sd * (np.clip(1 / sds, 1, _STEEPEST) - 1)[:, None]
        self._shares, self._radius_slopes = np.zeros(d), np.zeros(d + 1)
        for j in np.flatnonzero(self._is_sd).tolist():
            self._shares[j] = _share_of_variance(family, mode, sweep, j, min(sds[j], 1.0))
        self._shares /= max(1.0, self._shares.sum() / _MOST_SHARE)

    def __call__(self, z: Array) -> Mapped:
        x = self._centre + self._root @ z
        beyond = (self._mode - _KNEE - x) / _KNEE_WIDTH
        softplus = np.logaddexp(0, beyond)
        theta = x - self._shortening * _KNEE_WIDTH * softplus
        log_jacobian = np.log1p(self._shortening * np.exp(beyond - softplus)).sum(axis=0)
        growth = np.expm1(2 * self._is_sd * (theta - self._mode))
        log_inflation = np.log1p(self._shares @ growth) / 2
        deflated = theta - self._is_sd * log_inflation
        theta[self._gaps] += log_inflation
        log_radius = self._radius_slopes @ self._features(theta)
        return Mapped(theta, deflated, log_inflation, log_radius, log_jacobian)

    def _features(self, theta: Array) -> Array:
        """The functions of θ in which c is linear. They are bounded, so c extrapolates safely."""
        return np.concatenate([np.ones_like(theta[:1]), np.tanh(theta - self._mode)])

    def learn(self, draws: Array, radii: Array, u: Array) -> Array:
        """Fit a, A and c to some draws of z and their |w|²/m.

        Returns the points u = (z, w) in the new coordinates.
        """
        d, (z, w) = self.size, np.split(u, [self.size])
        features, before = self._features(self(draws).theta), self(z).log_radius
        ridge = _RADIUS_PRIOR_SQUARES / len(w) * np.eye(d + 1)
        excess = radii / radii.mean() - 1 + np.log(radii.mean())  # log radii, to first order
        self._radius_slopes += np.linalg.solve(features @ features.T + ridge, features @ excess) / 2
        w = w * np.exp(before - self(z).log_radius)

        effective, mean = draws.shape[1] / _CORRELATION_TIME, draws.mean(axis=1, keepdims=True)
        trust = effective / (effective + _PRIOR_DRAWS + d)
        change = symmetric_root(trust * np.cov(draws, bias=True) + (1 - trust) * np.eye(d))
        self._centre, self._root = self._centre + self._root @ mean, self._root @ change
        return np.concatenate([np.linalg.solve(change, z - mean), w])


def _share_of_variance(
    family: VarianceComponents, mode: Array, sweep: Sweep, j: int, step: float
) -> float:
    """κⱼ, from how EP's predictive variances grow when log σⱼ is raised by `step`.

    The rows are averaged by their information, so that any which pin the scale down prevail.
    """
    space = family.space(mode + step * (np.arange(len(mode)) == j))
    sites = sweep.proposal.moved(sweep.space, space)
    raised = iterate(space, sites, _EP_TOLERANCE, _EP_SWEEPS).sweep
    information = space.likelihood.weighted(sweep.proposal.precision) + 1e-300
    growth = np.average((raised.spread / sweep.spread) ** 2, weights=information) - 1
    return float(np.clip(np.nan_to_num(growth / np.expm1(2 * step)), 0.0, 1.0))
