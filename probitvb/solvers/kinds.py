"""Every kind of posterior, by the name that a saved file gives it."""

from ..posterior.base import Posterior
from ..posterior.explicit import NormalPosterior
from ..posterior.gaussian import GaussianPosterior
from ..posterior.markov import DrawnPosterior
from ..posterior.sampled import SampledPosterior
from ..posterior.spike_slab import SpikeSlabPosterior
from ..posterior.sun import SUNPosterior
from .corrected import CorrectedPosterior
from .hyper.checked_mixture import CheckedMixture

_KINDS: list[type[Posterior]] = [
    DrawnPosterior,
    CorrectedPosterior,
    GaussianPosterior,
    CheckedMixture,
    NormalPosterior,
    SampledPosterior,
    SpikeSlabPosterior,
    SUNPosterior,
]
POSTERIORS = {kind.kind: kind for kind in _KINDS}
