"""The choice among the forms of the Gaussian core."""

from ..design.base import Design
from ..inference.likelihoods import Likelihood
from ..utils.types import Array
from .core import GaussianPrior
from .dense import DenseSpace
from .dual import ObservationSpace
from .primal import CoefficientSpace

# Large counts leave tiny variances, which observation space gets only as differences of large
# numbers. So counts stay in coefficient space while its matrices are no larger than this.
_CHEAP = 1000


def is_wide(p: int, likelihood: Likelihood, prior: GaussianPrior) -> bool:
    """Whether to work with the rows, given p coefficients. A full prior is p × p already."""
    return (
        p >= len(likelihood) and prior.variance.ndim == 1 and (p >= likelihood.size or p > _CHEAP)
    )


def make_space(
    design: Design, likelihood: Likelihood, offset: Array, prior: GaussianPrior
) -> DenseSpace:
    """The dense space whose matrices are the smaller."""
    kind = ObservationSpace if is_wide(design.shape[1], likelihood, prior) else CoefficientSpace
    return kind(design, likelihood, offset, prior)
