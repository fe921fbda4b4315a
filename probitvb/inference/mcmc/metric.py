"""What warming chains learn: θ's mean and covariance, and how the other coordinates follow θ."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from ...linalg.factorizations import symmetric_root
from ...utils.types import Array

_CORRELATION_TIME = 2.0  # in steps, as allowed for in weighing what a window shows
_PRIOR_DRAWS = 5  # the present covariance of d parameters counts as so many draws, and d more
# A `Bend` sets in this far below the mode of a log sd, over about the width, and multiplies the
# slope by this much at most.
_KNEE, _KNEE_WIDTH, _STEEPEST = 1.0, 1 / 3, 4.0


class Bend:
    """A map onto θ that shortens the left tail of each log sd.

    Where the data allow an sd of zero, its log has a tail like exp(θ), however narrow its peak.
    A chain would wander there for long. The map makes that tail about as wide as the peak.
    """

    def __init__(self, theta: Array, covariance: Array, log_sds: Array) -> None:
        self._mode, self._extra = theta[:, None], np.zeros((len(theta), 1))
        self._extra[log_sds, 0] = np.clip(np.diag(covariance)[log_sds] ** -0.5, 1, _STEEPEST) - 1

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """θ, which is x at the mode, and the log of the Jacobian."""
        beyond = (self._mode - _KNEE - x) / _KNEE_WIDTH
        drop = np.logaddexp(0, beyond) - np.logaddexp(0, -_KNEE / _KNEE_WIDTH)
        return x - self._extra * _KNEE_WIDTH * drop, np.log1p(self._extra * expit(beyond)).sum(
            axis=0
        )


class Metric:
    """From u = (z, w), with g = (1, z): θ = A g, and each part of the rest is B g + exp(c·g) w."""

    def __init__(self, theta: Array, covariance: Array, parts: list[slice]) -> None:
        self._d, self._parts = len(theta), parts
        self._sizes = np.array([part.stop - part.start for part in parts])
        self._a = np.column_stack([theta, symmetric_root(covariance)])
        self._b = np.zeros((parts[-1].stop, 1 + self._d))
        self._c = np.zeros((len(parts), 1 + self._d))
        self._forget()

    def _split(self, u: Array) -> tuple[Array, Array]:
        return np.vstack([np.ones(u.shape[1]), u[: self._d]]), u[self._d :]

    def _scaled(self, values: Array, logs: Array) -> Array:
        return values * np.repeat(np.exp(logs), self._sizes, axis=0)

    def _dots(self, first: Array, second: Array) -> Array:
        return np.array([np.einsum("ic,ic->c", first[part], second[part]) for part in self._parts])

    def apply(self, u: Array) -> tuple[Array, Array]:
        """θ, and the rest."""
        g, w = self._split(u)
        return self._a @ g, self._b @ g + self._scaled(w, self._c @ g)

    def log_jacobian(self, u: Array) -> Array:
        return self._sizes @ self._c @ self._split(u)[0]

    def back(self, u: Array, by_theta: Array, by_rest: Array) -> Array:
        """From a function's gradient in θ and the rest: that of it plus `log_jacobian` in u."""
        g, w = self._split(u)
        by_w = self._scaled(by_rest, self._c @ g)
        by_g = self._a.T @ by_theta + self._b.T @ by_rest
        by_g += self._c.T @ (self._dots(by_w, w) + self._sizes[:, None])
        return np.vstack([by_g[1:], by_w])

    def _forget(self) -> None:
        self._moments = np.zeros((1 + self._d, 1 + self._d))
        self._forces, self._squares = np.zeros_like(self._b), np.zeros(len(self._parts))
        self._radii = np.zeros_like(self._c)

    def observe(self, u: Array, force: Array) -> None:
        """Take note of some draws.

        The force is u plus a score, so it has the mean of w given θ, with far less noise.
        """
        (g, w), force = self._split(u), force[self._d :]
        self._moments += g @ g.T
        self._forces += force @ g.T
        self._squares += self._dots(force, force).sum(axis=1)
        self._radii += self._dots(w, w) @ g.T

    def retune(self, u: Array) -> Array:
        """Fit the map to the draws noted since the last time. Returns the same points' new u."""
        d, count, rest = self._d, self._moments[0, 0], self.apply(u)[1]
        effective, mean = count / _CORRELATION_TIME, self._moments[0, 1:] / count
        trust = effective / (effective + _PRIOR_DRAWS + d)
        seen = self._moments[1:, 1:] / count - np.outer(mean, mean)
        change = np.eye(1 + d)  # from the new g to the old
        change[1:] = np.column_stack([mean, symmetric_root(trust * seen + (1 - trust) * np.eye(d))])
        # The new g is standard, so a regression on it is a mean of products.
        shifts, radii = (
            np.linalg.solve(change, s.T / count).T for s in (self._forces, self._radii)
        )
        stretches = np.zeros_like(radii)
        for k, part in enumerate(self._parts):
            explained = (shifts[part] ** 2).sum(axis=0)
            # The share of |w|² that the shifts take over says nothing of the scale.
            left = radii[k, 1:] - 2 * shifts[part, 0] @ shifts[part, 1:]
            stretches[k, 1:] = trust * left / (2 * radii[k, 0])
            # James–Stein: many slight slopes count, while noise does not.
            noise = max(self._squares[k] / count - explained.sum(), 1e-300) / effective
            shifts[part] *= 1 - noise / np.maximum(explained, noise)
        self._a, self._c = self._a @ change, self._c @ change
        self._b = self._b @ change + self._scaled(shifts, self._c[:, :1])
        self._c += stretches
        self._forget()
        g = np.linalg.solve(change, self._split(u)[0])
        return np.vstack([g[1:], self._scaled(rest - self._b @ g, -self._c @ g)])
