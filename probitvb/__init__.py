"""Bayesian probit regression with R-style formulas and statsmodels-style results."""

from ._version import __version__
from .errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    ProbitVBError,
    ProbitVBWarning,
)
from .loading import load
from .model import ProbitVB, probit_vb
from .priors import Normal, SpikeSlab
from .results.comparison import compare
from .solvers.ep import EP
from .solvers.exact import Exact
from .solvers.meanfield import MeanField
from .solvers.pfm import PFM
from .validation import cross_validate

__all__ = [
    "EP",
    "PFM",
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Exact",
    "FormulaError",
    "MeanField",
    "Normal",
    "ProbitVB",
    "ProbitVBError",
    "ProbitVBWarning",
    "SpikeSlab",
    "__version__",
    "compare",
    "cross_validate",
    "load",
    "probit_vb",
]
