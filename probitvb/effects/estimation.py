"""From jobs to the values of their estimands at draws of the posterior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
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
    plain_draws,
    selection_of,
)
from .subsampling import Job, Stage, stages
from .wide import Conditioned

_MOST_DRAWS = 10_000  # they leave a bound that has no guide within 0.03 sd
_FEWEST_TALL, _FEWEST_WIDE = 2000, 1000
# Between those, the default is what these budgets allow. Each is a few tenths of a second.
_PRODUCTS = 2 * 10**10  # draws × rows × coefficients × scenes, up to _SHARING of them
_SHARING = 10  # more scenes than this divide the columns among them
_SCENE_DRAWS = 300_000  # draws × scenes
_VALUES = 4 * LARGE_BLOCK  # draws × reported numbers, which are all held at once


class Estimates(NamedTuple):
    values: Array  # (numbers, draws)
    basis: WhiteBasis | None


def _default_size(fit: Fit, jobs: Sequence[Job], numbers: int) -> int:
    design, unknowns = fit.training.rows.design, selection_of(fit.unknowns).shape[0]
    scenes = sum(len(job.scenes(job.estimands)) for job in jobs) * fit.unknowns.cutpoints
    n, p = design.shape
    products = _PRODUCTS // (n * p * min(scenes, _SHARING))
    allowed = min(products, _SCENE_DRAWS // scenes, _VALUES // numbers)
    fewest = _FEWEST_WIDE if design.wide else max(_FEWEST_TALL, DRAWS_FOR_EACH * unknowns)
    return min(max(allowed, fewest), _MOST_DRAWS)


def _conditioning_rows(fit: Fit, jobs: Sequence[Job]) -> Design | None:
    """The training rows and any others of the jobs, if `Conditioned` draws suit this fit."""
    training, problem = fit.training, fit.finished.problem
    design, spec = training.rows.design, training.spec
    plain = fit.unknowns.size == fit.unknowns.p and fit.posterior.inclusion is None
    if not (design.wide and plain and problem.prior.variance.ndim == 1):
        return None
    if design.shape[0] * len(spec.encoder.input_names) > 4 * LARGE_BLOCK:
        return None
    others = [j.population for j in jobs if j.population.fixed or j.population.at != "overall"]
    if not others:
        return design
    inputs = [sample.inputs[0] for population in others for sample in population.samples(1)]
    return spec.design(np.hstack([spec.inputs(training.variables.take(slice(None))), *inputs]))


def _draws(
    fit: Fit, jobs: Sequence[Job], size: int, rng: np.random.Generator
) -> tuple[Iterable[Parameters], WhiteBasis | None, int]:
    """Blocks of draws, their basis if they have one, and how many they are."""
    posterior, unknowns = fit.posterior, fit.unknowns
    if DRAWS_FOR_EACH * selection_of(unknowns).shape[0] <= size:
        draws, basis = matched_draws(posterior, unknowns, size, rng)
        return [draws], basis, size
    if (rows := _conditioning_rows(fit, jobs)) is not None:
        prior, sample = fit.finished.problem.prior, next(jobs[0].population.samples(1))
        draws = Conditioned.draw(posterior, prior, rows, sample, -(-size // 2), rng)
        return [draws], None, draws.size
    return plain_draws(posterior, unknowns, size, rng), None, size


def estimate(fit: Fit, jobs: Sequence[Job], size: int | None, seed: Seed) -> Estimates:
    """The values of all the jobs' estimands, each in its own rows."""
    numbers = sum(len(estimand.rows) for job in jobs for estimand in job.estimands)
    size = _default_size(fit, jobs, numbers) if size is None else size
    require_count("size", size, 100)
    require_memory(
        2.0 * numbers * size, f"{size:,} draws of {numbers:,} numbers", "Use a smaller size."
    )
    settings = {
        s: None for job in jobs for s in job.scenes(job.estimands) if isinstance(s, Setting)
    }
    with collecting(DataWarning) as heard:
        for rewriter in jobs[0].population.scenarios.rewriters:
            rewriter.expect(settings)
        blocks, basis, size = _draws(fit, jobs, size, generator(seed))
        values = _evaluated(jobs, blocks, numbers, size)
    # Each pass over some rows repeats a warning, as of a spline's range, with its own counts.
    give(distinct(heard))
    return Estimates(values, basis)


def _evaluated(jobs: Sequence[Job], blocks: Iterable[Parameters], numbers: int, size: int) -> Array:
    planned: dict[Job, list[Stage]] = {}

    def work() -> Iterator[tuple[Stage, Parameters, slice]]:
        done = 0
        for draws in blocks:
            for job in jobs:
                if job not in planned:
                    planned[job] = stages(job, draws)
                yield from (
                    (stage, draws, slice(done, done + draws.size)) for stage in planned[job]
                )
            done += draws.size

    values = np.empty((numbers, size))
    for stage, draws, span in track(work(), "effects"):
        for estimand, found in zip(stage.estimands, stage.values(draws), strict=True):
            values[estimand.rows, span] = found
    return values
