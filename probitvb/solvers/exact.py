"""Draws from the exact posterior, a unified skew-normal (Durante 2019), by MCMC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..arguments import require_count
from ..design.unknowns import Unknowns
from ..limits import require_memory
from ..posterior.base import Posterior
from ..posterior.coefficient_space import CoefficientCore, CoefficientSpace
from ..posterior.coordinates import Coordinates, coordinates_of
from ..posterior.dense import DenseSpace
from ..posterior.drawn import DrawnPosterior, Record
from ..posterior.likelihood import Likelihood
from ..posterior.problem import Feature
from ..posterior.sampled import SampledPosterior
from ..progress import track
from .base import Solution, Solver
from .distinct import distinct_rows
from .gibbs import Gibbs
from .hamiltonian import Hamiltonian, Whitened
from .mixing import mixing
from .sweeps import iterate

_WORST_RHAT, _LEAST_ESS = 1.05, 400
_MONITORED = 100  # of each kind of quantity that is checked for mixing
_QUICK_GIBBS = 10  # a cost below which Hamiltonian chains are not worth setting up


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
        sampler, coordinates = _choose(space)
        chains, steps, warmup = self._start(sampler)
        kept, watched = (
            np.empty((coordinates.size if coordinates else space.rank, steps, chains)),
            [],
        )
        for step in track(range(-warmup, steps), "sampling", warmup + steps):
            if step < 0:
                sampler.warm()
                continue
            kept[:, step], working = sampler.step()
            radius = np.log(np.einsum("ic,ic->c", working, working))
            watched.append(np.vstack([_some(working), radius]))
        draws, monitored = kept.reshape(len(kept), -1), [np.stack(watched, axis=1)]
        if coordinates is None:
            posterior: Posterior = SampledPosterior(space, draws, chains)
        else:
            monitored.append(_some(kept))
            record = Record(chains, draws, draws[:0], draws[:0], np.empty(0))
            posterior = DrawnPosterior(space, Unknowns(space.design.shape[1]), coordinates, record)
        return self._judged(posterior, sampler.name, warmup, np.concatenate(monitored))

    def _start(self, sampler: Gibbs | Hamiltonian) -> tuple[int, int, int]:
        """Set the chains going. Returns their number, and each one's kept and discarded steps."""
        chains = self.chains or max(4, min(sampler.usual_chains, self.draws // 100))
        sampler.start(chains, np.random.default_rng(self.seed))
        warmup = sampler.warmup if self.warmup is None else self.warmup
        return chains, -(-self.draws // chains), warmup

    def _judged(self, posterior: Posterior, name: str, warmup: int, monitored: Array) -> Solution:
        rhats, sizes = mixing(monitored)
        rhat, ess = float(rhats.max()), float(min(sizes.min(), self.draws))
        return Solution(
            posterior,
            warmup + monitored.shape[1],
            rhat <= _WORST_RHAT and ess >= _LEAST_ESS,
            diagnostics={
                "sampler": name,
                "chains": monitored.shape[2],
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


def _some(values: Array) -> Array:
    return values[:: max(1, -(-len(values) // _MONITORED))]


def _hamiltonian(coordinates: Coordinates, likelihood: Likelihood) -> Hamiltonian:
    design, likelihood, offset = distinct_rows(coordinates, likelihood)
    space = CoefficientSpace(design.resident(), likelihood, offset, coordinates.prior)
    sweep = iterate(space, tol=1e-2, max_iter=100).sweep
    assert isinstance(sweep.core, CoefficientCore)
    return Hamiltonian(Whitened(sweep.core, sweep.reaction.state))


def _choose(space: DenseSpace) -> tuple[Gibbs, None] | tuple[Hamiltonian, Coordinates]:
    """The sampler that promises to be quicker, and the coordinates of a Hamiltonian one."""
    gibbs = Gibbs(space) if space.wide and space.likelihood.counts is None else None
    if gibbs and gibbs.cost < _QUICK_GIBBS:
        return gibbs, None
    coordinates = coordinates_of(space)
    hamiltonian = _hamiltonian(coordinates, space.likelihood)
    return (gibbs, None) if gibbs and gibbs.cost < hamiltonian.cost else (hamiltonian, coordinates)
