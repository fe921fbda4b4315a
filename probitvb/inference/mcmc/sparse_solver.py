"""Running the chains for a spike-and-slab prior until they have mixed, and judging them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...utils.memory import CACHED_BLOCK, require_memory
from ...utils.progress import track
from ...utils.types import Array
from ..problem import Problem
from ..solver import Diagnostics, Solution
from .convergence import LEAST_ESS, WORST_RHAT, mixing, rank_diagnostics
from .sparse_chains import SparseChains, compressed
from .sparse_posterior import SampledModels

_MOST_CHAINS = 40  # enough to share out the interpreter's cost, yet each long enough for R-hat
_WARMUP, _STAGES = 70, (1 / 7, 3 / 7, 1.0)  # steps; and after which shares the moves are fitted
# Chains are thinned until so many draws are worth an independent one. With 20,000 draws, an
# inclusion probability then has a standard error of 0.012 at most.
_DRAWS_FOR_ONE, _MOST_THINNED = 12, 8
_MONITORED = 100  # coefficients, the likeliest ones
_SETTLED = 0.02  # an inclusion probability this near 0 or 1 changes too seldom for an R-hat


def _mixing(draws: sparse.csr_matrix, log_likelihood: Array) -> Diagnostics:
    """The worst R-hat and ESS of the coefficients and the likelihood, and of the inclusions."""
    inclusion = np.diff(draws.indptr) / draws.shape[1]

    def leading(scores: Array) -> Array:
        columns = np.argsort(-scores, kind="stable")[:_MONITORED]
        return draws[columns[scores[columns] > _SETTLED]].toarray().reshape(-1, *shape)

    shape = log_likelihood.shape
    rhat, bulk, tail = rank_diagnostics(np.concatenate([leading(inclusion), log_likelihood[None]]))
    indicators = leading(np.minimum(inclusion, 1 - inclusion)) != 0
    inclusion_rhat = inclusion_ess = np.empty(0)
    if len(indicators):
        inclusion_rhat, inclusion_ess = mixing(1.0 * indicators)
    return {
        "rhat": float(rhat.max()),
        "ess": float(min(bulk.min(), tail.min())),
        "ess_bulk": float(bulk.min()),
        "ess_tail": float(tail.min()),
        "inclusion_rhat": float(np.max(inclusion_rhat, initial=1.0)),
        "inclusion_ess": float(np.min(inclusion_ess, initial=draws.shape[1])),
    }


def sample_spike_slab(
    problem: Problem, draws: int, seed: int | None, chains: int | None, warmup: int | None
) -> Solution:
    """The posterior under `problem.slab`, by MCMC. The arguments are those of `Exact`."""
    assert problem.slab is not None
    in_cache = 2 * CACHED_BLOCK // problem.design.shape[0]
    chains = chains or max(4, min(_MOST_CHAINS, draws // 250, in_cache))
    warmup, length = _WARMUP if warmup is None else warmup, -(-draws // chains)
    require_memory(
        6.0 * draws * problem.slab.rates.sum(),
        "Keeping the draws",
        'Ask for fewer draws, or use method="ep".',
    )
    sampler = SparseChains(problem, chains, np.random.default_rng(seed))
    for steps in np.diff(np.round(warmup * np.array(_STAGES)).astype(int), prepend=0):
        if steps:
            sampler.warm(steps)

    kept: list[tuple[sparse.csr_matrix, Array]] = []
    thinning = 1
    while True:
        for _ in track(range(length - len(kept)), "sampling", length - len(kept)):
            for _ in range(thinning):
                sampler.step()
            kept.append((compressed(sampler.coefficients), sampler.log_likelihood.copy()))
        coefficients, log_likelihood = zip(*kept, strict=True)
        matrix = sparse.vstack(coefficients, "csr").T.tocsr()
        mixed = _mixing(matrix, np.array(log_likelihood))
        rhat = max(mixed["rhat"], mixed["inclusion_rhat"])
        ess = min(mixed["ess"], mixed["inclusion_ess"])
        converged = rhat <= WORST_RHAT and ess >= LEAST_ESS
        if (converged and ess * _DRAWS_FOR_ONE >= draws) or thinning == _MOST_THINNED:
            break
        kept, thinning = kept[len(kept) % 2 + 1 :: 2], 2 * thinning
    return Solution(
        SampledModels(matrix, chains),
        warmup + length * thinning,
        converged,
        diagnostics={"sampler": "Gibbs over models", "chains": chains, "draws": draws, **mixed},
        trouble=(
            f"The chains have not mixed well enough: R-hat is {rhat:.3f} (should be at most "
            f"{WORST_RHAT}) and the effective sample size {ess:,.0f} (should be at least "
            f"{LEAST_ESS}), so inclusion probabilities may be off by more than 0.05. Ask for more "
            "draws with method=Exact(draws=...), or use a smaller slab scale."
        ),
    )
