"""Keeping the chains' draws in bounded memory, with the quantities that show if they have mixed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...design.unknowns import Unknowns
from ...utils.memory import require_memory
from ...utils.types import Array

_MONITORED = 40  # of each kind of quantity. They mix alike, and ranking all would outlast sampling
_EFFECTS_KEPT = 2**23  # numbers, in single precision: 34 MB
_FEWEST_KEPT = 1000  # draws of the group effects, which give their sds to 2%


class Draw(NamedTuple):
    """One draw of each chain. Every array has a column for each chain."""

    coordinates: Array  # of the population coefficients: see `coordinates`
    effects: Array  # the group effects
    hyper: Array  # the unknowns from `Unknowns.gaussian` on: cutpoints and covariance roots
    scales: Array  # the learnt scales τ

    @classmethod
    def of_coefficients(cls, coordinates: Array) -> Draw:
        """A draw of a model that has no other unknowns."""
        return cls(coordinates, coordinates[:0], coordinates[:0], coordinates[:0])


class Record(NamedTuple):
    """The kept draws, as (unknowns, steps × chains): every chain's first, and so on."""

    chains: int
    coordinates: Array
    hyper: Array
    effects: Array  # of every `stride`-th step alone
    effects_mean: Array  # over all steps
    stride: int = 1


class Recorder:
    """Collects a known number of steps of the chains. Its arrays are (unknowns, steps, chains)."""

    def __init__(self, first: Draw, unknowns: Unknowns, steps: int) -> None:
        """`first` shows the shapes of a draw; it is not recorded."""
        (effects, chains), dense = first.effects.shape, (first.coordinates, first.hyper)
        draws = steps * chains
        stride = max(1, min(-(-effects * draws // _EFFECTS_KEPT), draws // _FEWEST_KEPT))
        numbers = 2.0 * sum(map(len, dense)) * draws + effects * draws / stride
        require_memory(numbers, "Keeping the draws", 'Ask for fewer draws, or use method="ep".')
        self._unknowns, self._stride, self._monitored = unknowns, stride, np.empty(0)
        self._coordinates, self._hyper, self.scales = (
            np.empty((len(part), steps, chains)) for part in (*dense, first.scales)
        )
        self._effects = np.empty((effects, -(-steps // stride), chains), dtype=np.float32)
        self._effects_total = np.zeros(effects)

    def add(self, step: int, draw: Draw, position: Array) -> None:
        """Record a draw. `position` is the same draw in the sampler's own coordinates."""
        self._coordinates[:, step], self._hyper[:, step] = draw.coordinates, draw.hyper
        self.scales[:, step] = draw.scales
        self._effects_total += draw.effects.sum(axis=1)
        if step % self._stride == 0:
            self._effects[:, step // self._stride] = draw.effects
        # In many dimensions the distance from the centre mixes more slowly than any coordinate.
        radius = np.einsum("ic,ic->c", position, position)
        monitored = np.vstack([_spaced(draw.effects), radius])
        if step == 0:
            self._monitored = np.empty((len(monitored), *self._hyper.shape[1:]))
        self._monitored[:, step] = monitored

    def record(self) -> Record:
        unknowns, (_, steps, chains) = self._unknowns, self._coordinates.shape
        mean = self._effects_total / (steps * chains)
        for term, (_, q) in enumerate(unknowns.groups):  # the level with no data has its prior's
            end = unknowns.effects(term).stop - unknowns.p
            mean[end - q : end] = 0
        coordinates, hyper, effects = (
            part.reshape(len(part), part.shape[1] * chains)
            for part in (self._coordinates, self._hyper, self._effects)
        )
        return Record(chains, coordinates, hyper, effects, mean, self._stride)

    def monitored(self) -> Array:
        """The quantities to check for mixing, as (quantities, steps, chains)."""
        varying = self._hyper[self._hyper.any(axis=(1, 2))]  # a root's upper triangle is zero
        return np.concatenate([_spaced(self._coordinates), varying, self.scales, self._monitored])


def _spaced(values: Array) -> Array:
    """At most `_MONITORED` evenly spaced rows, from the first."""
    return values[:: max(1, -(-len(values) // _MONITORED))]
