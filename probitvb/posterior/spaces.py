"""The Gaussian core, written twice: in observation space (p ≥ n) and coefficient space (p < n)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from .._typing import Array
from ..blocks import CACHED_BLOCK, LARGE_BLOCK, spans
from ..design.base import ALL, ROWS, Dense, Design
from ..design.combinations import Combinations
from ..progress import track
from .core import Core, GaussianPrior, Projection, Reaction, Space
from .linalg import ill_conditioned, inverse_root, symmetric_root

_TINY = 1e-60  # stands in for a weight of zero, so that r/√w is finite


def make_space(design: Design, signs: Array, offset: Array, prior: GaussianPrior) -> Space:
    """The space whose matrices are the smaller. A full prior covariance is p × p already."""
    kind = ObservationSpace if design.wide and prior.variance.ndim == 1 else CoefficientSpace
    return kind(design, signs, offset, prior)


def _scale_rows(scale: Array, values: Array) -> Array:
    return scale * values if values.ndim == 1 else scale[:, None] * values


def _weighted_cubes(directions: Array, x: Array, weights: Array) -> Array:
    along = directions @ x.T
    cubes = along * along
    cubes *= along
    return cubes @ weights


class ObservationSpace(Space):
    """Works with the n × n matrix K, and never forms a p × p one."""

    @cached_property
    def gram(self) -> Array:
        return self.design.gram(self.prior.variance)

    @property
    def rank(self) -> int:
        return self.design.shape[0]

    def core(self, weights: Array | None) -> Core:
        return ObservationCore(self, weights)

    def shift(self, state: Array) -> Array:
        return _scale_rows(self.prior.variance, self.design.rmatvec(state))

    def predictor(self, state: Array) -> Array:
        return self.gram @ state

    def penalty(self, state: Array) -> float:
        return float(state @ self.gram @ state)

    def projections(self, functionals: Design, step: int) -> Iterator[Projection]:
        s = self.prior.variance
        for rows in spans(functionals.shape[0], step):
            if functionals is self.design:
                yield Projection(rows, self.gram[rows], np.diag(self.gram)[rows])
            else:
                part = functionals.take(rows)
                yield Projection(rows, part.cross(self.design, s), part.row_norms(s))

    def variance(self, functionals: Design, form: Array) -> Array:
        k, p = functionals.shape
        result, rest = np.empty(k), np.arange(k)
        if isinstance(functionals, Combinations) and 2 * k > p:
            # Most of these rows are single coefficients, which one pass over the columns serves.
            s = self.prior.variance
            own = np.maximum(s + s * s * self.design.column_forms(form), 0.0)
            result = functionals.row_norms(own)
            rest = np.flatnonzero(np.diff(functionals.matrix.indptr) > 1)
            functionals = functionals.take(rest)
        step = max(1, LARGE_BLOCK // (4 * self.rank))
        for part in track(self.projections(functionals, step), "variances", -(-len(rest) // step)):
            result[rest[part.rows]] = part.variance(form)
        return result

    def covariance(self, functionals: Design, form: Array) -> Array:
        projection = functionals.cross(self.design, self.prior.variance)
        result = functionals.gram(self.prior.variance)
        for rows in spans(len(result), LARGE_BLOCK // max(len(result), 1)):
            result[rows] += projection[rows] @ form @ projection.T
        return result


class ObservationCore(Core):
    """Factorizes B = I + √W K √W. Then (K + W⁻¹)⁻¹ = √W B⁻¹ √W, even as weights vanish."""

    space: ObservationSpace

    def __init__(self, space: ObservationSpace, weights: Array | None) -> None:
        self.space, self.weights = space, weights
        n = space.rank
        self._root = np.ones(n) if weights is None else np.sqrt(np.maximum(weights, _TINY))
        b = space.gram * self._root
        b *= self._root[:, None]
        b.flat[:: n + 1] += 1
        self._factor, self.log_det = inverse_root(b)
        # A training row's variance is Kᵢᵢ less a form of about this rounding error, and the two
        # cancel to 1 or so. It is large only for repeated rows under a vast prior.
        if np.max((self._root * np.diag(space.gram)) ** 2 * self.retained) * 1e-16 > 1e-2:
            raise ill_conditioned()

    @cached_property
    def _inverse(self) -> Array:
        return self._factor.T @ self._factor

    @cached_property
    def form(self) -> Array:
        return -self._root[:, None] * self._inverse * self._root

    @cached_property
    def leverage(self) -> Array:
        # (1 − B⁻¹ᵢᵢ)/wᵢ would cancel for a small weight; B⁻¹(B − I) is the same and does not.
        return (self._inverse * self.space.gram) @ self._root / self._root

    @cached_property
    def retained(self) -> Array:
        return np.einsum("ij,ij->j", self._factor, self._factor)

    def solve(self, r: Array) -> Array:
        scaled = _scale_rows(1 / self._root, r)
        inner = self._inverse @ scaled if r.ndim > 1 else self._factor.T @ (self._factor @ scaled)
        return _scale_rows(self._root, inner)

    def respond(self, r: Array) -> Reaction:
        state = self.solve(r)
        return Reaction(state, self.space.predictor(state), state)

    def state_covariance(self, variances: Array) -> Array:
        scaled = self._inverse * np.sqrt(variances)
        return scaled @ scaled.T

    def influence(self, projection: Array, rows: Design) -> Array:
        return projection @ self._inverse

    def cubes(self, projection: Array, weights: Array) -> Array:
        along = projection + projection @ self.form @ self.space.gram
        return (along * along * along) @ weights

    def sweep(self, r: Array, update: Callable[[int, Array, Array], Array]) -> None:
        # One matrix product serves a run of rows; only the run's own part is redone for each.
        for span in spans(len(r), 24):
            run, inside = r[span], self._inverse[span, span]
            outside = self._inverse[span] @ r - inside @ run
            for k, row in enumerate(inside):
                run[k] = update(span.start + k, run[k], outside[k] + row @ run)

    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        # Perturbs a draw from the prior (Bhattacharya, Chakraborty and Mallick 2016).
        space, size = self.space, states.shape[1]
        prior = rng.standard_normal((space.design.shape[1], size))
        prior *= np.sqrt(space.prior.variance)[:, None]
        root = self._root[:, None]
        noisy = root * space.design.matvec(prior) + rng.standard_normal((space.rank, size))
        prior += space.shift(states - root * (self._inverse @ noisy))
        return prior

    def predictor_root(self) -> tuple[Design, Array | None]:
        gram = self.space.gram
        return Dense(symmetric_root(gram + gram @ self.form @ gram)), None

    def coefficient_cavity(self, response: Reaction) -> tuple[Array, Array]:
        design = self.space.design
        explained = np.maximum(-design.column_forms(self.form), 0.0)
        kept = np.maximum(1 - self.space.prior.variance * explained, 1e-12)
        return explained / kept, design.rmatvec(response.state) / kept


class CoefficientSpace(Space):
    """Works with p × p matrices, and never forms an n × n one."""

    def __init__(self, design: Design, signs: Array, offset: Array, prior: GaussianPrior) -> None:
        super().__init__(design, signs, offset, prior)
        if prior.variance.ndim == 1:
            self.precision = np.diag(1 / prior.variance)
            self.prior_log_det = float(np.log(prior.variance).sum())
        else:
            factor, self.prior_log_det = inverse_root(prior.variance)
            self.precision = factor.T @ factor

    @property
    def rank(self) -> int:
        return self.design.shape[1]

    def core(self, weights: Array | None) -> Core:
        return CoefficientCore(self, weights)

    def shift(self, state: Array) -> Array:
        return state

    def predictor(self, state: Array) -> Array:
        return self.design.matvec(state)

    def penalty(self, state: Array) -> float:
        return float(state @ self.precision @ state)

    def projections(self, functionals: Design, step: int) -> Iterator[Projection]:
        for rows in spans(functionals.shape[0], step):
            yield Projection(rows, functionals.block(rows, ALL), np.zeros(rows.stop - rows.start))

    def variance(self, functionals: Design, form: Array) -> Array:
        return np.maximum(functionals.row_forms(form), 0.0)

    def covariance(self, functionals: Design, form: Array) -> Array:
        return functionals.matvec(functionals.matvec(form).T)


class CoefficientCore(Core):
    """Factorizes V⁻¹ = S⁻¹ + XᵀWX."""

    space: CoefficientSpace

    def __init__(self, space: CoefficientSpace, weights: Array | None) -> None:
        self.space, self.weights = space, weights
        self._information = space.design.weighted_gram(weights)
        self._factor, log_det = inverse_root(self._information + space.precision)
        self.log_det = log_det + space.prior_log_det

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else _scale_rows(self.weights, values)

    @cached_property
    def form(self) -> Array:
        return self._factor.T @ self._factor

    @cached_property
    def leverage(self) -> Array:
        return self.space.variance(self.space.design, self.form)

    @cached_property
    def retained(self) -> Array:
        return np.maximum(1 - self._weighted(self.leverage), 1e-15)

    def solve(self, r: Array) -> Array:
        return self._factor.T @ (self._factor @ self.space.design.rmatvec(r))

    def respond(self, r: Array) -> Reaction:
        state = self.solve(r)
        predictor = self.space.predictor(state)
        return Reaction(state, predictor, r - self._weighted(predictor))

    def state_covariance(self, variances: Array) -> Array:
        # Whitening first keeps the digits that V·XᵀDX·V would lose to collinear columns.
        inner = self._factor @ self.space.design.weighted_gram(variances) @ self._factor.T
        return self._factor.T @ inner @ self._factor

    def influence(self, projection: Array, rows: Design) -> Array:
        return rows.matvec(self.form @ projection.T).T

    def cubes(self, projection: Array, weights: Array) -> Array:
        work = partial(_weighted_cubes, projection @ self.form)
        return self.space.design.total(ROWS, work, weights, width=len(projection))

    def sweep(self, r: Array, update: Callable[[int, Array, Array], Array]) -> None:
        design = self.space.design
        total = design.rmatvec(r)
        for rows in spans(design.shape[0], CACHED_BLOCK // design.shape[1]):
            x = np.ascontiguousarray(design.block(rows, ALL))
            for i, (row, weighted) in enumerate(zip(x, x @ self.form, strict=True), rows.start):
                new = update(i, r[i], r[i] - weighted @ total)
                total += np.multiply.outer(row, new - r[i])
                r[i] = new

    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        return states + self._factor.T @ rng.standard_normal(states.shape)

    def predictor_root(self) -> tuple[Design, Array | None]:
        return self.space.design, self._factor.T

    def coefficient_cavity(self, response: Reaction) -> tuple[Array, Array]:
        own = np.diag(self.form)
        # 1/Vⱼⱼ − 1/Sⱼⱼ would cancel under a tight prior; diag(V XᵀWX) = 1 − Vⱼⱼ/Sⱼⱼ does not.
        explained = np.einsum("ij,ij->i", self.form, self._information)
        return np.maximum(explained, 0.0) / own, response.state / own
