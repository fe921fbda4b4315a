"""The one mechanism behind every average: choose the draws, plan the rows, and evaluate."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..design.base import Design
from ..errors import DataWarning
from ..results.fit import Fit
from ..utils.arguments import generator, require_count
from ..utils.memory import LARGE_BLOCK, require_memory
from ..utils.notes import collecting, distinct, give
from ..utils.progress import track
from ..utils.types import Array, Seed
from .counterfactuals import Setting
from .parameters import (
    DRAWS_FOR_EACH,
    Parameters,
    WhiteBasis,
    matched_draws,
    needed_unknowns,
    plain_draws,
)
from .populations import Population
from .subsampling import TRIAL_DRAWS, Job, Stage, can_subsample, counterfactual_positions, stages
from .wide import Conditioned

_MOST_DRAWS = 10_000  # they leave a bound that has no guide within 0.03 sd
_FEWEST_TALL, _FEWEST_WIDE = 2000, 1000
# Between those, the default is what these budgets allow. Each is under a second.
_PRODUCTS = 2 * 10**10  # draws × rows × coefficients × counterfactuals, up to _SHARING of them
_SHARING = 10  # more counterfactuals than this divide the columns among them
_DRAWING = 7  # the products that it takes to draw all of a wide model's coefficients and use them
_AVERAGES = 300_000  # draws × counterfactuals × cutpoints
_PROBITS = 4 * 10**7  # the same × the rows that each needs
_VALUES = 4 * LARGE_BLOCK  # draws × reported numbers, which are all held at once
_MOST_MATCHED = 300  # kept group effects; matching their moments costs the square of their number
_MOST_CONDITIONED = 2000  # new rows of a wide model; conditioning on them costs their cube


@dataclass(frozen=True)
class Request:
    """The rows and the draws that a table is asked for. The same request gives the same draws."""

    population: Population
    size: int | None = None  # of the draws; None for the default
    seed: int = 0
    precision: float = 1.0  # the error that subsampling may leave, relative to the usual


def make_request(population: Population, size: int | None, seed: Seed) -> Request:
    """Check the user's `size=` and `seed=`, and turn any seed into one that can be used again."""
    if size is not None:
        require_count("size", size, 100)
    rng = generator(seed)
    whole = int(seed) if isinstance(seed, numbers.Integral) else int(rng.integers(2**63))
    return Request(population, size, whole)


class Estimates(NamedTuple):
    """The reported numbers at each draw."""

    values: Array  # (numbers, draws)
    basis: WhiteBasis | None
    subsampled: bool  # whether any of them rests on a subsample of the rows


def _integrates_scales(fit: Fit) -> bool:
    """Whether learnt scales are integrated over, so that β given η is a mixture of Gaussians."""
    return fit.finished.problem.scales is not None and fit.solver.integrates_scales


def _default_size(fit: Fit, planned: Sequence[Stage], population: Population, numbers: int) -> int:
    """Return as many draws as the budgets allow, within the fewest and the most."""
    unknowns, groups = fit.unknowns, population.groups
    averages = sum(len(counterfactual_positions(stage.estimands)) for stage in planned)
    passes = min(averages * unknowns.cutpoints, _SHARING)
    if population.wide and _integrates_scales(fit):
        passes = max(passes, _DRAWING)
    products = population.source.size * unknowns.p * passes
    probits = sum(stage.cost for stage in planned) * unknowns.cutpoints + groups.size
    allowed = min(
        _PRODUCTS // products,
        _PROBITS // probits,
        _AVERAGES // (averages * unknowns.cutpoints),
        _VALUES // numbers,
    )
    drawn = unknowns.size - unknowns.gaussian + unknowns.p
    drawn += groups.size * (groups.size <= _MOST_MATCHED)
    fewest = _FEWEST_WIDE if population.wide else max(_FEWEST_TALL, DRAWS_FOR_EACH * drawn)
    return min(max(allowed, fewest), _MOST_DRAWS)


