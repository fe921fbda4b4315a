"""The solvers and the kinds of posterior, by the names that users and saved files give them."""

from __future__ import annotations

from ..errors import OptionError
from .ep.hyperparameters.posterior import MixturePosterior
from .ep.skew.posterior import CorrectedPosterior
from .ep.solver import EP
from .ep.sparse.posterior import SpikeSlabPosterior
from .mcmc.posterior import DrawnPosterior
from .mcmc.solver import Exact
from .mcmc.sparse_posterior import SampledModels
from .meanfield import MeanField
from .pfm.posterior import SUNPosterior
from .pfm.solver import PFM
from .posterior import GaussianPosterior, Posterior
from .problem import Feature
from .sandwich import SandwichPosterior
from .solver import Solver

SOLVERS: tuple[type[Solver], ...] = (PFM, MeanField, EP, Exact)


def choose_solver(method: object, features: frozenset[Feature] = frozenset()) -> Solver:
    """The solver named or given. The name "pfm", the default, falls to EP where it must."""
    named = {solver.name: solver for solver in SOLVERS}
    if isinstance(method, str) and method.lower() in named:
        kind = named[method.lower()]
        method = EP() if method.lower() == PFM.name and features - kind.supports else kind()
    if not isinstance(method, Solver):
        raise OptionError(
            f"method must be 'pfm', 'mf', 'ep', 'exact' or a configured solver such as "
            f"PFM(tol=1e-3), not {method!r}."
        )
    if lacking := features - method.supports:
        able = " or ".join(f"method={s.name!r}" for s in SOLVERS if features <= s.supports)
        what = " or ".join(sorted(feature.value for feature in lacking))
        why = ""
        if Feature.SANDWICH in lacking and isinstance(method, Exact):
            why = (
                " Their sandwich intervals adjust a fit's covariance afterwards, so there is no "
                "exact posterior to sample."
            )
        raise OptionError(
            f"{method.title} ({method.name!r}) does not cover {what}: use {able}.{why}"
        )
    return method


_KINDS: list[type[Posterior]] = [
    DrawnPosterior,
    CorrectedPosterior,
    GaussianPosterior,
    MixturePosterior,
    SandwichPosterior,
    SampledModels,
    SpikeSlabPosterior,
    SUNPosterior,
]
POSTERIORS = {kind.kind: kind for kind in _KINDS}
