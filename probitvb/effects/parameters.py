"""Joint draws of all that an average depends on: β, the cutpoints, and the groups' Σs and effects.

Where the draws far outnumber the unknowns, they are moved to have the posterior's exact mean and
covariance. This is moment matching, a standard way to reduce Monte Carlo error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..design.base import Combinations, Design
from ..design.unknowns import Unknowns
from ..results.fit import Fit
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array, Selection
from .groups import GroupChoice

DRAWS_FOR_EACH = 10  # draws for each unknown, at which their covariance is safe to invert
# The draws' variance in a direction, over the posterior's. Chance keeps it within 0.47 and 1.73
# at DRAWS_FOR_EACH; beyond these limits the direction is one of rounding, and is left alone.
_MATCHED = (0.25, 4.0)
# A skewness, beyond three of its standard errors, at which one tail is half again the other.
_VERY_SKEWED = 0.7
_SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is rounding alone


@dataclass(frozen=True, eq=False)
class Parameters:
    """S joint draws of the unknowns, in the parts that averages use."""

    joint: Array  # (p, S) the coefficients, for linear predictors
    marginal: Array  # the same with any point masses at zero, for the effect of a few of them
    cuts: Array  # (cutpoints, S), the first being zero
    covariances: Array  # (entries, S) each group term's Σ, row by row
    effects: Array  # (kept effects, S), as `GroupChoice` lays them out

    @property
    def size(self) -> int:
        return self.cuts.shape[1]

    @property
    def distinct(self) -> slice:
        """The draws whose linear predictors the others only repeat."""
        return slice(None)

    @cached_property
    def vector(self) -> Array:
        """All the parts in one array, which is what a tangent is linear in."""
        return np.vstack([self.joint, self.cuts, self.covariances, self.effects])

    def _map(self, function: Callable[[Array], Array]) -> Parameters:
        return Parameters(*(function(getattr(self, part.name)) for part in fields(self)))

    def take(self, draws: Selection) -> Parameters:
        return self._map(lambda part: part[:, draws])

    @cached_property
    def centre(self) -> Parameters:
        """Their mean, as a single draw."""
        return self._map(lambda part: part.mean(axis=1, keepdims=True))

    def linear(self, design: Design) -> Array:
        """Return X β, (n, S)."""
        return design.matvec(self.joint)

    def coefficients(self, columns: Array, reach: Callable[[], Array]) -> Array:
        """Return β at these columns, jointly with `linear` and with the columns of `reach()`."""
        return self.marginal[columns]

    def combined(self, columns: Array, weights: Array) -> Array:
        """Return Σⱼ wⱼ βⱼ over these columns, for weights (m, columns, distinct draws); (m, S)."""
        return np.einsum("mjs,js->ms", weights, self.marginal[columns])

    def scaled(self, columns: Array, weights: Array) -> Array:
        """Return w βⱼ as (columns, m, S), for weights (m, S) that follow from `linear`."""
        return self.marginal[columns, None] * weights


class WhiteBasis(NamedTuple):
    """Draws as uncorrelated coordinates of unit variance, which are functionals of the unknowns."""

    coordinates: Array  # (r, S)
    weights: Array  # (r, selected) coordinates = weights @ (the selected unknowns − centre)
    centre: Array
    selection: Combinations

    def functionals(self, directions: Array) -> tuple[Combinations, Array]:
        """Express some combinations (k, r) of the coordinates as functionals and offsets."""
        weights = directions @ self.weights
        matrix = sparse.csr_matrix(weights) @ self.selection.matrix
        return Combinations(matrix), -weights @ self.centre


def needed_unknowns(unknowns: Unknowns, groups: GroupChoice) -> Combinations:
    """Select the coefficients, the hyperparameters, and then the group effects that are kept."""
    columns = [np.r_[: unknowns.p, unknowns.gaussian : unknowns.size]]
    for k in groups.levels:
        columns.append(unknowns.effects(k).start + np.arange(math.prod(unknowns.groups[k])))
    return Combinations.selecting(np.concatenate(columns), unknowns.size)


def _split(fit: Fit, groups: GroupChoice, drawn: Array, rng: np.random.Generator) -> Parameters:
    """Split draws of the `needed_unknowns` into parts, and draw the effects of unseen levels."""
    unknowns, size = fit.unknowns, drawn.shape[1]
    skipped = unknowns.gaussian - unknowns.p

    def hyperparameters(where: slice) -> Array:
        return drawn[where.start - skipped : where.stop - skipped]

    covariances, effects = [np.empty((0, size))], [np.empty((0, size))]
    first = unknowns.size - skipped
    for k, (levels, q) in enumerate(unknowns.groups):
        root = hyperparameters(unknowns.root(k)).reshape(q, q, size)
        covariances.append(np.einsum("iks,jks->ijs", root, root).reshape(q * q, size))
        if k in groups.levels:
            normals = rng.standard_normal((groups.levels[k] - levels, q, size))
            unseen = np.einsum("jks,lks->ljs", root, normals).reshape(-1, size)
            effects += [drawn[first : first + levels * q], unseen]
            first += levels * q
    joint, cuts = drawn[: unknowns.p], np.vstack([np.zeros(size), hyperparameters(unknowns.cuts)])
    marginal = fit.posterior.with_point_masses(joint)
    return Parameters(joint, marginal, cuts, np.vstack(covariances), np.vstack(effects))


def plain_draws(
    fit: Fit, groups: GroupChoice, size: int, rng: np.random.Generator
) -> Iterator[Parameters]:
    """Yield the posterior's own draws, in blocks of bounded memory."""
    selection = needed_unknowns(fit.unknowns, groups)
    for span in spans(size, max(32, 4 * LARGE_BLOCK // max(selection.shape[0], groups.size))):
        drawn = fit.posterior.draws_of(selection, span.stop - span.start, rng)
        yield _split(fit, groups, drawn, rng)


def _whitening(white: Array) -> tuple[Array, Array]:
    """Return the principal axes of centred, nearly white draws, and their sds along them."""
    variances, axes = np.linalg.eigh(white @ white.T / white.shape[1])
    sound = (variances > _MATCHED[0]) & (variances < _MATCHED[1])
    return axes[:, sound], np.sqrt(variances[sound])


def _correction(white: Array, kept: Array) -> Array:
    """Return the shift that gives draws the mean 0 and covariance I, except along `kept`."""
    size, held = white.shape[1], np.linalg.qr(kept.T)[0]
    along = held.T @ white
    free = white - held @ along
    known = np.linalg.qr(np.vstack([np.ones(size), along]).T)[0]
    rest = free - (free @ known) @ known.T
    axes, spreads = _whitening(rest)
    return rest - free + ((axes * (1 / spreads - 1)) @ axes.T) @ rest


def matched_draws(
    fit: Fit, groups: GroupChoice, size: int, rng: np.random.Generator
) -> tuple[Parameters, WhiteBasis | None]:
    """Return draws that have the posterior's exact mean and covariance.

    That removes the Monte Carlo error of all that is linear or quadratic in the unknowns, which is
    nearly all of an effect's mean and sd. O(p²S).

    A very skewed unknown keeps its own draws. Its long tail sets its sd, so stretching it by that
    sd's error would move the sharp edge on its other side, where an effect's bound often lies.
    """
    posterior, selection = fit.posterior, needed_unknowns(fit.unknowns, groups)
    drawn = posterior.draws_of(selection, size, rng)
    if posterior.inclusion is not None and not drawn.all():  # exact zeros must stay so
        return _split(fit, groups, drawn, rng), None
    target = posterior.covariance(selection)
    # Whitened by the target first, so that the correction is small in every direction.
    sd = np.sqrt(np.maximum(np.diag(target), 0.0))
    inverse = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(target * np.outer(inverse, inverse))
    vectors, roots = vectors[:, values > _SINGULAR], np.sqrt(values[values > _SINGULAR])
    whiten, colour = (vectors / roots).T * inverse, sd[:, None] * vectors * roots
    z = (drawn - drawn.mean(axis=1, keepdims=True)) * inverse[:, None]
    skewed = np.abs(np.mean(z * z * z, axis=1)) > _VERY_SKEWED + 3 * np.sqrt(6 / size)
    white = whiten @ (drawn - selection.matvec(posterior.mean)[:, None])
    correction = _correction(white, colour[skewed])
    drawn, white = drawn + colour @ correction, white + correction
    white -= white.mean(axis=1, keepdims=True)
    axes, spreads = _whitening(white)
    turn = (axes / spreads).T
    basis = WhiteBasis(turn @ white, turn @ whiten, drawn.mean(axis=1), selection)
    return _split(fit, groups, drawn, rng), basis
