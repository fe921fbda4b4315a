"""Bayesian probit regression with R-style formulas and statsmodels-style results."""

from typing import TYPE_CHECKING

from ._version import __version__
from .diagnostics.predictive.goodness import GoodnessOfFit
from .diagnostics.predictive.scores import Scores
from .display.effects import Averages, MarginalEffects
from .errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    MissingExtraError,
    NotAvailableError,
    OptionError,
    ProbitVBError,
    ProbitVBWarning,
    UnknownArgumentError,
    UnknownColumnError,
)
from .fitted import ProbitVBResults
from .inference.ep.solver import EP
from .inference.mcmc.solver import Exact
from .inference.meanfield import MeanField
from .inference.pfm.solver import PFM
from .inference.posterior import SUNParameters
from .inference.solver import Solver
from .model import ProbitVB, probit_vb
from .priors import GroupPrior, Normal, Prior, SpikeSlab
from .results.coefficients import Marginal
from .results.hypotheses import Contrasts, FTest, WaldTest
from .results.predictions import Prediction
from .storage.loading import load
from .validation import compare, cross_validate

if TYPE_CHECKING:
    from .display.formats import Summary

__all__ = [
    "ApproximationWarning",
    "Averages",
    "Contrasts",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EP",
    "Exact",
    "FTest",
    "FormulaError",
    "GoodnessOfFit",
    "GroupPrior",
    "Marginal",
    "MarginalEffects",
    "MeanField",
    "MissingExtraError",
    "Normal",
    "NotAvailableError",
    "OptionError",
    "PFM",
    "Prediction",
    "Prior",
    "ProbitVB",
    "ProbitVBError",
    "ProbitVBResults",
    "ProbitVBWarning",
    "SUNParameters",
    "Scores",
    "Solver",
    "SpikeSlab",
    "Summary",
    "UnknownArgumentError",
    "UnknownColumnError",
    "WaldTest",
    "__version__",
    "compare",
    "cross_validate",
    "load",
    "probit_vb",
]


def __getattr__(name: str) -> type:
    """`Summary` is imported on first use, because it imports statsmodels."""
    if name != "Summary":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .display.formats import Summary

    return Summary
