"""EP's Gaussian for a model with hyperparameters, as a chain of conditional distributions.

The unknowns y are 1, the cutpoints less their mean, the coefficients of fixed prior variance, and
then each factor's effects, from the smallest factor to the largest. The coefficients that share a
learnt scale count as one more factor. Each *layer* of y is placed given those before it, with those
after it integrated out. All of this only preconditions the sampler.

Suppose that the data gave each level's q effects b the Gaussian likelihood exp(gᵀb − bᵀHb/2), as
EP's sites do. With b = R v for the covariance root R, and I + RᵀHR = LLᵀ,

    v = L⁻ᵀ (L⁻¹Rᵀg + e)

would then have its posterior for standard normal e, whatever R is. So the chains move e, which is
nearly independent of R under the true likelihood too. This is the centred parameterization where a
level has much data, the non-centred one where it has little, and whatever lies between
(Papaspiliopoulos, Roberts and Sköld 2007).

Vectors are (q, levels, chains) and matrices (q, q, levels, chains), with axes of one to broadcast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...design.base import ALL
from ...linalg.core import GaussianPrior
from ...linalg.factorizations import as_dense, compact, inverse_root
from ...utils.memory import require_memory
from ...utils.types import Array
from ..ep.sites import Sweep
from ..likelihoods import Ordered
from ..variance_components import VarianceComponents
from .coordinates import Coordinates


class Factor(NamedTuple):
    """All terms of one grouping factor, or the coordinates of one learnt scale.

    Its effects run through the levels q times.
    """

    design: sparse.csr_matrix  # (n, q × levels)
    entries: Array  # (q, q): its root's places in `VarianceComponents.natural`; −1 for a zero
    positions: Array  # (q, levels + 1) among the unknowns; for a scale, among the coordinates
    basis: Array | None = None  # for a scale: from the effects to those coordinates

    @property
    def shape(self) -> tuple[int, int]:
        """q, and the number of levels."""
        return len(self.entries), self.design.shape[1] // len(self.entries)

    def root(self, natural: Array) -> Array:
        """R for each column of `natural`, as (q, q, 1, chains)."""
        return np.where(self.entries[:, :, None] < 0, 0.0, natural[self.entries])[:, :, None]


def group_factors(family: VarianceComponents) -> list[Factor]:
    """One `Factor` for each grouping, whose root is block diagonal if it has several terms."""
    factors, unknowns = [], family.unknowns
    for members in family.factors.values():
        _, levels, codes, _ = family.groups[members[0]]
        inputs = np.hstack([family.groups[k].inputs for k in members])
        (n, q), start = inputs.shape, 0
        columns = (codes[:, None] + levels * np.arange(q)).ravel()
        design = sparse.csr_matrix((inputs.ravel(), columns, q * np.arange(n + 1)), (n, q * levels))
        entries = np.full((q, q), -1)
        for k in members:
            size = unknowns.groups[k][1]
            block = slice(start, start := start + size)
            entries[block, block] = np.r_[unknowns.root(k)].reshape(size, size) - unknowns.gaussian
        factors.append(Factor(design, entries, np.hstack([family.positions(k) for k in members]).T))
    return factors


def scale_factors(coordinates: Coordinates, sweep: Sweep, naturals: int) -> list[Factor]:
    """One `Factor` for each learnt scale; the scales are the last of so many `naturals`.

    Its levels are the eigenvectors of the sites' information. They are then independent given τ, a
    priori and in the data, as the levels of a grouping are.
    """
    weights, factors = sweep.space.likelihood.weighted(sweep.sites.precision), []
    for entry, mask in enumerate(coordinates.learnt, naturals - len(coordinates.learnt)):
        positions, sds = np.flatnonzero(mask), np.sqrt(coordinates.prior.variance[mask])
        x = coordinates.design.block(ALL, positions) * sds
        axes = np.linalg.eigh((x.T * weights) @ x)[1]
        design = sparse.csr_matrix(x @ axes)
        factors.append(Factor(design, np.array([[entry]]), positions, sds[:, None] * axes))
    return factors


class Layer(NamedTuple):
    """Linear maps that give the coefficients themselves, or a factor's g and e."""

    span: slice  # in y
    pull: Array | sparse.csr_matrix  # from all that comes before it in y
    mix: Array | None  # from its whitened coordinates; None for the identity
    information: Array  # a factor's H, (q, q, levels, 1)


