"""Draws of all that a population's average depends on: β, the cutpoints, and the groups' Σs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..design.base import Combinations, Design
from ..design.unknowns import Unknowns
from ..inference.posterior import Posterior
from ..utils.memory import LARGE_BLOCK, spans
from ..utils.types import Array, Selection

DRAWS_FOR_EACH = 10  # unknown; with so many, the draws' covariance is safe to invert and correct
# The draws' variance in a direction, over the posterior's. Chance keeps it within 0.47 and 1.73
# at DRAWS_FOR_EACH; beyond these limits the direction is one of rounding, and is left alone.
_MATCHED = (0.25, 4.0)
# A skewness, beyond three of its standard errors, at which one tail is half again the other.
_VERY_SKEWED = 0.7
_SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is rounding alone


@dataclass(frozen=True, eq=False)
class Parameters:
    """S joint draws."""

    joint: Array  # (p, S) the coefficients, for linear predictors
    own: Array  # the same with any point masses at zero, for the effect of a few of them
    cuts: Array  # (cutpoints, S), the first being zero
    covariances: Array  # (entries, S) each group term's Σ, row by row

    @property
    def size(self) -> int:
        return self.cuts.shape[1]

    @property
    def distinct(self) -> slice:
        """The draws whose linear predictors the others only repeat."""
        return slice(None)

    @property
    def vector(self) -> Array:
        """What a tangent is linear in."""
        return np.vstack([self.joint, self.cuts, self.covariances])

    def take(self, draws: Selection) -> Parameters:
        return Parameters(*(part[:, draws] for part in vars(self).values()))

    def centre(self) -> Parameters:
        """Their mean, as a single draw."""
        return Parameters(*(part.mean(axis=1, keepdims=True) for part in vars(self).values()))

    def linear(self, design: Design) -> Array:
        """X β, (n, S)."""
        return design.matvec(self.joint)

    def coefficients(self, columns: Array, reach: Callable[[], Array]) -> Array:
        """β at these columns, jointly with `linear` and with all the columns of `reach()`."""
        return self.own[columns]

    def combined(self, columns: Array, weights: Array) -> Array:
        """Σⱼ wⱼ βⱼ over these columns, for weights (m, columns, distinct draws); (m, S)."""
        return np.einsum("mjs,js->ms", weights, self.own[columns])

    def scaled(self, columns: Array, weights: Array) -> Array:
        """w βⱼ for each column, for weights (m, S) that follow from `linear`; (columns, m, S)."""
        return self.own[columns, None] * weights


class WhiteBasis(NamedTuple):
    """Draws as uncorrelated coordinates of unit variance, which are functionals of the unknowns."""

    coordinates: Array  # (r, S)
    weights: Array  # (r, selected) coordinates = weights @ (the selected unknowns − centre)
    centre: Array
    selection: Combinations

    def functionals(self, directions: Array) -> tuple[Combinations, Array]:
        """Some combinations (k, r) of the coordinates, as functionals and offsets."""
        own = directions @ self.weights
        return Combinations(sparse.csr_matrix(own) @ self.selection.matrix), -own @ self.centre


def selection_of(unknowns: Unknowns) -> Combinations:
    """The unknowns that matter here, which is all but the groups' own effects."""
    columns = np.r_[: unknowns.p, unknowns.gaussian : unknowns.size]
    return Combinations.selecting(columns, unknowns.size)


def _laid_out(posterior: Posterior, unknowns: Unknowns, drawn: Array) -> Parameters:
    size, skipped = drawn.shape[1], unknowns.gaussian - unknowns.p

    def part(where: slice) -> Array:
        return drawn[where.start - skipped : where.stop - skipped]

    covariances = [np.empty((0, size))]
    for term, (_, q) in enumerate(unknowns.groups):
        root = part(unknowns.root(term)).reshape(q, q, size)
        covariances.append(np.einsum("iks,jks->ijs", root, root).reshape(q * q, size))
    joint, cuts = drawn[: unknowns.p], np.vstack([np.zeros(size), part(unknowns.cuts)])
    return Parameters(joint, posterior.with_point_masses(joint), cuts, np.vstack(covariances))


def plain_draws(
    posterior: Posterior, unknowns: Unknowns, size: int, rng: np.random.Generator
) -> Iterator[Parameters]:
    """The posterior's own draws, in blocks of bounded memory."""
    selection = selection_of(unknowns)
    for span in spans(size, max(32, 4 * LARGE_BLOCK // selection.shape[0])):
        drawn = posterior.draws_of(selection, span.stop - span.start, rng)
        yield _laid_out(posterior, unknowns, drawn)


def _whitening(white: Array) -> tuple[Array, Array]:
    """Of centred draws that are nearly white: their principal axes, and their sds along them."""
    variances, axes = np.linalg.eigh(white @ white.T / white.shape[1])
    sound = (variances > _MATCHED[0]) & (variances < _MATCHED[1])
    return axes[:, sound], np.sqrt(variances[sound])


def _correction(white: Array, kept: Array) -> Array:
    """What gives draws a mean of 0 and a covariance of I, but leaves the functionals `kept` be."""
    size, held = white.shape[1], np.linalg.qr(kept.T)[0]
    along = held.T @ white
    free = white - held @ along
    known = np.linalg.qr(np.vstack([np.ones(size), along]).T)[0]
    rest = free - (free @ known) @ known.T
    axes, spreads = _whitening(rest)
    return rest - free + ((axes * (1 / spreads - 1)) @ axes.T) @ rest


def matched_draws(
    posterior: Posterior, unknowns: Unknowns, size: int, rng: np.random.Generator
) -> tuple[Parameters, WhiteBasis]:
    """Draws that are given the posterior's exact mean and covariance.

    That removes the Monte Carlo error of all that is linear or quadratic in the unknowns, which is
    nearly all of an effect's mean and sd. O(p²S).

    A very skewed unknown keeps its own draws. Its long tail sets its sd, so stretching it by that
    sd's error would move the sharp edge on its other side, where an effect's bound often lies.
    """
    selection = selection_of(unknowns)
    drawn, target = posterior.draws_of(selection, size, rng), posterior.covariance(selection)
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
    return _laid_out(posterior, unknowns, drawn), basis
