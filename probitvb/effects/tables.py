"""A table of averages, held as their joint draws, and the summaries that are made of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..errors import DataWarning
from ..inference.posterior import Posterior
from ..utils.notes import Note, collecting
from ..utils.phrases import listing
from ..utils.types import Array
from .estimation import Estimates, Request
from .quantities import Quantities, summarized

_LARGEST_LOG = 300.0  # of a ratio, so that its square is finite
# The sd of a log ratio. One event on each side gives 1.8, and none on one side 5 or more.
_VAGUE = 2.5
# An average over new groups differs much from that over the fitted ones if the two are further
# apart than the latter's sd, and than this share of their size.
_MUCH = 0.05
_PROBE = {"size": 100, "precision": 10.0}  # gives an estimate to 0.2 sd, which is enough to tell


class Scale(NamedTuple):
    """How a kind of number is held and summarized."""

    limits: tuple[float, float] = (-np.inf, np.inf)
    median: bool = False  # whether its tails can be too long for a mean to be its estimate
    logged: bool = False  # whether its draws are held as logarithms


RATIO = Scale(median=True, logged=True)


class Recipe(NamedTuple):
    """How a table was made, so that it can be made again for another request."""

    make: Callable[[Request], Averaged]
    request: Request

    def remake(self, **changes: object) -> Averaged:
        """Make the table with some fields of its request changed, and give no warning twice."""
        with collecting(DataWarning):
            return self.make(replace(self.request, **changes))  # type: ignore[arg-type]

    def fitted_group_estimates(self, estimates: Array) -> Array | None:
        """Return the estimates with all the fitted group effects, if they differ much from these.

        None too unless these are averages over new levels of every factor.
        """
        population = self.request.population
        groups = population.groups
        if (
            groups.levels
            or groups.zero
            or not 0 < len(groups.terms) == len(population.source.codes)
        ):
            return None
        population = population.keeping(range(len(groups.terms)))
        others, sds = self.remake(population=population, **_PROBE).table(np.empty(0)).T
        with np.errstate(invalid="ignore"):  # a dose can be infinite
            much = np.abs(others - estimates) > np.maximum(sds, _MUCH * np.abs(others))
        return self.remake(population=population).table(np.empty(0))[:, 0] if much.any() else None


@dataclass(frozen=True, eq=False)
class Averaged:
    """A table's worth of averages, comparisons, contrasts or doses."""

    index: pd.Index
    estimates: Estimates
    posterior: Posterior
    scale: Scale
    recipe: Recipe
    notes: Sequence[Note] = ()
    categories: int = 0  # how many labels the index's last level has, if it is the outcome's

    @property
    def draws(self) -> Array:
        """The numbers at each draw, (numbers, draws)."""
        values = self.estimates.values
        return _exp(values) if self.scale.logged else values

    @cached_property
    def quantities(self) -> Quantities:
        """The posteriors of the numbers as they are held. Those with an infinite draw get 0."""
        values, basis, _ = self.estimates
        if self.scale.median:
            values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0.0)
        return summarized(values, self.posterior, basis)

    def table(self, q: Array) -> Array:
        """Return the estimates, their sds, and their quantiles at `q`, as columns."""
        values, scale = self.estimates.values, self.scale
        if not scale.median and not len(q):
            return np.column_stack([values.mean(axis=1), values.std(axis=1)])
        if not scale.median:
            bounds = np.clip(self.quantities.quantiles(q), *scale.limits)
            return np.column_stack([self.quantities.mean, self.quantities.sd, bounds])
        return median_table(values, self.quantities, scale, q)


def median_table(values: Array, quantities: Quantities, scale: Scale, q: Array) -> Array:
    """Return the medians, sds and quantiles at `q` of numbers whose tails may be long."""
    q, finite = np.r_[0.5, q], np.isfinite(values).all(axis=1)
    quantiles, sds = quantities.quantiles(q), np.full(len(values), np.nan)
    quantiles[~finite] = _unbounded_quantiles(
        values[~finite], ndtr(quantities.normal_scores(q)[~finite])
    )
    quantiles = np.clip(_exp(quantiles) if scale.logged else quantiles, *scale.limits)
    sds[finite] = _steady_sds(_exp(values[finite]) if scale.logged else values[finite])
    return np.column_stack([quantiles[:, 0], sds, quantiles[:, 1:]])


def _exp(logs: Array) -> Array:
    return np.exp(np.where(np.isfinite(logs), np.minimum(logs, _LARGEST_LOG), logs))


def _steady_sds(draws: Array) -> Array:
    """Return each row's sd, or NaN where its few largest draws make it."""
    sds, (low, high) = draws.std(axis=1), np.quantile(draws, [0.01, 0.99], axis=1)
    return np.where(sds > high - low + 1e-12, np.nan, sds)


def _unbounded_quantiles(draws: Array, q: Array) -> Array:
    """Return each row's quantiles at its q. Draws may be infinite, and NaN widens the bounds."""
    positions = np.minimum(q * draws.shape[1], draws.shape[1] - 1).astype(np.intp)
    low, high = (
        np.take_along_axis(np.sort(np.where(np.isnan(draws), end, draws)), positions, axis=1)
        for end in (-np.inf, np.inf)
    )
    middle = np.where(np.isfinite(low) | (low == high), low, np.nan)
    return np.where(np.isclose(q, 0.5), middle, np.where(q < 0.5, low, high))


def are_vague(logs: Array) -> Array:
    """Whether the data hardly bound each of these ratios, from draws of their logarithms."""
    with np.errstate(invalid="ignore"):
        return logs.std(axis=1) > _VAGUE


def vague_ratio_note(which: str) -> str:
    return (
        f"The data hardly bound the ratio for {which}: one of its probabilities may be almost 0 or "
        "1. If a level has only one outcome, the prior sets the ratio. Report the difference, or "
        "only the ratio's bound that is nearer to 1."
    )


def vague_ratio_notes(index: pd.Index, logs: Array) -> list[Note]:
    """Return the warning that is due if the data hardly bound some ratios of probabilities."""
    vague = index[are_vague(logs)].tolist()
    return [Note("vague-ratio", vague_ratio_note(listing(vague, 3)), DataWarning)] if vague else []
