"""The report: one self-contained HTML page about a fit.

This module puts the sections in order, and makes those on coefficients, effects and performance.
`findings` makes those on the variables in focus, and `methods` the account of the methods.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from ..diagnostics.predictive.goodness import goodness_of_fit
from ..effects.marginal_effects import marginal_effects
from ..effects.variables import Scenarios
from ..errors import NotAvailableError, OptionError
from ..results.fit import Fit
from ..results.units import uses_sandwich
from ..utils.arguments import require_number
from ..utils.extras import optional
from ..utils.files import replacing
from ..utils.notes import collecting
from ..utils.types import Array, FilePath
from .content import Content, Fact, probability
from .effects import MarginalEffects, effects_content
from .findings import GROUPS, effect_picture, findings
from .headline import against_base_rate, headline
from .methods import audit, methods
from .page import CaptionedTable, Facts, Part, Section, Text, as_page, picture
from .plots import plot_calibration, plot_residuals
from .plots.canvas import MOST_LABELS, forest_size
from .plots.coefficients import (
    draw_coefs,
    draw_random_effects,
    heat_map_size,
    plot_interactions,
    plotted_coefficients,
)
from .shortlist import Shortlist, clearest_effects, shortlist
from .summaries import coefficient_content
from .wording import outcome_name, percent, sample_size, units

_MOST_ROWS, _TOP = 40, 20  # a table of up to a page is whole, and a longer one gets half a page
_MOST_VARIABLES = 200  # of more, only the shown effects are computed: each is a pass over the rows
_FEWEST_PAIRS = 6  # all those of four inputs; fewer are read as easily from the table
_MOST_CATERPILLARS = 4  # two rows of two
_MOST_RESIDUALS = 30  # bins, in a panel of half the page's width
_OTHER_FORMATS = (".pdf", ".docx", ".doc", ".odt", ".rtf", ".tex", ".md", ".csv", ".xlsx", ".png")


def _coefficients(fit: Fit, content: Content, which: str, alpha: float) -> Section:
    """The section with the table of coefficients, and their plots."""
    orders, standardized = fit.training.coefficients.orders, fit.viewed(standardized=True)
    caption = (
        f"Posterior means, standard deviations, probabilities of the sign and "
        f"{percent(alpha)} credible intervals, on the probit scale ({units(fit)})."
    )
    notes = [f"Of {len(orders):,} coefficients, this shows {which}."] * bool(which) + content.notes
    if any("[T." in name for name in content.names):
        notes.append("A name such as g[T.b] compares level b of g with its reference level.")
    parts: list[Part] = [CaptionedTable(caption, content.shown_blocks, notes)]
    if np.count_nonzero(orders) > 1:
        shown = plotted_coefficients(standardized, _TOP, alpha)
        size = forest_size(fit.training.coefficients.names_of(shown.rows))
        caption = "The coefficients in data units."
        if units(standardized) != "data units":
            caption = "The coefficients on the standardized scale, where sizes can be compared."
        parts.append(picture(caption, size, partial(draw_coefs, standardized, shown, alpha)))
    if np.sum(orders == 2) >= _FEWEST_PAIRS:
        encoder = fit.training.spec.encoder
        inputs = min(len(np.unique(encoder.index[encoder.orders == 2, :2])), _TOP)
        caption = "Pairwise interactions. Values beyond about ±2 have a clear sign."
        parts.append(picture(caption, heat_map_size(inputs), partial(plot_interactions, fit, _TOP)))
    return Section("Coefficients", parts)


def _group_effects(fit: Fit, alpha: float) -> list[Section]:
    """The section of caterpillar plots. Two effects of one factor stand side by side."""
    effects = [(term, name) for term in fit.training.spec.groups for name in term.names]
    caption = "How each group departs from the population, on the probit scale."
    pictures = []
    for factor, run in groupby(effects[:_MOST_CATERPILLARS], lambda effect: effect[0].factor):
        terms, names = zip(*run, strict=True)
        levels = [str(level) for level in terms[0].levels]
        height = max(3.4, 1.2 + 0.15 * len(levels)) if len(levels) <= MOST_LABELS else 3.4
        draws = [partial(draw_random_effects, fit, factor, name, alpha) for name in names]
        for pair in (draws[k : k + 2] for k in range(0, len(draws), 2)):
            pictures.append(picture(caption, (3.6 + 3 * len(pair), height), *pair))
    return [Section("Group effects", pictures)] if pictures else []


def _variables(fit: Fit, coefficients: Array) -> list[str]:
    """The variables that these coefficients' terms use, in the same order."""
    encoder = fit.training.spec.encoder
    factors = encoder.terms[encoder.column_terms[coefficients + fit.training.coefficients.first]]
    used = (encoder.factors[k - 1].source.variables for k in factors[factors > 0])
    return list(dict.fromkeys(name for names in used for name in names))


