"""Marginals with the skewness that EP's Gaussian leaves out.

To first order, a standardized functional whose covariance with row i is cᵢ has the skewness
Σᵢ κᵢ cᵢ³, where κᵢ comes from that row's tilted distribution (see `remainder`). Its size decides
how the marginal is result:

| skewness | marginal                                                               |
|----------|------------------------------------------------------------------------|
| slight   | normal                                                                 |
| mild     | lognormal, with that third cumulant                                    |
| strong   | profiled (see `profiles`), with frozen sites where EP would cost much  |

A functional's marginal does not depend on the others that are asked for with it, until they are so
many that the work has to be shared.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....design.base import Design
from ....errors import ApproximationWarning
from ....linalg.core import Core, LinearSolve
from ....utils.memory import CACHED_BLOCK, LARGE_BLOCK, spans
from ....utils.notes import warn
from ....utils.progress import track
from ....utils.types import Array
from ...posterior import Batches, normal_batches
from . import profiles
from .coreset import Coreset
from .remainder import Remainder, Skewness
from .shapes import NODES, Profiles, Shaped, of_skewness

# A skewness γ moves a 95% bound by 0.47 γ sds.
SLIGHT = 0.02
STRONG = 0.25  # up to this gross skewness, the third cumulant leaves a bound within 0.06 sd
TOLERATED = 0.25  # in sds: an error of a bound that may exceed this is warned of
# The third cumulant alone can leave a bound off by this share of the gross skewness. Frozen sites
# leave about the unexplained skewness, if that is less.
_LEFT = 0.55

# Limits on the work of one request.
_CORESET_SIZE = 200  # the most coefficients for a coreset, whose cost grows as their cube
_MOST_RERUN_WORK = 3e8  # the sum of `rerun_work` over the functionals
_MOST_FROZEN = 4000  # functionals that are profiled with frozen sites
_MOST_PRODUCTS = 3e10  # multiplications in which to find one request's skewness, without a coreset
_ALIKE = 0.98  # past the budget, functionals with this correlation share a shape
_UNSEEN = 0.02  # where data explain less of a prior variance, the skewness is a few times 0.02^1.5
_REMEMBERED = 20_000  # profiles


class ProfilePlan(NamedTuple):
    """How each of some strongly skewed functionals is to be profiled."""

    swept: Array  # positions of the functionals for which EP is run again
    source: Array  # for each functional, which of those gives it a shape; −1 for none
    frozen: Array  # positions of those that keep the present sites
    doubt: Array  # how far a 95% bound may still be off, in sds


class Corrected(NamedTuple):
    """Profiled marginals, and how far a 95% bound of each may still be off, in sds."""

    profiles: Profiles
    doubt: Array


class Skew:
    """The corrections at a fixed point of EP, for any core and likelihood.

    With `with_coreset=False` it asks nothing of the core but `with_rows` and `variance`.
    """

    def __init__(self, core: Core, solved: LinearSolve, with_coreset: bool = True) -> None:
        self.core, self._solved = core, solved
        self._with_coreset = with_coreset and core.space.design.shape[1] <= _CORESET_SIZE
        self._known: dict[tuple[bool, float], tuple[Array, float, float]] = {}

    @cached_property
    def coreset(self) -> Coreset | None:
        """A small stand-in for the model; None if the unknowns are too many."""
        if not self._with_coreset:
            return None
        return Coreset(self.core, Remainder.of(self.core, self._solved))

    @cached_property
    def remainder(self) -> Remainder:
        """What EP leaves out of each row: of the coreset's rows, if there is one."""
        return self.coreset.remainder if self.coreset else Remainder.of(self.core, self._solved)

    @property
    def most_skewness(self) -> float:
        """A bound on the skewness of any functional; a log-concave density has at most 2."""
        return self.coreset.most_skewness if self.coreset else 2.0

    def _along(self, functionals: Design) -> Iterator[Array]:
        """The standardized functionals' covariances with the rows of `remainder`, in blocks."""
        block = CACHED_BLOCK if self.coreset else LARGE_BLOCK
        for span in spans(functionals.shape[0], min(block // len(self.remainder), 4096)):
            part = functionals.take(span)
            if self.coreset:
                yield self.coreset.directions(part) @ self.coreset.rows.T
            else:
                sds = np.sqrt(np.maximum(self.core.variance(part), 1e-300))
                yield self.core.with_rows(part) / sds[:, None]

    def skewness(self, functionals: Design) -> Skewness:
        """The first-order skewness of each functional."""
        parts = [self.remainder.skewness(along) for along in self._along(functionals)]
        return Skewness(*np.hstack([np.empty((3, 0)), *parts]))

    def error_of_fractions(self, functionals: Design) -> Array:
        """How far counts below 1 leave each one's 95% bounds off, in sds and to first order."""
        precision, pull = self.remainder.missed_by_fractions()
        if not precision.any():
            return np.zeros(functionals.shape[0])
        parts = (
            abs(along @ pull) + abs(along**2 @ precision) for along in self._along(functionals)
        )
        errors = np.concatenate(list(parts))
        if self.coreset and not self.core.space.wide:  # a profile's sweeps take the exact terms
            errors[self.skewness(functionals).gross > STRONG] = 0.0
        return errors

    def nearest_rows(self, functionals: Design) -> Array:
        """For each functional, the row of `remainder` that is most correlated with it."""
        sds = np.sqrt(np.maximum(self.remainder.variance, 1e-300))
        parts = [np.abs(along / sds).argmax(axis=1) for along in self._along(functionals)]
        return np.concatenate([np.empty(0, dtype=np.intp), *parts])

    def corrected(self, functionals: Design, skewness: Skewness) -> Corrected:
        """The densities of functionals of strong skewness, on the scale of EP's Gaussian."""
        probe = np.sin(np.arange(1.0, len(self.remainder) + 1) ** 2)
        keys = np.concatenate([along @ probe for along in self._along(functionals)]).round(9)
        keys, first, back = np.unique(keys, return_index=True, return_inverse=True)
        functionals, skewness = functionals.take(first), skewness.take(first)
        net, (swept, source, frozen, doubt) = skewness.net, self._plan(functionals, skewness)
        result = Profiles(of_skewness(net), np.zeros(len(net)), np.ones(len(net)))
        for chosen, sweeps in (swept, True), (frozen, False):
            names = [(sweeps, key) for key in keys[chosen]]
            for j, profile in zip(chosen, self._profiled(functionals, chosen, names), strict=True):
                result.shapes[j], result.mean[j], result.sd[j] = profile
        sharing = np.flatnonzero(source >= 0)
        for part in result:
            part[sharing] = part[source[sharing]]
        result.shapes[sharing] += of_skewness(net[sharing] - net[source[sharing]])
        return Corrected(Profiles(*(part[back] for part in result)), doubt[back])

    def doubt(self, functionals: Design, skewness: Skewness) -> Array:
        """How far strong skew may leave each one's 95% bounds off, in sds. It profiles none."""
        doubt = np.zeros(functionals.shape[0])
        if len(strong := np.flatnonzero(skewness.gross > STRONG)):
            doubt[strong] = self._plan(functionals.take(strong), skewness.take(strong)).doubt
        return doubt

    def _plan(self, functionals: Design, skewness: Skewness) -> ProfilePlan:
        swept, source = self._to_sweep(functionals, skewness.unexplained)
        frozen = np.flatnonzero(source < 0)
        frozen = frozen[np.argsort(-skewness.gross[frozen], kind="stable")[:_MOST_FROZEN]]
        doubt = np.where(source < 0, _LEFT * skewness.gross, 0.0)
        doubt[frozen] = np.minimum(doubt, skewness.unexplained)[frozen]
        return ProfilePlan(swept, source, frozen, doubt)

    def _to_sweep(self, functionals: Design, unexplained: Array) -> tuple[Array, Array]:
        """The functionals for which to run EP again, and which of them serves each; −1 for none."""
        source = np.full(len(unexplained), -1)
        if self.coreset is None:
            return source[:0], source
        affordable = int(_MOST_RERUN_WORK / profiles.rerun_work(self.coreset))
        cheap = len(self.coreset.root) <= profiles.FEW_COEFFICIENTS
        wanted = np.flatnonzero((unexplained > TOLERATED / 2) | cheap)
        if len(wanted) <= affordable:
            source[wanted] = wanted
            return wanted, source
        directions = self.coreset.directions(functionals.take(wanted))
        nearest, chosen = np.full(len(wanted), -1.0), []
        for _ in range(affordable):
            # Next is the one that is served worst, by its nearest profile or by frozen sites.
            j = int(np.argmax(np.minimum(1 - nearest, 1 - _ALIKE) * (unexplained[wanted] + SLIGHT)))
            correlations = directions @ directions[j]
            source[wanted[correlations > np.maximum(nearest, _ALIKE)]] = wanted[j]
            nearest = np.maximum(nearest, correlations)
            chosen.append(wanted[j])
            if nearest.min() > 1 - (1 - _ALIKE) / 20:
                break
        return np.array(chosen, dtype=np.intp), source

    def _profiled(
        self, functionals: Design, chosen: Array, names: list[tuple[bool, float]]
    ) -> list[tuple[Array, float, float]]:
        """The shape, mean and sd of each chosen functional. A name says if it is to be swept."""
        known = self._known
        if len(known) > _REMEMBERED:
            known = self._known = {}
        new = [j for j, name in enumerate(names) if name not in known]
        coreset = self.coreset if names and names[0][0] else None
        step = min(LARGE_BLOCK // len(self.remainder), CACHED_BLOCK // (8 * profiles.FROZEN_ROWS))
        if coreset:
            step = CACHED_BLOCK // (8 * len(coreset.rows) + 2 * coreset.root.size)
        step = max(step, 1)
        for span in track(spans(len(new), step), "skewed marginals", -(-len(new) // step)):
            part = functionals.take(chosen[new[span]])
            if coreset:
                result = profiles.with_sweeps(coreset, coreset.directions(part))
            else:
                result = profiles.with_frozen_sites(
                    self.remainder, np.vstack(list(self._along(part)))
                )
            # The last digits depend on the rest of the batch, and so on what was asked before.
            result = Profiles(*(part.round(8) for part in result))
            known.update(zip((names[j] for j in new[span]), zip(*result, strict=True), strict=True))
        return [known[name] for name in names]

    def _suspects(self, functionals: Design, variances: Array, damping: Array) -> Array:
        """The functionals whose skewness may not be slight, as far as they can be afforded."""
        suspect, space = damping * self.most_skewness >= SLIGHT, self.core.space
        if space.wide:
            suspect &= variances < (1 - _UNSEEN) * functionals.row_norms(space.prior.variance)
        positions = np.flatnonzero(suspect)
        most = int(_MOST_PRODUCTS / len(self.remainder) / space.rank)
        if self.coreset or len(positions) <= most:
            return positions
        # A likelihood term bends only over a wide range, so the least certain are the most skewed.
        return np.sort(positions[np.argsort(-variances[positions], kind="stable")[:most]])

    def marginals(
        self, functionals: Design, means: Array, variances: Array, noise: float = 0.0
    ) -> Batches:
        """Each functional's corrected shape, at this mean and variance, plus N(0, noise)."""
        damping = (variances / np.maximum(variances + noise, 1e-300)) ** 1.5  # of its skewness
        suspects = self._suspects(functionals, variances, damping)
        if len(suspects) < len(means):
            functionals = functionals.take(suspects)
        skewness = self.skewness(functionals)
        net, strong = skewness.net * damping[suspects], skewness.gross * damping[suspects] > STRONG
        mild = ~strong & (np.abs(net) >= SLIGHT)
        normal = np.ones(len(means), dtype=bool)
        normal[suspects[mild | strong]] = False
        yield from normal_batches(np.flatnonzero(normal), means, variances + noise)
        step = CACHED_BLOCK // len(NODES)
        positions, net = suspects[mild], net[mild]
        for span in spans(len(positions), step):
            k = positions[span]
            yield k, Shaped(means[k], np.sqrt(variances[k] + noise), of_skewness(net[span]))
        if not strong.any():
            return
        positions = suspects[strong]
        profiled, doubt = self.corrected(
            functionals.take(np.flatnonzero(strong)), skewness.take(strong)
        )
        if doubtful := np.count_nonzero(doubt * damping[positions] > TOLERATED):
            warn(
                "strong-skewness",
                too_skewed(f"{doubtful:,} of these quantities"),
                ApproximationWarning,
            )
        for span in spans(len(positions), step):
            k = positions[span]
            batch = Shaped(means[k], np.sqrt(variances[k]), profiled.shapes[span])
            yield k, batch.plus_noise(noise) if noise else batch


def too_skewed(what: str) -> str:
    """The warning that a bound of `what` may be off."""
    return (
        "The posterior is strongly skewed, as it is under separation or with very few events in a "
        "group, and the model is too large for EP to correct that in full. A 95% bound of "
        f'{what} may be off by over {TOLERATED} standard deviations. Use method="exact", a '
        "narrower prior, or fewer sparse levels."
    )