def _gaussian_sites(sweep: Sweep) -> tuple[Array, Array, Array]:
    """Each row's site as exp(−W t²/2 + N t), for t = its linear predictor − shares · cutpoints.

    A row between two cutpoints follows each by that edge's share of its curvature.
    """
    space, likelihood = sweep.space, sweep.space.likelihood
    precision, natural = map(likelihood.weighted, sweep.sites)
    natural, n = natural + precision * space.base, len(precision)
    if not isinstance(likelihood, Ordered):
        return precision, natural, np.zeros((n, 1))
    cuts, categories = likelihood.cuts, likelihood.categories
    below, above = np.maximum(categories - 1, 0), np.minimum(categories, len(cuts) - 1)
    mean, spread = sweep.cavity_mean, sweep.spread
    tilted, by_lower = likelihood.moments(mean, spread), likelihood.bound_slopes(mean, spread)[0]
    lower = -by_lower * (tilted.mean * spread - cuts[below]) / np.maximum(tilted.shrink, 1e-300)
    shares, lower = np.zeros((n, len(cuts))), np.clip(lower, 0.0, 1.0)
    shares[np.arange(n), below] = lower
    shares[np.arange(n), above] += 1 - lower
    return precision, natural - precision * (shares @ cuts), shares


def _level_blocks(matrix: Array | sparse.csr_matrix, q: int) -> Array:
    """Each level's diagonal q × q block, as (q, q, levels, 1)."""
    index = np.arange(matrix.shape[0]).reshape(q, -1)
    rows, columns = np.broadcast_arrays(index[:, None], index[None])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(*rows.shape, 1)


def _block_diagonal(blocks: Array) -> sparse.csr_matrix:
    """The sparse matrix that has these `_level_blocks` and nothing else."""
    return sparse.bmat([[sparse.diags(entry[:, 0]) for entry in row] for row in blocks], "csr")


def _whitener(information: Array, root: Array) -> Array:
    """U with UᵀU = (H + (RRᵀ)⁻¹)⁻¹, for each level."""
    inverse = _inverse_cholesky(product(transposed(root), product(information, root)))
    return product(inverse, transposed(root))


def conditional_layers(
    x: Array,
    offset: Array,
    prior: GaussianPrior,
    factors: list[Factor],
    natural: Array,
    sweep: Sweep,
) -> list[Layer]:
    """The coefficients' layer, and each factor's, at the roots in `natural`.

    O(m³) for the m unknowns besides the largest factor's.
    """
    weights, pulls, shares = _gaussian_sites(sweep)
    parts = [np.column_stack([offset, -shares]), x, *(factor.design for factor in factors)]
    ends = np.cumsum([part.shape[1] for part in parts])
    spans = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
    roots, layers = [factor.root(natural) for factor in factors], []
    outer = sparse.hstack([*map(sparse.csr_matrix, parts[: -1 if factors else None])], "csr")
    m = outer.shape[1]
    require_memory(4.0 * m * m, f"Sampling {m:,} coefficients and effects", 'Use method="ep".')
    # Minus the sites' slopes are `weighted` times y.
    constant = sparse.csr_matrix((pulls, (np.arange(len(x)), np.zeros(len(x), int))), outer.shape)
    weighted = sparse.diags(weights) @ outer - constant
    precision = as_dense(compact(outer).T @ compact(weighted))
    inverse = prior.inverse()[0]
    precision[spans[0], spans[0]] += inverse
    precision[spans[0], 0] -= inverse @ prior.mean

    if factors:
        z = factors[-1].design  # the largest factor's levels are independent given the rest
        pull = -sparse.csr_matrix(compact(z).T @ compact(weighted))
        information = compact(z).T @ compact(sparse.diags(weights) @ z)
        information = _level_blocks(information, len(roots[-1]))
        layers.append(Layer(spans[-1], compact(pull), None, information))
        whitened = compact(_block_diagonal(_whitener(information, roots[-1])) @ pull)
        precision -= as_dense(whitened.T @ whitened)

    for k in reversed(range(max(len(factors), 1))):
        span, before = spans[k], slice(spans[k].start)
        block, information = precision[span, span], np.empty(0)
        if k:
            root, (q, levels) = roots[k - 1], factors[k - 1].shape
            information, inverse = _level_blocks(block, q), np.linalg.inv(root[:, :, 0, 0])
            block = block + np.kron(inverse.T @ inverse, np.eye(levels))
        factor = inverse_root(block)[0]
        whitened = factor @ precision[span, before]
        precision[before, before] -= whitened.T @ whitened
        pull, mix = -factor.T @ whitened, factor.T
        if k:  # from the effects' mean and deviation to the g and e that give them at this root
            whitener = _whitener(information, root)[..., 0].transpose(2, 0, 1)
            undo = _block_diagonal(np.linalg.inv(whitener).transpose(1, 2, 0)[..., None])
            pull, mix = undo @ (undo.T @ pull), undo.T @ mix
        layers.append(Layer(span, pull, mix, information))
    return layers[::-1]


