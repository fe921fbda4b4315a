"""Every kind of posterior, by the name that a saved file gives it."""

from .base import Posterior
from .gaussian import GaussianPosterior
from .sampled import SampledPosterior
from .spike_slab import SpikeSlabPosterior
from .sun import SUNPosterior

_KINDS: list[type[Posterior]] = [
    GaussianPosterior,
    SampledPosterior,
    SpikeSlabPosterior,
    SUNPosterior,
]
POSTERIORS = {kind.kind: kind for kind in _KINDS}
