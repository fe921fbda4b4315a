"""A report's account of its methods and their accuracy, and the works that it cites."""

from __future__ import annotations

from .._version import __version__
from ..priors import SpikeSlab
from ..results.fit import Fit
from ..results.units import uses_sandwich
from .accuracy import accuracy
from .page import Section, Text
from .wording import chance, counted, handed_over, joined, sample_size, sandwich_units

_PAPER = "Fasano, Durante and Zanella 2022"
_EP = "Chopin and Ridgway 2017"
_SUN = "Durante 2019"
_SCALING = "Gelman et al. 2008"
_LKJ = "Lewandowski, Kurowicka and Joe 2009"
_RESIDUALS = "Gelman and Hill 2007"
_SANDWICH = "Binder 1983"
_DF = "Bell and McCaffrey 2002"
_WORKS = {
    _DF: "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28, 169–181.",
    _SANDWICH: "Binder, D. A. (1983). On the variances of asymptotically normal estimators from "
    "complex surveys. International Statistical Review 51, 279–292.",
    _EP: "Chopin, N. and Ridgway, J. (2017). Leave Pima Indians alone: binary regression as a "
    "benchmark for Bayesian computation. Statistical Science 32, 64–87.",
    _SUN: "Durante, D. (2019). Conjugate Bayes for probit regression via unified skew-normal "
    "distributions. Biometrika 106, 765–779.",
    _PAPER: "Fasano, A., Durante, D. and Zanella, G. (2022). Scalable and accurate variational "
    "Bayes for high-dimensional binary regression models. Biometrika 109, 901–919.",
    _RESIDUALS: "Gelman, A. and Hill, J. (2007). Data Analysis Using Regression and "
    "Multilevel/Hierarchical Models. Cambridge University Press.",
    _SCALING: "Gelman, A., Jakulin, A., Pittau, M. G. and Su, Y.-S. (2008). A weakly informative "
    "default prior distribution for logistic and other regression models. Annals of Applied "
    "Statistics 2, 1360–1383.",
    _LKJ: "Lewandowski, D., Kurowicka, D. and Joe, H. (2009). Generating random correlation "
    "matrices based on vines and extended onion method. Journal of Multivariate Analysis 100, "
    "1989–2001.",
}
_APPROXIMATIONS = {
    "pfm": f"partially-factorized variational Bayes ({_PAPER}), which gives a unified skew-normal "
    "distribution",
    "mf": f"mean-field variational Bayes (see {_PAPER})",
    "ep": f"expectation propagation (see {_EP})",
}


def _model(fit: Fit) -> list[str]:
    """The sentences on the data and the likelihood."""
    training, options = fit.training, fit.training.options
    reasons = [(training.dropped, "with missing values"), (options.weightless, "of weight 0")]
    dropped = joined([f"{counted(count, 'row')} {why}" for count, why in reasons if count])
    outcome = fit.outcome
    ordered = f"the {len(outcome.levels)} ordered categories of {outcome.name}"
    modelled = ordered if outcome.axis else chance(training)
    text = [
        f"We modelled {modelled} by Bayesian {outcome.model_name} regression, on "
        f"{sample_size(training)}{dropped and ', having dropped ' + dropped}."
    ]
    if outcome.cutpoint_names:
        text.append(
            "The probability of a category or a lower one is Φ(c − η), for that category's "
            "cutpoint c and the linear predictor η."
        )
    if training.weights is not None and not training.sampled:
        text.append("Each row counted as many times as its frequency weight.")
    effects: dict[str, list[str]] = {}
    for term in training.spec.groups:
        names = effects.setdefault(f"the {len(term.levels):,} levels of {term.factor}", [])
        names += ["an intercept" if k == "Intercept" else f"a slope in {k}" for k in term.names]
    if effects:
        listed = "; ".join(f"{joined(names)} for each of {k}" for k, names in effects.items())
        text.append(
            f"The model has normally distributed group effects: {listed}. Coefficients compare "
            "rows of one group. Effects on the probability are averaged over the rows used, each "
            "with the fitted effects of its own groups."
        )
    return text


