"""The part of a report on how well the model predicts its data, and fits them."""

from __future__ import annotations

import numpy as np

from ..diagnostics.predictive.goodness import goodness_of_fit
from ..results.fit import Fit
from ..results.units import uses_sandwich
from ..utils.notes import collecting
from .content import Fact, probability
from .headline import against_base_rate
from .page import Facts, Part, Section, Text, picture
from .plots import plot_calibration, plot_residuals

_MOST_RESIDUALS = 30  # bins, in a panel of half the page's width


def _scores(fit: Fit) -> list[Fact]:
    """The leave-one-out scores, each beside that of the base rate where it has one."""
    training, performance = fit.training, against_base_rate(fit)
    scores, null = performance.scores, -2 * performance.base_elpd
    deviance = f"{scores.deviance:,.1f} (se {2 * scores.se:,.1f}); {null:,.1f} with no predictor"
    right = f"{performance.right:.1%}; {performance.base_right:.1%} by always naming"
    if fit.outcome.axis:
        return [("Deviance", deviance), ("Right category", f"{right} the commonest")]
    errors = performance.probabilities[:, 1] - training.response.y
    return [
        ("Deviance", deviance),
        ("Area under the ROC curve", f"{scores.auc:.3f}"),
        ("Brier score", f"{training.total(errors**2) / training.observations:.3f}"),
        ("Right at a threshold of 0.5", f"{right} the commoner outcome"),
    ]


def _goodness(fit: Fit) -> list[Part]:
    """The paragraph on Pearson's test, where its p-value is calibrated."""
    if uses_sandwich(fit.training) or fit.training.spec.groups:
        return []
    with collecting():  # overdispersion, which the fit's own notes put at the top of the report
        goodness = goodness_of_fit(fit)
    if np.isnan(pvalue := goodness.totals.pvalue["pearson"]):
        return []
    printed = probability(pvalue)
    text = (
        f"For goodness of fit, Pearson's χ² is {goodness.pearson:,.1f} on {goodness.df:,} degrees "
        f"of freedom (p {printed if printed[0] in '<>' else '= ' + printed})"
    )
    if fit.training.response.trials is not None:
        text += (
            f": a dispersion of {goodness.dispersion:,.2f}, where independent trials give about 1"
        )
    return [Text(" ".join([f"{text}.", *goodness.notes]))]


def performance(fit: Fit) -> Section:
    """The section with the scores, the test of fit, and plots of calibration and residuals."""
    training = fit.training
    unit = "observation" if training.response.trials is None else "trial"
    text = f"Each {unit} is predicted without its own outcome (approximate leave-one-out)."
    if training.spec.groups or training.clusters is not None:
        text += " The rest of its group stays in, so new groups would be predicted less well."
    residuals = int(np.clip(np.sqrt(training.observations), 2, _MOST_RESIDUALS))
    checks = picture(
        "Left: observed shares against predicted probabilities, with 95% intervals; calibrated "
        "ones lie on the line. Right: mean residuals, of which about 19 in 20 should lie in the "
        "band, with no trend.",
        (9.4, 4),
        lambda ax: plot_calibration(fit, None, ax),
        lambda ax: plot_residuals(fit, None, residuals, ax),
    )
    parts: list[Part] = [Text(text), Facts(_scores(fit)), *_goodness(fit), checks]
    return Section("Predictive performance", parts)
