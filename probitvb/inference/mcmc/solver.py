"""The solver of method="exact": it chooses a sampler, runs its chains, and judges their mixing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...design.base import ALL
from ...design.unknowns import Unknowns
from ...linalg.dense import DenseSpace
from ...linalg.primal import CoefficientCore, CoefficientSpace
from ...utils.arguments import require_count
from ...utils.progress import track
from ..ep.hyperparameters.mode import find_peak
from ..ep.sites import iterate
from ..likelihoods import Binary, Likelihood
from ..problem import Feature, Problem
from ..solver import Diagnostics, Solution, Solver
from .chains import Recorder
from .convergence import LEAST_ESS, WORST_RHAT, rank_diagnostics
from .coordinates import Coordinates, LatentCoordinates, PopulationModel, choose_coordinates
from .gibbs import Gibbs
from .hamiltonian import Hamiltonian, WhitenedCoefficients
from .joint import AdaptiveHamiltonian, Joint
from .likelihood import distinct_rows
from .posterior import DrawnPosterior
from .sparse_solver import sample_spike_slab

_QUICK_GIBBS = 10  # a cost below which Hamiltonian chains are not worth setting up
_FEWEST_CHAINS = 4  # as Vehtari et al. (2021) ask for R-hat
_FEWEST_STEPS = 100  # of one chain: in a shorter one, R-hat exceeds its limit by chance
_SPARE = 2  # a second run is thinned by this many times what the first lacked,
_MOST_THINNING = 10  # but by no more than this

Sampler = Gibbs | Hamiltonian


@dataclass(frozen=True)
class Exact(Solver):
    """The exact posterior, by Markov chain Monte Carlo.

    Collapsed Gibbs sampling mixes at once when p ≫ n. Hamiltonian Monte Carlo, preconditioned by
    EP, serves tall, imbalanced and separated data, counts, group terms, ordered outcomes and learnt
    prior scales. Unless `chains` or `warmup` is given, chains that have not mixed are run once
    more, for longer. Under `SpikeSlab`, a third sampler draws the models too, and thins its chains
    as they need.

    Parameters
    ----------
    draws : int
        Draws to keep, over all chains. Memory grows as min(n, p) × draws. Of many group effects,
        fewer draws are kept, but 1,000 at least.
    seed : int or None
        The same seed gives the same fit.
    chains : int, optional
        By default as many as run well side by side, from 4 to 200; under `SpikeSlab`, 40 at most.
    warmup : int, optional
        Steps that each chain discards: by default 15 for Gibbs and 100 for Hamiltonian chains,
        60 with group terms, an ordered outcome or learnt scales, and 70 under `SpikeSlab`.
    """

    draws: int = 20_000
    seed: int | None = 0
    chains: int | None = None
    warmup: int | None = None

    name = "exact"
    title = "Exact posterior (MCMC)"
    supports = frozenset({Feature.FRACTIONS, Feature.GROUPS, Feature.ORDERED, Feature.SPIKE_SLAB})
    integrates_scales = True

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 16)
        for name, least in ("seed", 0), ("chains", 1), ("warmup", 0):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if self.chains is not None:
            require_count("draws", self.draws, 4 * self.chains)

    def run(self, problem: Problem) -> Solution:
        if problem.slab is not None:
            return sample_spike_slab(problem, self.draws, self.seed, self.chains, self.warmup)
        if (family := problem.hyperparameters) is None:
            return self.solve(problem.space())
        rng, coordinates = np.random.default_rng(self.seed), choose_coordinates(problem)
        sampler = AdaptiveHamiltonian(Joint(family, coordinates, find_peak(family), rng))
        return self._sample(sampler, problem, problem.unknowns, coordinates, rng)

    def solve(self, space: DenseSpace) -> Solution:
        sampler, coordinates = _choose_sampler(space)
        unknowns, rng = Unknowns(space.design.shape[1]), np.random.default_rng(self.seed)
        return self._sample(sampler, space, unknowns, coordinates, rng)

    def _sample(
        self,
        sampler: Sampler,
        model: PopulationModel,
        unknowns: Unknowns,
        coordinates: Coordinates,
        rng: np.random.Generator,
    ) -> Solution:
        cheapest = min(sampler.cheapest_chains(self.draws), self.draws // _FEWEST_STEPS)
        chains = self.chains or max(_FEWEST_CHAINS, cheapest)
        warmup = sampler.warmup if self.warmup is None else self.warmup
        steps = -(-self.draws // chains)
        sampler.start(chains, rng)
        recorder = _run_chains(sampler, unknowns, warmup, steps)
        moves, diagnostics = warmup + steps, self._diagnose(sampler, recorder)
        automatic = self.chains is None and self.warmup is None and self.draws > LEAST_ESS
        if automatic and (shortfall := _shortfall(diagnostics)) > 1:
            thinning = int(min(np.ceil(_SPARE * shortfall), _MOST_THINNING))
            del recorder  # its memory is needed
            recorder = _run_chains(sampler, unknowns, warmup, steps, thinning)
            moves, diagnostics = (
                moves + warmup + steps * thinning,
                self._diagnose(sampler, recorder),
            )
        log_scales = None
        if isinstance(model, Problem) and model.scales is not None:
            log_scales = np.log(np.median(recorder.scales, axis=(1, 2)))
            model = replace(model, prior=model.scales.prior(log_scales, model.prior))
        return Solution(
            DrawnPosterior(model, unknowns, coordinates, recorder.record()),
            moves,
            _shortfall(diagnostics) <= 1,
            diagnostics=diagnostics,
            trouble=(
                f"The chains have not mixed well enough: R-hat is {diagnostics['rhat']:.3f} "
                f"(should be at most {WORST_RHAT}) and the effective sample size "
                f"{diagnostics['ess']:,.0f} (should be at least {LEAST_ESS}). Ask for more draws "
                "with method=Exact(draws=...), or use a narrower prior."
            ),
            log_scales=log_scales,
        )

    def _diagnose(self, sampler: Sampler, recorder: Recorder) -> Diagnostics:
        """The worst R-hat and the least ESS of the monitored quantities."""
        monitored = recorder.monitored()
        rhat, *sizes = rank_diagnostics(monitored)
        bulk, tail = (float(min(size.min(), self.draws)) for size in sizes)
        return {
            "sampler": sampler.name,
            "chains": monitored.shape[2],
            "draws": self.draws,
            "rhat": float(rhat.max()),
            "ess": min(bulk, tail),
            "ess_bulk": bulk,
            "ess_tail": tail,
        }


def _shortfall(diagnostics: Diagnostics) -> float:
    """How many times longer the chains must be: R-hat² − 1 and 1/ESS fall with their length."""
    rhat, ess = diagnostics["rhat"], diagnostics["ess"]
    return max((rhat * rhat - 1) / (WORST_RHAT**2 - 1), LEAST_ESS / ess)


def _run_chains(
    sampler: Sampler, unknowns: Unknowns, warmup: int, steps: int, thinning: int = 1
) -> Recorder:
    """Warm the chains up, and then record `steps` draws of each, `thinning` moves apart."""
    recorder = Recorder(sampler.draw()[0], unknowns, steps)
    for step in track(range(-warmup, steps), "sampling", warmup + steps):
        if step < 0:
            sampler.warm()
            continue
        for _ in range(thinning):
            sampler.move()
        recorder.add(step, *sampler.draw())
    return recorder


def _choose_sampler(space: DenseSpace) -> tuple[Sampler, Coordinates]:
    """The sampler that promises to be quicker without hyperparameters, and its coordinates."""
    gibbs = Gibbs(space) if space.wide and space.likelihood.counts is None else None
    if gibbs is None or gibbs.cost >= _QUICK_GIBBS:
        coordinates = choose_coordinates(space)
        hamiltonian = _preconditioned_hamiltonian(coordinates, space.likelihood)
        if gibbs is None or hamiltonian.cost <= gibbs.cost:
            return hamiltonian, coordinates
    return gibbs, LatentCoordinates(space)


def _preconditioned_hamiltonian(coordinates: Coordinates, likelihood: Likelihood) -> Hamiltonian:
    """Hamiltonian chains on the distinct rows, whitened by a rough fit of EP."""
    rows, counts = distinct_rows(coordinates, likelihood)
    assert isinstance(likelihood, Binary)
    design = coordinates.design if rows is ALL else coordinates.design.take(rows)
    merged = replace(likelihood.take(rows), counts=counts)
    space = CoefficientSpace(design.resident(), merged, coordinates.offset[rows], coordinates.prior)
    sweep = iterate(space, tol=1e-2, max_iter=100).sweep
    assert isinstance(sweep.core, CoefficientCore)
    return Hamiltonian(WhitenedCoefficients(sweep.core, sweep.solved.state))