def times(matrix: Array, vector: Array) -> Array:
    """Each level's matrix times its vector."""
    total = matrix[:, 0] * vector[0]
    for k in range(1, len(vector)):
        total += matrix[:, k] * vector[k]
    return total


def product(left: Array, right: Array) -> Array:
    """Each level's product of two matrices."""
    return times(left[:, :, None], right)


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def _inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹, for LLᵀ = I + the matrix. It is built a row at a time, all levels together."""
    inverse = np.zeros_like(matrix)
    inverse[0, 0] = 1 / np.sqrt(1 + matrix[0, 0])
    for k in range(1, len(matrix)):
        row = times(inverse[:k, :k], matrix[k, :k])
        inverse[k, k] = 1 / np.sqrt(1 + np.maximum(matrix[k, k] - (row * row).sum(axis=0), 0.0))
        inverse[k, :k] = -inverse[k, k] * times(transposed(inverse[:k, :k]), row)
    return inverse


class PlacedEffects:
    """The effects b = R L⁻ᵀ(L⁻¹Rᵀg + e) of one factor, at O(q³) for each level and chain."""

    def __init__(self, information: Array, root: Array, g: Array, e: Array) -> None:
        self._root, self._g = root, g
        self._informed = product(information, root)
        self._inverse = _inverse_cholesky(product(transposed(root), self._informed))
        self._centre = times(self._inverse, times(transposed(root), g))
        self._deviate = self._centre + e
        self._v = times(transposed(self._inverse), self._deviate)
        self.effects = times(root, self._v)

    def log_density(self) -> Array:
        """The log of v's prior density times the Jacobian |∂v/∂e|, for each chain."""
        pivots = np.einsum("aa...->a...", self._inverse)
        return (np.log(pivots) - self._v * self._v / 2).sum(axis=(0, 1))

    def pull_back(self, by_effects: Array) -> tuple[Array, Array, Array]:
        """The gradients in R, g and e of `log_density` plus a function of the effects."""
        inverse, root, q = self._inverse, self._root, len(by_effects)
        by_e = times(inverse, times(transposed(root), by_effects) - self._v)
        by_pull = times(transposed(inverse), by_e)
        # The change is −⟨L⁻¹dL, this⟩, and L⁻¹dL is the lower half of L⁻¹ d(RᵀHR) L⁻ᵀ.
        inner = self._deviate[:, None] * by_e + by_e[:, None] * self._centre
        for k in range(q):
            inner[k, k] += 1
            inner[:k, k] = inner[k, :k]
        by_precision = product(transposed(inverse), product(inner, inverse))
        by_root = by_effects[:, None] * self._v + self._g[:, None] * by_pull
        by_root -= product(self._informed, by_precision)
        return by_root.sum(axis=2), times(root, by_pull), by_e
