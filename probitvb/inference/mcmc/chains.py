"""Keeping the chains' draws in bounded memory, and checking that they have mixed."""

from __future__ import annotations

import numpy as np

from ...design.unknowns import Unknowns
from ...utils.memory import require_memory
from ...utils.types import Array
from .posterior import Record

_MONITORED = 100  # of each kind of quantity that is checked for mixing
_EFFECTS_KEPT = 2**23  # numbers, in single precision: 34 MB
_FEWEST_KEPT = 1000  # draws of the group effects, which give their sds to 2%


def _some(values: Array) -> Array:
    return values[:: max(1, -(-len(values) // _MONITORED))]


class Recorder:
    """Takes draws of the unknowns, with `size` numbers in place of the coefficients."""

    def __init__(self, size: int, unknowns: Unknowns, steps: int, chains: int) -> None:
        effects, hyper = unknowns.gaussian - unknowns.p, unknowns.size - unknowns.gaussian
        draws = steps * chains
        stride = max(1, min(-(-effects * draws // _EFFECTS_KEPT), draws // _FEWEST_KEPT))
        numbers = 2.0 * (size + hyper) * draws + effects * draws / stride
        require_memory(numbers, "Keeping the draws", 'Ask for fewer draws, or use method="ep".')
        self._unknowns, self._stride, self._watched = unknowns, stride, np.empty(0)
        self._coordinates, self._hyper = (np.empty((k, steps, chains)) for k in (size, hyper))
        self._effects = np.empty((effects, -(-steps // stride), chains), dtype=np.float32)
        self._total = np.zeros(effects)

    def add(self, step: int, values: Array, working: Array) -> None:
        """One draw of each chain, and the sampler's own coordinates of it."""
        size, steps, chains = self._coordinates.shape
        end = size + len(self._total)
        effects = values[size:end]
        self._coordinates[:, step], self._hyper[:, step] = values[:size], values[end:]
        self._total += effects.sum(axis=1)
        if step % self._stride == 0:
            self._effects[:, step // self._stride] = effects
        radius = np.log(np.einsum("ic,ic->c", working, working))
        watched = np.vstack([_some(working), _some(effects), radius])
        if step == 0:
            self._watched = np.empty((len(watched), steps, chains))
        self._watched[:, step] = watched

    def record(self) -> Record:
        unknowns, (_, steps, chains) = self._unknowns, self._coordinates.shape
        mean = self._total / (steps * chains)
        for term, (_, q) in enumerate(unknowns.groups):  # the level with no data has its prior's
            end = unknowns.effects(term).stop - unknowns.p
            mean[end - q : end] = 0
        coordinates, hyper, effects = (
            part.reshape(len(part), part.shape[1] * chains)
            for part in (self._coordinates, self._hyper, self._effects)
        )
        return Record(chains, coordinates, hyper, effects, mean, self._stride)

    def monitored(self, with_kept: bool) -> Array:
        """The quantities to check for mixing, as (some, steps, chains)."""
        if not with_kept:
            return self._watched
        varying = self._hyper[self._hyper.any(axis=(1, 2))]  # a root's upper triangle is zero
        return np.concatenate([self._watched, _some(self._coordinates), varying])


def mixing(draws: Array) -> tuple[Array, Array]:
    """R-hat and ESS of each quantity, from draws of shape (quantities, steps, chains).

    Autocorrelations are summed in pairs until a pair turns negative, so a chain
    that mixes well costs only a few passes.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]], axis=2)
    count = half * split.shape[2]
    means = split.mean(axis=1)
    split -= means[:, None]

    def covariance(lag: int) -> Array:
        flat, shift = split.reshape(len(split), -1), lag * split.shape[2]
        return np.einsum("qi,qi->q", flat[:, : count - shift], flat[:, shift:]) / count

    within = np.maximum(covariance(0) * half / (half - 1), 1e-300)
    pooled = within * (half - 1) / half + means.var(axis=1, ddof=1)
    time, last = np.full(len(split), -1.0), np.full(len(split), 2.0)
    active = np.arange(len(split))
    for lag in range(0, half - 1, 2):
        both = covariance(lag) + covariance(lag + 1)
        pair = np.minimum(2 - (2 * within[active] - both) / pooled[active], last[active])
        time[active] += 2 * np.maximum(pair, 0.0)
        last[active] = pair
        if not np.all(pair > 0):
            active, split = active[pair > 0], split[pair > 0]
        if not len(active):
            break
    return np.sqrt(pooled / within), count / np.maximum(time, 1.0)