def _conditioning_rows(fit: Fit, jobs: Sequence[Job]) -> Design | None:
    """Return the training rows and any others of the jobs, if `Conditioned` draws suit this fit."""
    training, problem, spec = fit.training, fit.finished.problem, fit.training.spec
    plain = fit.unknowns.size == fit.unknowns.p and fit.posterior.inclusion is None
    plain &= not _integrates_scales(fit)
    if not (problem.wide and plain and training.has_rows) or training.remote:
        return None
    design = training.rows.design
    others = [
        population
        for population in (job.population for job in jobs)
        if population.fixed or population.at != "overall" or population.source.used is not None
    ]
    new = sum(len(population) for population in others if population.source.used is not None)
    if new > _MOST_CONDITIONED:
        return None
    if (design.shape[0] + new) * len(spec.encoder.input_names) > 4 * LARGE_BLOCK:
        return None
    if not others:
        return design
    inputs = [part for rows in others for part in rows.map(lambda sample: sample.inputs[0], 1)]
    return spec.design(np.hstack([spec.inputs(training.variables.take(slice(None))), *inputs]))


def _draws(
    fit: Fit, jobs: Sequence[Job], size: int, rng: np.random.Generator
) -> tuple[Iterable[Parameters], WhiteBasis | None, int]:
    """Return blocks of draws, their basis if they have one, and how many they are."""
    groups = jobs[0].population.groups
    least = DRAWS_FOR_EACH * needed_unknowns(fit.unknowns, groups).shape[0]
    if fit.posterior.rule is not None:  # the basis gives each quantity its own degrees of freedom
        size = max(size, least)
    if size >= least and groups.size <= _MOST_MATCHED:
        draws, basis = matched_draws(fit, groups, size, rng)
        return [draws], basis, size
    if (rows := _conditioning_rows(fit, jobs)) is not None:
        prior, sample = fit.finished.problem.prior, next(jobs[0].population.map(lambda s: s, 1))
        draws = Conditioned.draw(fit.posterior, prior, rows, sample, -(-size // 2), rng)
        return [draws], None, draws.size
    return plain_draws(fit, groups, size, rng), None, size


def _plan(fit: Fit, jobs: Sequence[Job], request: Request) -> list[Stage]:
    """Choose the rows for every estimand, by trying them on a few draws of their own."""
    planned, trial = [], None
    for job in jobs:
        if not can_subsample(job.population):
            planned.append(Stage(job, job.estimands, job.population))
            continue
        if trial is None:
            rng = np.random.default_rng([request.seed, 1])
            trial = next(plain_draws(fit, job.population.groups, TRIAL_DRAWS, rng))
        planned += stages(job, trial, request.precision)
    return planned


def estimate(fit: Fit, jobs: Sequence[Job], request: Request) -> Estimates:
    """Evaluate all the jobs' estimands at the same joint draws."""
    estimands = [estimand for job in jobs for estimand in job.estimands]
    count, needed = sum(len(e.rows) for e in estimands), counterfactual_positions(estimands)
    with collecting(DataWarning) as notes:
        for rewriter in request.population.scenarios.rewriters:
            rewriter.expect(item for item in needed if isinstance(item, Setting))
        planned = _plan(fit, jobs, request)
        size = request.size or _default_size(fit, planned, request.population, count)
        what = f"{size:,} draws of {count:,} numbers"
        require_memory(2.0 * count * size, what, "Use a smaller size.")
        blocks, basis, size = _draws(fit, jobs, size, generator(request.seed))
        values, done = np.empty((count, size)), 0
        for draws in blocks:
            for stage in track(planned, "effects", len(planned)):
                for estimand, part in zip(stage.estimands, stage.values(draws), strict=True):
                    values[estimand.rows, done : done + draws.size] = part
            done += draws.size
    # Each pass over some rows repeats a warning, as of a spline's range, with its own counts.
    give(distinct(notes))
    return Estimates(values, basis, any(stage.control is not None for stage in planned))
