"""Draws from the exact posterior, by MCMC."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...design.base import ALL
from ...design.unknowns import Unknowns
from ...linalg.dense import DenseSpace
from ...linalg.primal import CoefficientCore, CoefficientSpace
from ...utils.arguments import require_count
from ...utils.progress import track
from ...utils.types import Array
from ..ep.hyperparameters.mode import find_peak
from ..ep.sites import iterate
from ..likelihoods import Binary, Likelihood
from ..posterior import Posterior
from ..problem import Feature, Problem
from ..solver import Solution, Solver
from .chains import Recorder, mixing
from .coordinates import Coordinates, coordinates_of, population_of
from .distinct import distinct_rows
from .gibbs import Gibbs
from .hamiltonian import Hamiltonian, Whitened
from .joint import Joint, Retuned
from .posterior import DrawnPosterior
from .sampled import SampledPosterior

_WORST_RHAT, _LEAST_ESS = 1.05, 400
_QUICK_GIBBS = 10  # a cost below which Hamiltonian chains are not worth setting up


@dataclass(frozen=True)
class Exact(Solver):
    """The exact posterior, by whichever of two samplers promises to be quicker.

    Collapsed Gibbs sampling mixes at once when p ≫ n. Hamiltonian Monte Carlo, preconditioned by
    EP, serves tall, imbalanced and separated data, counts, group terms and ordered outcomes.

    Parameters
    ----------
    draws : int
        Draws to keep, over all chains. Memory grows as min(n, p) × draws. Of many group effects,
        fewer draws are kept, but 1,000 at least.
    seed : int or None
        The same seed gives the same fit.
    chains : int, optional
        By default as many as run well side by side, from 4 to 200.
    warmup : int, optional
        Steps that each chain discards: by default 15 for Gibbs and 100 for Hamiltonian chains,
        or 130 with group terms or an ordered outcome.
    """

    draws: int = 20_000
    seed: int | None = 0
    chains: int | None = None
    warmup: int | None = None

    name = "exact"
    title = "Exact posterior (MCMC)"
    supports = frozenset({Feature.FRACTIONS, Feature.GROUPS, Feature.ORDERED})

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 16)
        for name, least in ("seed", 0), ("chains", 1), ("warmup", 0):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if self.chains is not None:
            require_count("draws", self.draws, 4 * self.chains)

    def run(self, problem: Problem) -> Solution:
        if (structure := problem.structure) is None:
            return self.solve(problem.space())
        rng, unknowns = np.random.default_rng(self.seed), problem.unknowns
        coordinates = coordinates_of(population_of(problem))
        sampler = Retuned(Joint(structure, coordinates, find_peak(structure), rng))
        recorder, warmup = self._sample(sampler, coordinates.size, unknowns, rng)
        posterior = DrawnPosterior(problem, unknowns, coordinates, recorder.record())
        return self._judged(posterior, sampler.name, warmup, recorder.monitored(with_kept=True))

    def solve(self, space: DenseSpace) -> Solution:
        rng, unknowns = np.random.default_rng(self.seed), Unknowns(space.design.shape[1])
        sampler, coordinates = _choose(space)
        size = coordinates.size if coordinates else space.rank
        recorder, warmup = self._sample(sampler, size, unknowns, rng)
        record = recorder.record()
        posterior = (
            DrawnPosterior(space, unknowns, coordinates, record)
            if coordinates
            else SampledPosterior(space, record.coordinates, record.chains)
        )
        return self._judged(posterior, sampler.name, warmup, recorder.monitored(bool(coordinates)))

    def _sample(
        self, sampler: Gibbs | Hamiltonian, size: int, unknowns: Unknowns, rng: np.random.Generator
    ) -> tuple[Recorder, int]:
        """The draws, which have `size` numbers for the coefficients; and the warm-up's length."""
        chains = self.chains or max(4, min(sampler.usual_chains, self.draws // 100))
        steps = -(-self.draws // chains)
        warmup = sampler.warmup if self.warmup is None else self.warmup
        recorder = Recorder(size, unknowns, steps, chains)
        sampler.start(chains, rng)
        for step in track(range(-warmup, steps), "sampling", warmup + steps):
            if step < 0:
                sampler.warm()
            else:
                recorder.add(step, *sampler.step())
        return recorder, warmup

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


def _hamiltonian(coordinates: Coordinates, likelihood: Likelihood) -> Hamiltonian:
    rows, counts = distinct_rows(coordinates, likelihood)
    assert isinstance(likelihood, Binary)
    design = coordinates.design if rows is ALL else coordinates.design.take(rows)
    merged = replace(likelihood.take(rows), counts=counts)
    space = CoefficientSpace(design.resident(), merged, coordinates.offset[rows], coordinates.prior)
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
