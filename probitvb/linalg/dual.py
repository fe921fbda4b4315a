"""The Gaussian core in the space of the rows, for a wide model.

With K = X S Xᵀ, Woodbury's identity gives the posterior covariance as

    V = S − S Xᵀ (K + W⁻¹)⁻¹ X S,

which needs only an n × n factorization. A state is the vector α with δ = S Xᵀα. K costs O(n²p)
once, and each core O(n³). The stable form is that of Rasmussen and Williams (2006, section 3.4).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..design.base import Combinations, Design
from ..inference.likelihoods import along_rows
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.progress import track
from ..utils.types import Array
from .core import LinearSolve
from .dense import DenseCore, DenseSpace, Projection
from .factorizations import ill_conditioned, inverse_root

_TINY = 1e-60  # stands in for a weight of zero, so that r/√w is finite
_NEGLIGIBLE = 1e-8  # an error in a posterior variance, as a share of the prior's


def _scale_rows(scale: Array, values: Array) -> Array:
    return along_rows(scale, values) * values


class ObservationSpace(DenseSpace):
    """A space that works with the n × n matrix K, and never forms a p × p one."""

    wide = True

    @cached_property
    def gram(self) -> Array:
        """K = X S Xᵀ, the prior covariance of the linear predictors."""
        return self.design.gram(self.prior.variance)

    def with_gram(self, gram: Array) -> ObservationSpace:
        """Give this new space its K, if the caller has it without a pass over the columns."""
        self.gram = gram
        return self

    @property
    def rank(self) -> int:
        return self.design.shape[0]

    def core(self, weights: Array | None) -> ObservationCore:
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
            tolerances = _NEGLIGIBLE / np.maximum(s, _TINY)
            singles = np.maximum(s + s * s * self.design.column_forms(form, tolerances), 0.0)
            result = functionals.row_norms(singles)
            rest = np.flatnonzero(np.diff(functionals.matrix.indptr) > 1)
            functionals = functionals.take(rest)
        step = max(1, LARGE_BLOCK // (4 * self.rank))
        for part in track(self.projections(functionals, step), "variances", -(-len(rest) // step)):
            result[rest[part.rows]] = part.variance(form)
        return result

    def covariance(self, functionals: Design, form: Array) -> Array:
        if functionals is self.design:
            projection, result = self.gram, self.gram.copy()
        else:
            projection = functionals.cross(self.design, self.prior.variance)
            result = functionals.gram(self.prior.variance)
        for rows in spans(len(result), LARGE_BLOCK // max(len(result), 1)):
            result[rows] += projection[rows] @ form @ projection.T
        return result


class ObservationCore(DenseCore):
    """The factorization of B = I + √W K √W. Then (K + W⁻¹)⁻¹ = √W B⁻¹ √W, even as W vanishes."""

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
    def _form(self) -> Array:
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

    def respond(self, r: Array) -> LinearSolve:
        state = self.solve(r)
        return LinearSolve(state, self.space.predictor(state), state)

    @cached_property
    def _solver(self) -> Array:
        """The matrix of `solve`, √W B⁻¹/√W."""
        if self.weights is None:
            return self._inverse
        return self._root[:, None] * self._inverse / self._root

    def state_covariance(self, variances: Array) -> Array:
        scaled = self._solver * np.sqrt(variances)
        return scaled @ scaled.T

    def influence(self, projection: Array, rows: Design) -> Array:
        return projection @ self._solver

    def times(self, values: Array) -> Array:
        space = self.space
        spread = _scale_rows(space.prior.variance, values)
        return spread + space.shift(self._form @ space.design.matvec(spread))

    def with_rows(self, functionals: Design) -> Array:
        space = self.space
        projection = next(space.projections(functionals, functionals.shape[0])).matrix
        return projection + projection @ self._form @ space.gram

    def sweep(self, r: Array, update: Callable[[int, Array, Array], Array]) -> None:
        # One matrix product serves a run of rows; only the run's own part is redone for each.
        pulls = self._inverse if self.weights is None else self._solver.T
        for span in spans(len(r), 24):
            run, inside = r[span], pulls[span, span]
            outside = pulls[span] @ r - inside @ run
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

    def evidence_slopes(self, solved: LinearSolve, grams: list[Array]) -> Array:
        """Return ∂ log Z/∂θ for K = Σ θ_g K_g: ½ (αᵀK_gα − tr R K_g), with R = (K + W⁻¹)⁻¹."""
        alpha = solved.state
        return np.array([alpha @ gram @ alpha + np.vdot(self._form, gram) for gram in grams]) / 2

    def information(self, grams: list[Array]) -> Array:
        """Fisher's information on those θ: ½ tr(R K_g R K_h)."""
        parts = [self._form @ gram for gram in grams]
        return np.array([[np.einsum("ij,ji->", a, b) for a in parts] for b in parts]) / 2

    def coefficient_cavity(self, solved: LinearSolve) -> tuple[Array, Array]:
        design = self.space.design
        explained = np.maximum(-design.column_forms(self._form), 0.0)
        kept = np.maximum(1 - self.space.prior.variance * explained, 1e-12)
        return explained / kept, design.rmatvec(solved.state) / kept