def _priors(fit: Fit) -> list[str]:
    """The sentences on the priors."""
    spec, scale = fit.training.spec, "the coefficients in data units"
    if spec.standardization.standardize:
        scale = (
            "standardized coefficients: binary inputs were scaled to a range of 1 and others to a "
            f"standard deviation of 0.5 ({_SCALING})"
        )
    text = [f"The prior was {fit.prior}, on {scale}."]
    if treatment := fit.diagnostics.get("learnt_scales"):
        fate = "were integrated over" if treatment == "integrated" else "were then taken as known"
        text.append(
            "Its learnt scales are given at their posterior medians, and "
            f"{fate}. For each, the standard deviation that its coefficients give the linear "
            "predictor had a half-Cauchy prior of scale 1, tapered far out."
        )
    elif "scales_at_bound" in fit.diagnostics:  # a file from before the scales had a prior
        text.append("Its scales were learnt by maximizing the evidence, and then taken as known.")
    elif isinstance(fit.prior, SpikeSlab):
        text.append("It makes each coefficient either exactly zero or normal.")
    if fit.outcome.cutpoint_names:
        text.append("Each cutpoint had the prior of an intercept, subject to their order.")
    if spec.groups and (prior := fit.finished.problem.group_prior) is not None:
        correlations = f", and their correlations an LKJ prior of shape {prior.lkj:g} ({_LKJ})"
        text.append(
            "The standard deviations of the group effects had exponential priors of mean "
            f"{prior.scale:g}{correlations * any(len(term.names) > 1 for term in spec.groups)}."
        )
    return text


def _posterior(fit: Fit) -> list[str]:
    """The sentences on how the posterior and its intervals were computed."""
    training, diagnostics = fit.training, fit.diagnostics
    further = ["the group effects' covariance"] * bool(training.spec.groups)
    further += ["the cutpoints"] * bool(fit.outcome.cutpoint_names)
    further += ["the prior's scales"] * (diagnostics.get("learnt_scales") == "integrated")
    if "sampler" in diagnostics:
        conjugate = not (further or isinstance(fit.prior, SpikeSlab))
        shape = f", a unified skew-normal ({_SUN})," * conjugate
        text = [f"The exact posterior{shape} was sampled by Markov chain Monte Carlo."]
        if handed_over(fit):
            text.insert(0, f"By its own check, expectation propagation (see {_EP}) was too rough.")
    else:
        how = _APPROXIMATIONS.get(fit.solver.name, fit.solver.title)
        over = f", with numerical integration over {joined(further)}" * bool(further)
        text = [f"The posterior was approximated by {how}{over}."]
    if training.sampled:
        text.append("Sampling weights were scaled to a mean of 1, and multiply the log likelihood.")
    corrected = diagnostics.get("skew_corrected", {"nodes", "skewness"} <= diagnostics.keys())
    if uses_sandwich(training):
        text.append(
            "Standard deviations come from a sandwich covariance estimated from "
            f"{sandwich_units(fit)} ({_SANDWICH}). Intervals use the larger of that and a one-step "
            "jackknife standard deviation, with a t distribution on effective degrees of freedom "
            f"(see {_DF})."
        )
    elif corrected and "sampler" not in diagnostics:
        text.append("Intervals are equal-tailed, and corrected for the posterior's skewness.")
    else:
        text.append("Intervals are equal-tailed.")
    return text


def methods(fit: Fit) -> list[Section]:
    """The section on the methods, and one that lists each work that it cites."""
    checks = (
        "Leave-one-out predictions come from the cavity distributions of expectation propagation"
        f"{f' (see {_EP})' * (fit.solver.name != 'ep')}. Residuals were averaged in bins "
        f"({_RESIDUALS})."
    )
    software = (
        f"The software was probitvb {__version__}, which builds on published methods for probit "
        f"regression ({_PAPER})."
    )
    computation = [*_posterior(fit), *[checks] * fit.training.has_rows, software]
    paragraphs = [" ".join(_model(fit) + _priors(fit)), " ".join(computation)]
    cited = [work for name, work in _WORKS.items() if any(name in p for p in paragraphs)]
    return [
        Section("Methods", [Text(paragraph) for paragraph in paragraphs]),
        Section("References", [Text(work, "reference") for work in cited]),
    ]


def audit(fit: Fit) -> Section:
    """The section on whether the algorithm converged, and how accurate its answer is."""
    ending = "converged" if fit.solution.converged else "did not converge"
    text = f"The algorithm {ending} in {counted(fit.solution.n_iter, 'iteration')}."
    return Section("Accuracy audit", [Text(f"{text} {accuracy(fit).paragraph}")])
