"""The part of a report on how well the model predicts its data, and fits them."""

from __future__ import annotations

import numpy as np

from ..diagnostics.predictive.goodness import goodness_of_fit
from ..diagnostics.predictive.leave_out import held_out
from ..diagnostics.predictive.scores import Scores
from ..results.fit import Fit
from ..results.units import cell_counts, design_of
from ..utils.notes import collecting
from .content import Fact, probability
from .page import Facts, Part, Section, Text, picture
from .plots import plot_calibration, plot_residuals

_MOST_RESIDUALS = 30  # bins, in a panel of half the page's width


def _scores(fit: Fit) -> list[Fact]:
    training, held = fit.training, held_out(fit)
    scores, p, y = Scores(held, ""), np.exp(held.logs), training.response.y.astype(np.intp)
    counts, n, categories = cell_counts(training), training.observations, p.shape[1]
    totals = np.bincount(y, counts, categories)
    # Each observation's own outcome, at its rate among the others with half a count added to each.
    own = training.weights if training.sampled and training.weights is not None else 1.0
    null = -2 * counts @ np.log((np.maximum(totals[y] - own, 0) + 0.5) / (n - own + categories / 2))
    deviance = f"{scores.deviance:,.1f} (se {2 * scores.se:,.1f}); {null:,.1f} with no predictor"
    right = f"{counts @ (p.argmax(axis=1) == y) / n:.1%}; {totals.max() / n:.1%} by always naming"
    if training.response.ordered:
        return [("Deviance", deviance), ("Right category", f"{right} the commonest")]
    return [
        ("Deviance", deviance),
        ("Area under the ROC curve", f"{scores.auc:.3f}"),
        ("Brier score", f"{counts @ (p[:, 1] - y) ** 2 / n:.3f}"),
        ("Right at a threshold of 0.5", f"{right} the commoner outcome"),
    ]


def _goodness(fit: Fit) -> list[Part]:
    """Pearson's test, where it holds. It alone shows whether counts are overdispersed."""
    training, counted = fit.training, fit.training.response.trials is not None
    if design_of(training) or (counted and training.spec.groups):
        return []
    with collecting() as heard:
        found = goodness_of_fit(fit)
    if found.df <= 0:
        return []
    pvalue = probability(found.totals.pvalue["pearson"])
    text = (
        f"For goodness of fit, Pearson's χ² is {found.pearson:,.1f} on "
        f"{found.df:,} degrees of freedom (p {pvalue if pvalue[0] in '<>' else '= ' + pvalue})"
    )
    if counted:
        text += f": a dispersion of {found.dispersion:,.2f}, where independent trials give about 1"
    notes = [note for note in found.notes if not note.startswith("Warning: ")]
    return [Text(" ".join([f"{text}.", *notes])), *(Text(n.message, "warning") for n in heard)]


def performance(fit: Fit) -> Section:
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
