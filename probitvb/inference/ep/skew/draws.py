"""The policy for joint draws of a posterior that EP's Gaussian only approximates.

Effects and averages are computed from joint draws, so the draws must have the skewness that the
marginals have. This module has the thresholds and the tools. Each EP posterior applies them in its
`draws`, to the largest skewness γ of a coefficient or of a row's linear predictor:

| γ                    | the draws                                                     |
|----------------------|---------------------------------------------------------------|
| up to `AS_GAUSSIAN`  | are those of the Gaussian                                     |
| up to `FIRST_ORDER`  | gain a quadratic term, which gives them γ to first order      |
| beyond               | are a sample of the exact posterior, or else come with a warning |
"""

from __future__ import annotations

from collections.abc import Callable

from ....errors import ApproximationWarning
from ....utils.memory import CACHED_BLOCK, spans
from ....utils.notes import warn
from ....utils.types import Array
from ...mcmc.solver import Exact
from ...posterior import Posterior
from ...solver import Solution
from .marginals import STRONG, TOLERATED

AS_GAUSSIAN = 0.1  # a skewness that moves a 95% bound by less than 0.05 sd
FIRST_ORDER = STRONG
CHAIN_DRAWS = 10_000
# The most `sampling_work` for draws that a user has asked for. The chains can then take a minute.
MOST_WORK = 1e6


def add_skewness(u: Array, rows: Array, third: Array) -> Array:
    """Standard normal draws u, (p, draws), with the third cumulants Σᵢ thirdᵢ aᵢ ⊗ aᵢ ⊗ aᵢ put in.

    The aᵢ are the `rows`. The map is u + Σᵢ thirdᵢ aᵢ ((aᵢᵀu)² − |aᵢ|²)/6, which keeps the mean.
    """
    pulls, variances = rows.T * (third / 6), (rows * rows).sum(axis=1, keepdims=True)
    result = u.copy()
    for span in spans(u.shape[1], CACHED_BLOCK // max(len(rows), 1)):
        result[:, span] += pulls @ ((rows @ u[:, span]) ** 2 - variances)
    return result


def sampling_work(n: int, p: int, predictor_sd: float = 1.0) -> float:
    """The multiplications in one draw of n rows and p coefficients, up to a constant.

    A row's likelihood term costs about as much as ten coefficients do. The steps of a Hamiltonian
    path grow with the sd of a linear predictor, and below 1,000 rows overhead sets the cost.
    """
    return max(n * max(min(n, p), 10), 10_000) * max(predictor_sd, 1.0)


def exact_sample(run: Callable[[Exact], Solution]) -> Posterior:
    """The posterior from Markov chains. `run` applies the sampler to the model."""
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
    """Say that the draws lack this skewness, in a model that is too large for the sampler."""
    if skewness / 2 > TOLERATED:  # about how many sds it moves a 95% bound by
        warn(
            "rough-draws",
            "This posterior is skewed, and the model is too large for EP to put that into its "
            "joint draws. What rests on them, such as the intervals of effects, may be off by "
            f'over {TOLERATED} standard deviations. Use method="exact" for those.',
            ApproximationWarning,
        )
