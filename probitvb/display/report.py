"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._typing import FilePath
from .._version import __version__
from ..design.scenarios import Scenarios
from ..errors import NotAvailableError
from ..extras import optional
from ..files import replacing
from ..priors import SpikeSlab
from ..results import facts, leave_out
from ..results.fit import Fit
from ..solvers.audit import SKEWED, TRUSTED
from . import summaries
from .effects import get_margeff
from .escaping import for_html, plain
from .plots import plot_calibration, plot_coefs, plot_effect, plot_interactions
from .plots.canvas import forest_size
from .shortlist import clearest_effects
from .summaries import tabled
from .wording import units

if TYPE_CHECKING:
    from .tables import Summary

_MOST_ROWS, _TOP = 40, 20
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 56rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin-bottom: .3rem; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d5d9e0; }
table { border-collapse: collapse; margin: .8rem 0; font-size: .92rem; }
caption { display: none; }
th, td { padding: .18rem .7rem; vertical-align: top; }
.facts th { white-space: nowrap; padding-left: 0; }
.numbers { min-width: 65%; border-top: 2px solid; border-bottom: 2px solid; }
.numbers thead { border-bottom: 1px solid; }
.numbers td, .numbers thead th { text-align: right; white-space: nowrap;
  font-variant-numeric: tabular-nums; }
