"""Joint draws from the sampler, for a posterior whose skew EP has in its marginals alone."""

from __future__ import annotations

from collections.abc import Callable

from ....errors import ApproximationWarning
from ....utils.notes import warn
from ...mcmc.solver import Exact
from ...posterior import Posterior
from ...solver import Solution
from .marginals import TOLERATED

CHAIN_DRAWS = 10_000


def sampled(run: Callable[[Exact], Solution]) -> Posterior:
    """`run` applies the sampler to the model."""
    solution = run(Exact(draws=CHAIN_DRAWS))
    if not solution.converged:
        warn(
            "rough-draws",
            "This posterior is so far from normal that EP's joint draws of it are rough, and so is "
            'what rests on them, such as the intervals of effects. Use method="exact", or a '
            "narrower prior.",
            ApproximationWarning,
        )
    return solution.posterior


def warn_if_skewed(skewness: float) -> None:
    """For a model that is too large for the sampler."""
    if skewness > 2 * TOLERATED:
        warn(
            "rough-draws",
            "This posterior is skewed, and the model is too large for EP to put that into its "
            "joint draws. What rests on them, such as the intervals of effects, may be off by "
            f'over {TOLERATED} standard deviations. Use method="exact" for those.',
            ApproximationWarning,
        )