def _effects(fit: Fit, shown: Shortlist, alpha: float, plotted: bool) -> list[Part]:
    """The table of marginal effects, and if `plotted` and they are not too many, one's figure."""
    if not fit.training.spec.factors:
        return [Text("The model has no predictor.")]
    try:
        scenarios = Scenarios(fit.training)
    except NotAvailableError as error:
        return [Text(str(error))]
    chosen = _variables(fit, shown.rows) if len(scenarios.users) > _MOST_VARIABLES else None
    with collecting():  # the table's own notes repeat the warnings
        effects = MarginalEffects(fit, marginal_effects(fit, groups=GROUPS, variables=chosen))
    frame = effects.summary_frame(alpha)
    count = len(frame) if len(frame) <= _MOST_ROWS else _TOP
    content, notes = effects_content(effects, alpha, count), []
    if chosen is not None:
        notes.append(
            f"Of {len(scenarios.users):,} variables, these are from the table of coefficients."
        )
    notes += [f"The {count} clearest of {len(frame):,} effects."] * (count < len(frame))
    caption = (
        f"Effects on the probability of {fit.outcome.subject}, averaged over the "
        f"{sample_size(fit.training)}, with {percent(alpha)} credible intervals."
    )
    parts: list[Part] = [CaptionedTable(caption, content.blocks, notes + content.notes)]
    labels = clearest_effects(frame, _TOP).index.get_level_values(0)
    names = [label if label in scenarios.users else label.split("[T.")[0] for label in labels]
    names = [name for name in names if name in scenarios.users]
    if names and plotted and chosen is None:
        # A curve says more than two points, but in a long list only the clearest may be real.
        numbers = (name for name in names if scenarios.variable(name).states is None)
        name = names[0] if shown.which else next(numbers, names[0])
        parts.append(effect_picture(fit, scenarios, name, alpha))
    return parts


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


def _performance(fit: Fit) -> Section:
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


def _from_rows(fit: Fit, shown: Shortlist, alpha: float, plotted: bool) -> list[Section]:
    """The sections that need the training rows; or for a fit without them, one that says so."""
    if not fit.training.has_rows:
        text = "These need the training rows, and the fit was saved without them."
        return [Section("Marginal effects and predictive performance", [Text(text)])]
    return [Section("Marginal effects", _effects(fit, shown, alpha, plotted)), _performance(fit)]


def _render(fit: Fit, title: str | None, alpha: float, focus: str | Sequence[str] | None) -> str:
    """Write the report as HTML."""
    optional("matplotlib", "plot")
    require_number("alpha", alpha, 0, 1)
    results = findings(fit, focus, alpha)
    training = fit.training
    if len(training.coefficients) > _MOST_ROWS and training.spec.standardization.centres_products:
        # In data units the main effects would be lost among their interactions, and left out.
        fit = fit.viewed(standardized=True)
    shown = shortlist(fit, alpha, _TOP, _MOST_ROWS)
    content = coefficient_content(fit, alpha, shown)
    sections = [
        *results,
        Section("Model and data", [Facts(content.lines + content.pairs)]),
        _coefficients(fit, content, shown.which, alpha),
        *_group_effects(fit, alpha),
        *_from_rows(fit, shown, alpha, plotted=not results),
        audit(fit),
        *methods(fit),
    ]
    opening = [Text(text, "finding") for text in headline(fit)]
    opening += [Text(note.message, "warning" if note.category else "note") for note in fit.notes]
    opening += [Text(remark, "note") for remark in fit.finished.remarks]
    title = str(
        title or f"Bayesian {fit.outcome.model_name} regression of {outcome_name(fit.training)}"
    )
    return as_page(title, opening, sections)


def report(
    fit: Fit,
    path: FilePath,
    title: str | None = None,
    alpha: float = 0.05,
    focus: str | Sequence[str] | None = None,
) -> Path:
    """Write one self-contained HTML page about the fit, to send or to print as it is.

    It has the coefficients, the effects, checks of the model, the methods and their references.
    It shows no single observation, but it names the levels of a grouping that has up to 60.

    Parameters
    ----------
    path : str or path
        The HTML file to write. A browser prints it to PDF.
    title : str, optional
        The heading.
    alpha : float
        The credible intervals hold 1 − alpha of the posterior.
    focus : str or list of str, optional
        The variables that the report is about. Each comes first, with a sentence that states the
        result, a plot and a table. Levels are compared with the reference, and a number's upper
        quartile with its lower one. Of two that interact, one is drawn by the other.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> path = res.report("fit.html", title="College and work", focus="wc")
    """
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise OptionError(
            f"A report is an HTML page, and cannot be written as a {suffix} file. Name it "
            f"{Path(path).stem + '.html'!r}, and print that to PDF from a browser or open it in "
            "Word. For tables alone, summary() has as_latex(), as_markdown() and as_csv()."
        )
    with replacing(path) as file:
        file.write(_render(fit, title, alpha, focus).encode(errors="replace"))
    return Path(path).expanduser()
