"""The plots of a fit. matplotlib is imported when the first one is drawn."""

from .checks import plot_calibration, plot_elbo, plot_ppc, plot_residuals
from .coefficients import plot_coefs, plot_interactions, plot_marginal, plot_random_effects
from .probability import plot_effect

__all__ = [
    "plot_calibration",
    "plot_coefs",
    "plot_effect",
    "plot_elbo",
    "plot_interactions",
    "plot_marginal",
    "plot_ppc",
    "plot_random_effects",
    "plot_residuals",
]
