"""The object that a fit returns.

It holds no logic. Each of its methods and attributes is a function of a `Fit`, written in
`results`, `diagnostics` or `display`, and is bound here under its public name.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

from .diagnostics.predictive import goodness, leave_out
from .display import averages, effects, plots, summaries
from .display.report import report
from .errors import OptionError
from .results import attributes, coefficients, draws, exports, groups, hypotheses, predictions
from .results.credible_sets import credible_sets
from .results.fit import Fit
from .results.parallel_slopes import parallel_slopes_test
from .utils.arguments import refuse_unknown
from .utils.notes import give
from .utils.progress import showing
from .utils.types import Combination, FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .model import ProbitVB

P = ParamSpec("P")
T = TypeVar("T")

# Keywords that people bring from R, marginaleffects and statsmodels, and what to write here.
_WAYS = {
    "type linear": "Probabilities are the default, and which='linear' gives the linear predictor.",
    "newdata data new_data": (
        "predict and its kin take new data as their first argument, and avg_predictions and "
        "avg_comparisons as newdata=. get_margeff is over the rows used, in which atexog= sets "
        "values."
    ),
    "variables": "avg_comparisons takes one variable, as its first argument.",
    "alpha level conf_level prob": (
        "Give alpha=0.05 for 95% where the intervals are made, as in summary(alpha=0.05)."
    ),
    "re_form allow_new_levels": "For group terms, pass groups='known', 'new' or 'zero'.",
    "wts sample_weight": "avg_predictions and avg_comparisons take them as weights=.",
    "hypothesis": "Compare the rows of a table of averages with its contrast() method.",
    "se_fit interval": "For sds and intervals, use get_prediction(...).summary_frame().",
}


def _method(
    function: Callable[Concatenate[Fit, P], T],
) -> Callable[Concatenate[ProbitVBResults, P], T]:
    """Turn a function of a fit into a method, which runs under the fit's `progress=` setting."""

    @wraps(function)
    def method(self: ProbitVBResults, /, *args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(method, [name for name in kwargs if name not in signature.parameters], _WAYS)
        with showing(self._fit.progress):
            return function(self._fit, *args, **kwargs)

    signature = inspect.signature(function)
    first, *rest = signature.parameters.values()
    receiver = first.replace(name="self", annotation=first.empty)
    vars(method)["__signature__"] = signature.replace(parameters=[receiver, *rest])
    return method


def _attribute(function: Callable[[Fit], object]) -> property:
    return property(_method(function))


def unwrap_results(results: object, what: str) -> Fit:
    """Return the fit behind results that the user passed as the argument `what`."""
    if not isinstance(results, ProbitVBResults):
        raise OptionError(f"{what} must be probitvb results, not a {type(results).__name__}.")
    return results._fit


class ProbitVBResults:
    """A fitted Bayesian probit regression. Every method of fitting returns one."""

    def __init__(self, model: ProbitVB, fit: Fit) -> None:
        self._model, self._fit = model, fit

    def __repr__(self) -> str:
        formula = " ".join((self._fit.training.formula or "a ready matrix").split())
        shown = formula if len(formula) <= 50 else formula[:47] + "..."
        size = f"{self.nobs:,} rows, {len(self._fit.training.coefficients):,} coefficients"
        state = "" if self.converged else ", not converged"
        return f"<ProbitVBResults: {shown}; {self.method}, {size}{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def model(self) -> ProbitVB:
        """The `ProbitVB` model that was fitted."""
        return self._model

    @property
    def standardized(self) -> ProbitVBResults:
        """The same results with coefficients on the standardized scale, where the prior is.

        It warns if the method's intervals are off on that scale alone.
        """
        view = self._fit.viewed(standardized=True)
        give(note for note in view.notes if note not in self._fit.notes)
        return ProbitVBResults(self._model, view)

    method = _attribute(attributes.method)
    prior = _attribute(attributes.prior)
    nobs = _attribute(attributes.nobs)
    n_iter = _attribute(attributes.n_iter)
    converged = _attribute(attributes.converged)
    diagnostics = _attribute(attributes.diagnostics)
    elbo = _attribute(attributes.elbo)
    elbo_trace = _attribute(attributes.elbo_trace)
    log_evidence = _attribute(attributes.log_evidence)

    params = _attribute(coefficients.params)
    bse = _attribute(coefficients.bse)
    tvalues = _attribute(coefficients.tvalues)
    prob_positive = _attribute(coefficients.prob_positive)
    pvalues = _attribute(coefficients.pvalues)
    inclusion_probs = _attribute(coefficients.inclusion_probs)
    credible_sets = _method(credible_sets)
    conf_int = _method(coefficients.conf_int)
    summary_frame = _method(coefficients.summary_frame)
    cov_params = _method(coefficients.cov_params)
    marginal = _method(coefficients.marginal)
    sun_params = _method(coefficients.sun_params)
    sample = _method(coefficients.sample)
    to_arviz = _method(exports.to_arviz)

    group_params = _attribute(groups.group_params)
    random_effects = _attribute(groups.random_effects)
    group_coefs = _attribute(groups.group_coefs)
    cutpoints = _attribute(groups.cutpoints)
    parallel_slopes_test = _method(parallel_slopes_test)

    t_test = _method(hypotheses.t_test)
    wald_test = _method(hypotheses.wald_test)
    f_test = _method(hypotheses.f_test)
    wald_test_terms = _method(hypotheses.wald_test_terms)
    llf = _attribute(attributes.llf)
    llnull = _attribute(attributes.llnull)
    llr = _attribute(attributes.llr)
    prsquared = _attribute(attributes.prsquared)
    df_model = _attribute(attributes.df_model)
    df_resid = _attribute(attributes.df_resid)
    aic = _attribute(attributes.aic)
    bic = _attribute(attributes.bic)
    deviance = _attribute(attributes.deviance)
    llr_pvalue = _attribute(attributes.llr_pvalue)
    summary2 = _attribute(attributes.summary2)

    predict = _method(predictions.predict)
    get_prediction = _method(predictions.get_prediction)
    posterior_epred = _method(draws.posterior_epred)
    posterior_predict = _method(draws.posterior_predict)
    loo = _method(leave_out.loo)
    goodness_of_fit = _method(goodness.goodness_of_fit)
    pred_table = _method(predictions.pred_table)
    fittedvalues = _attribute(predictions.fittedvalues)
    resid_response = _attribute(predictions.resid_response)
    resid_pearson = _attribute(predictions.resid_pearson)
    resid_dev = _attribute(predictions.resid_dev)

    get_margeff = _method(effects.get_margeff)
    avg_predictions = _method(averages.avg_predictions)
    avg_comparisons = _method(averages.avg_comparisons)
    effective_dose = _method(averages.effective_dose)

    summary = _method(summaries.summary)
    plot_coefs = _method(plots.plot_coefs)
    plot_effect = _method(plots.plot_effect)
    plot_calibration = _method(plots.plot_calibration)
    plot_residuals = _method(plots.plot_residuals)
    plot_ppc = _method(plots.plot_ppc)
    plot_random_effects = _method(plots.plot_random_effects)
    plot_interactions = _method(plots.plot_interactions)
    plot_elbo = _method(plots.plot_elbo)
    report = _method(report)

    def plot_marginal(
        self,
        what: Combination,
        others: ProbitVBResults
        | Sequence[ProbitVBResults]
        | Mapping[str, ProbitVBResults]
        | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """The density of a coefficient or combination, with its credible interval shaded.

        Parameters
        ----------
        what : str, mapping or sequence
            As in `marginal`.
        others : results, or a list or a mapping of them, optional
            More fits to overlay. A mapping's keys label them.
        alpha : float
            The shaded interval holds 1 − alpha of the posterior.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> tight = probit_vb("lfp ~ k5 + age", mroz, "ep", prior=probitvb.Normal(0.2))
        >>> res.plot_marginal("k5", others={"tight prior": tight})
        """
        if isinstance(others, Mapping):
            fits = [
                (str(label), unwrap_results(other, "others")) for label, other in others.items()
            ]
        else:
            listed = (
                others if isinstance(others, list | tuple) else [] if others is None else [others]
            )
            fits = [
                (fit.solver.name, fit)
                for fit in (unwrap_results(other, "others") for other in listed)
            ]
        return _method(plots.plot_marginal)(self, what, fits, alpha, ax)

    def save(self, path: FilePath, data: bool = True) -> None:
        """Write the fit to one file for `probitvb.load`.

        Parameters
        ----------
        path : str or path
            The file. An old one is replaced only once the new one is whole.
        data : bool
            Whether the file holds the rows and columns used. Without them, the loaded fit prints
            the same summary, and predicts and averages over new data. The file still has the names
            of levels and each group's effect. A wide fit cannot be saved without its rows, nor one
            on Dask with them.

        Returns
        -------
        None

        Examples
        --------
        >>> res.save("fit.pvb")
        >>> probitvb.load("fit.pvb").params
        >>> res.save("model.pvb", data=False)
        >>> probitvb.load("model.pvb").predict(mroz[:3])
        """
        from .storage.saving import save  # storage also makes models, and so stands above them

        _method(save)(self, path, data)