.numbers tbody th { font-weight: normal; min-width: 9rem; }
.numbers tbody tr:nth-child(even) { background: #f3f5f8; }
.scroll { overflow-x: auto; }
.note, figcaption, .references { color: #555e6d; font-size: .88rem; }
.warning { background: #fff4e0; border-left: 4px solid #d9822b; padding: .6rem .9rem; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
"""
_PAPER = (
    "Fasano, A., Durante, D. and Zanella, G. (2022). Scalable and accurate variational Bayes for "
    "high-dimensional binary regression models. Biometrika."
)
_METHODS = {
    "pfm": "approximated by partially-factorized variational Bayes (Fasano, Durante and Zanella "
    "2022), which gives a unified skew-normal distribution",
    "mf": "approximated by mean-field variational Bayes, as described by Fasano, Durante and "
    "Zanella (2022)",
    "ep": "approximated by expectation propagation (see Chopin and Ridgway 2017, and Fasano, "
    "Durante and Zanella 2022)",
    "exact": "a unified skew-normal (Durante 2019; Fasano, Durante and Zanella 2022), and was "
    "sampled by Markov chain Monte Carlo",
}


def _figure(draw: Callable[..., Any], size: tuple[float, float], caption: str) -> str:
    """Drawn without pyplot, so that no window opens and no global state changes."""
    figure = optional("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    draw(ax=figure.subplots())
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return (
        f'<figure><img src="{source}" width="{size[0] * 96:.0f}" '
        f'alt="{html.escape(plain(caption))}"><figcaption>{for_html(caption)}</figcaption></figure>'
    )


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{for_html(text)}</p>' if kind else f"<p>{for_html(text)}</p>"


def _numbers(summary: Summary, total: int, what: str) -> str:
    """The table, with notes for a reader who has no Python at hand."""
    notes = [note for note in summary.content.notes if not note.startswith(("Warning", "Showing"))]
    if (shown := len(summary.content.names)) < total:
        notes.insert(0, f"The {shown} {what} with the clearest sign, of {total:,}.")
    return (
        f'<div class="scroll">{tabled(replace(summary.content, notes=notes)).numbers_html()}</div>'
    )


def _coefficients(fit: Fit, summary: Summary, alpha: float) -> list[str]:
    standardized = fit.viewed(standardized=True)
    orders = fit.training.spec.encoder.orders
    parts = [
        _paragraph(
            f"Posterior means, standard deviations, probabilities of a positive sign and "
            f"{100 * (1 - alpha):g}% credible intervals, on the probit scale ({units(fit)})."
        ),
        _numbers(summary, len(orders), "coefficients"),
        _figure(
            lambda ax: plot_coefs(standardized, top=_TOP, alpha=alpha, ax=ax),
            forest_size(summary.content.names[:_TOP]),
            f"Coefficients ({units(standardized)})"
            + (", where sizes can be compared." if units(standardized) != "data units" else "."),
        ),
    ]
    if np.sum(orders == 2) >= 6:
        caption = "Pairwise interactions. Values beyond about ±2 have a clear sign."
        parts.append(_figure(partial(plot_interactions, fit), (7.8, 6.4), caption))
    return parts


def _effects(fit: Fit, alpha: float) -> list[str]:
    if not fit.training.spec.encoder.orders.any():
        return [_paragraph("The model has no predictor.")]
    try:
        effects = get_margeff(fit)
    except NotAvailableError as error:
        return [_paragraph(str(error))]
    frame = effects.summary_frame(alpha)
    summary = effects.summary(alpha, None if len(frame) <= _MOST_ROWS else _TOP)
    parts = [
        _paragraph(
            f"Effects on the probability of the event, averaged over the {facts.nobs(fit):,} rows."
        ),
        _numbers(summary, len(frame), "effects"),
    ]
    scenarios = Scenarios(fit.training)
    labels = clearest_effects(frame, len(frame)).index
    names = [label if label in scenarios.users else label.split("[T.")[0] for label in labels]
    names = [name for name in names if name in scenarios.users]
    if names:
        name = next((name for name in names if scenarios.variable(name).states is None), names[0])
        caption = f"The probability against {name}, one of the clearest effects."
        parts.append(_figure(lambda ax: plot_effect(fit, name, None, alpha, ax), (6, 3.8), caption))
    return parts


def _performance(fit: Fit) -> list[str]:
    loo, y = leave_out.loo(fit), fit.training.per_trial(fit.training.response.y)
    p, events = loo.probabilities.to_numpy(), y.sum()
    rest = len(y) - events
    # Each row's own outcome, at its rate among the other rows with half a count added to each side.
    null = -2 * (events * np.log((events - 0.5) / len(y)) + rest * np.log((rest - 0.5) / len(y)))
    lines = {
        "Deviance": f"{loo.deviance:.1f} (se {2 * loo.se:.1f}); {null:.1f} with no predictor",
        "Area under the ROC curve": f"{loo.auc:.3f}",
        "Brier score": f"{np.mean((p - y) ** 2):.3f}",
        "Right at a threshold of 0.5": f"{np.mean((p > 0.5) == y):.1%}; "
        f"{max(events, rest) / len(y):.1%} by always naming the commoner outcome",
    }
    rows = "".join(
        f'<tr><th style="text-align:left">{k}</th><td>{v}</td></tr>' for k, v in lines.items()
    )
    caption = "Observed shares against predicted probabilities. Calibrated ones lie on the line."
    return [
        _paragraph("Each row is predicted without its own outcome (approximate leave-one-out)."),
        f'<table class="facts">{rows}</table>',
        _figure(partial(plot_calibration, fit), (4.6, 4.4), caption),
    ]


def _audit(fit: Fit) -> str:
    found = facts.diagnostics(fit)
    if "sd_ratio" in found:
        verdict = "The intervals are too narrow to report; refit by expectation propagation."
        if found["sd_ratio"] >= TRUSTED:
            verdict = f"That is above {TRUSTED}, the ratio below which this package warns."
        text = (
            "Variational Bayes can understate uncertainty. By linear response, the standard "
            f"deviations here are at worst {found['sd_ratio']:.2f} of the exact ones (for "
            f"{found['sd_ratio_term']}). {verdict}"
        )
    elif "skewness" in found:
        text = (
            "Expectation propagation gives symmetric intervals. The exact posterior's skewness is "
            f"estimated to be {found['skewness']:.2f} at worst (for {found['skewness_term']}); "
            f"from {SKEWED} on, the exact posterior is advised."
        )
    elif "rhat" in found:
        text = (
            f"{found['draws']:,} draws from {found['chains']} chains of {found['sampler']}. The "
            f"worst R-hat is {found['rhat']:.3f}, the least effective sample size "
            f"{found['ess']:,.0f}."
        )
    else:
        text = "There is no audit of this approximation."
    ending = "converged" if facts.converged(fit) else "did not converge"
    return _paragraph(f"The algorithm {ending} in {facts.n_iter(fit):,} iterations. {text}")


def _methods(fit: Fit) -> list[str]:
    scale = "the coefficients in data units"
    if fit.training.spec.standardization.standardize:
        scale = (
            "standardized coefficients: binary inputs were scaled to a range of 1 and others to a "
            "standard deviation of 0.5 (Gelman et al. 2008)"
        )
    response, count = fit.training.response, fit.training.dropped
    dropped = f", having dropped {count:,} rows with missing values" if count else ""
    learnt = ""
    if "scales_at_bound" in fit.solution.diagnostics:
        learnt = " Its scales were learnt by maximizing the evidence, and then taken as known."
    elif isinstance(fit.prior, SpikeSlab):
        learnt = " It makes each coefficient either exactly zero or normal."
    text = (
        f"We modelled the probability that {response.name} = {response.event} by Bayesian probit "
        f"regression, with probitvb {__version__}, on {facts.nobs(fit):,} observations{dropped}. "
        f"The prior was {fit.prior}, on {scale}.{learnt} The posterior was "
        f"{_METHODS.get(facts.method(fit), 'found by ' + fit.solver.title)}. Intervals are "
        "equal-tailed. Leave-one-out predictions come from the cavity distributions of "
        "expectation propagation (on which see Chopin and Ridgway 2017)."
    )
    cited = f"{_PAPER} The other works are as cited there."
    return [_paragraph(text), _paragraph(cited, "references")]


def render(fit: Fit, title: str | None, alpha: float) -> str:
    optional("matplotlib", "plot")
    total = fit.training.rows.design.shape[1]
    summary = summaries.summary(fit, alpha, None if total <= _MOST_ROWS else _TOP)
    title = title or f"Bayesian probit regression of {fit.training.response.name}"
    sections = {
        "Model and data": [summary.facts_html()],
        "Coefficients": _coefficients(fit, summary, alpha),
        "Marginal effects": _effects(fit, alpha),
        "Predictive performance": _performance(fit),
        "Accuracy audit": [_audit(fit)],
        "Methods": _methods(fit),
    }
    body = [_paragraph(note.message, "warning") for note in fit.notes]
    for heading, parts in sections.items():
        body += [f"<h2>{heading}</h2>", *parts]
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(plain(title))}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{for_html(title)}</h1>\n" + "\n".join(body) + "\n</body>\n</html>\n"
    )


def report(fit: Fit, path: FilePath, title: str | None = None, alpha: float = 0.05) -> Path:
    """Write one self-contained HTML page about the fit, and return its path."""
    with replacing(path) as file:
        file.write(render(fit, title, alpha).encode(errors="replace"))
    return Path(path).expanduser()
