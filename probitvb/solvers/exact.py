"""Draws from the exact posterior, a unified skew-normal (Durante 2019), by MCMC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import require_count
from ..limits import require_memory
from ..posterior.dense import DenseSpace
from ..posterior.problem import Feature
from ..posterior.sampled import SampledPosterior
from ..progress import track
from .base import Solution, Solver
from .gibbs import Gibbs
from .hamiltonian import Hamiltonian
from .mixing import mixing

_WORST_RHAT, _LEAST_ESS = 1.05, 400
_MONITORED = 100  # coordinates that are checked for mixing, besides the chains' overall radius


@dataclass(frozen=True)
class Exact(Solver):
    """The exact posterior, by whichever of two samplers promises to be quicker.

    Collapsed Gibbs sampling mixes at once when p ≫ n. Hamiltonian Monte Carlo, preconditioned by
    EP, serves tall, imbalanced and separated data.

    Parameters
    ----------
    draws : int
        Draws to keep, over all chains. Memory grows as min(n, p) × draws.
    seed : int or None
        The same seed gives the same fit.
    chains : int, optional
        By default as many as run well side by side, from 4 to 200.
    warmup : int, optional
        Steps that each chain discards: by default 15 for Gibbs and 100 for Hamiltonian chains.
    """

    draws: int = 20_000
    seed: int | None = 0
    chains: int | None = None
    warmup: int | None = None

    name = "exact"
    title = "Exact posterior (MCMC)"
    supports = frozenset({Feature.FRACTIONS})

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 16)
        for name, least in ("seed", 0), ("chains", 1), ("warmup", 0):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if self.chains is not None:
            require_count("draws", self.draws, 4 * self.chains)

    def solve(self, space: DenseSpace) -> Solution:
        require_memory(2.0 * space.rank * self.draws, "Keeping the draws", "Ask for fewer draws.")
        sampler = _choose(space)
        chains = self.chains or max(4, min(sampler.usual_chains, self.draws // 100))
        steps = -(-self.draws // chains)
        usual = sampler.start(chains, np.random.default_rng(self.seed))
        warmup = usual if self.warmup is None else self.warmup
        states = np.empty((space.rank, steps, chains))
        watched: list = []
        for step in track(range(-warmup, steps), "sampling", warmup + steps):
            state, values = sampler.step(warming=step < 0)
            if step >= 0:
                states[:, step] = state
                radius = np.log(np.einsum("ic,ic->c", values, values))
                watched.append(np.vstack([values[:: -(-len(values) // _MONITORED)], radius]))
        rhats, sizes = mixing(np.stack(watched, axis=1))
        rhat, ess = float(rhats.max()), float(min(sizes.min(), self.draws))
        return Solution(
            SampledPosterior(space, states.reshape(space.rank, -1)[:, : self.draws]),
            warmup + steps,
            rhat <= _WORST_RHAT and ess >= _LEAST_ESS,
            diagnostics={
                "sampler": sampler.name,
                "chains": chains,
                "draws": self.draws,
                "rhat": rhat,
                "ess": ess,
            },
            trouble=(
                f"The chains have not mixed well enough: R-hat is {rhat:.3f} (should be at most "
                f"{_WORST_RHAT}) and the effective sample size {ess:,.0f} (should be at least "
                f"{_LEAST_ESS}). Ask for more draws with method=Exact(draws=...), or use a "
                "narrower prior."
            ),
        )


def _choose(space: DenseSpace) -> Gibbs | Hamiltonian:
    if not space.wide or space.likelihood.counts is not None:
        return Hamiltonian(space)
    gibbs = Gibbs(space)
    if gibbs.cost < 10:
        return gibbs
    hamiltonian = Hamiltonian(space)
    return gibbs if gibbs.cost < hamiltonian.cost else hamiltonian
