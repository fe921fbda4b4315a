"""The choice between the two dense forms of the Gaussian core, and the definition of *wide*.

A model is wide if it has at least as many coefficients as rows, so that n × n matrices are the
smaller. All other code asks `problem.wide` or `space.wide`, which come from `is_wide`.
"""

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
    """Whether a model of p coefficients is wide, and so is worked in the space of its rows.

    There are two exceptions. A full prior covariance is p × p already. And rows of counts are
    counted by their observations while p is small, for the sake of precision.
    """
    return (
        p >= len(likelihood) and prior.variance.ndim == 1 and (p >= likelihood.size or p > _CHEAP)
    )


def make_space(
    design: Design, likelihood: Likelihood, offset: Array, prior: GaussianPrior
) -> DenseSpace:
    """Return the dense space whose matrices are the smaller."""
    kind = ObservationSpace if is_wide(design.shape[1], likelihood, prior) else CoefficientSpace
    return kind(design, likelihood, offset, prior)
