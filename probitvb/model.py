"""The model: training data and a prior, ready to be fitted by any method."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._typing import Array
from .arguments import require_choice
from .design.matrix import StoredVariables, from_matrix
from .design.products import Layout, Products
from .design.training import Training, from_formula
from .errors import ConvergenceWarning, OptionError
from .limits import require_memory
from .notes import caller, warn
from .posterior.core import GaussianPrior, Space
from .posterior.spaces import make_space
from .priors import Normal, Prior, SpikeSlab
from .progress import showing
from .results.fit import Fit
from .results.notes import Note, audit_notes, scale_notes
from .results.results import ProbitVBResults
from .solvers.base import Solution, Solver
from .solvers.ep import EP
from .solvers.exact import Exact
from .solvers.learnt_scales import learn_scales
from .solvers.meanfield import MeanField
from .solvers.pfm import PFM
from .solvers.spike_slab import solve_spike_slab

SOLVERS: tuple[type[Solver], ...] = (PFM, MeanField, EP, Exact)
DEFAULT_PRIOR = Normal()


def check_options(prior: Any, standardize: Any, missing: Any, progress: Any) -> None:
    if not isinstance(prior, Normal | SpikeSlab):
        raise OptionError(f"prior must be Normal(...) or SpikeSlab(...), not {prior!r}.")
    require_choice("standardize", standardize, (True, False))
    require_choice("missing", missing, ("drop", "raise"))
    require_choice("progress", progress, (None, True, False))


def choose_solver(method: Any, prior: Prior) -> Solver:
    named = {solver.name: solver for solver in SOLVERS}
    if isinstance(method, str) and method.lower() in named:
        method = named[method.lower()]()
    if not isinstance(method, Solver):
        raise OptionError(
            f"method must be 'pfm', 'mf', 'ep', 'exact' or a configured solver such as "
            f"PFM(tol=1e-3), not {method!r}."
        )
    if isinstance(prior, SpikeSlab) and not isinstance(method, EP):
        raise OptionError(f"SpikeSlab() is fitted by EP, not {method.name!r}: use method='ep'.")
    return method


def formula_context(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names that a formula may use: those given, else those where the user called us."""
    if context is None:
        frame = caller()[0]
        return ChainMap(dict(frame.f_locals), frame.f_globals)
    if not isinstance(context, Mapping):
        raise OptionError(f"context must map names to objects, as in {{'f': f}}, not {context!r}.")
    return context


class ProbitVB:
    """A Bayesian probit model of a ready matrix, or of a formula through `from_formula`.

    Parameters
    ----------
    endog : array-like
        The response: 0/1, bool or two labels.
    exog : DataFrame, array, memory-mapped array, scipy.sparse matrix or Dask array
        The predictors. A column of ones is the intercept; none is added.
    prior, standardize, event, missing, progress
        As in `probit_vb`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        prior: Prior = DEFAULT_PRIOR,
        standardize: bool = True,
        event: Any = None,
        missing: str = "drop",
        progress: bool | None = None,
    ) -> None:
        check_options(prior, standardize, missing, progress)
        with showing(progress):
            self._training = from_matrix(endog, exog, standardize, event, missing)
        self.prior, self._progress = prior, progress

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        prior: Prior = DEFAULT_PRIOR,
        standardize: bool = True,
        event: Any = None,
        missing: str = "drop",
        progress: bool | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> ProbitVB:
        """The model of a formula. The arguments are those of `probit_vb`."""
        check_options(prior, standardize, missing, progress)
        training = from_formula(
            formula, data, formula_context(context), standardize, event, missing
        )
        return cls._of(training, prior, progress)

    @classmethod
    def _of(cls, training: Training, prior: Prior, progress: bool | None) -> ProbitVB:
        model = cls.__new__(cls)
        model._training, model.prior, model._progress = training, prior, progress
        return model

    def __repr__(self) -> str:
        n, p = self._training.rows.design.shape
        return f"<ProbitVB of {self.endog_names}: {n:,} rows, {p:,} coefficients>"

    @property
    def formula(self) -> str | None:
        """The formula, or None for a ready matrix."""
        return self._training.formula

    @property
    def event(self) -> Any:
        """The value of the response whose probability is modelled."""
        return self._training.response.event

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._training.response.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self._training.spec.encoder.names)

    @property
    def endog(self) -> Array:
        """1 for the event and 0 otherwise, for each row used."""
        return self._training.response.y.copy()

    @property
    def exog(self) -> Any:
        """The design matrix in data units. It is built on request: a fit does not need it."""
        variables, encoder = self._training.variables, self._training.spec.encoder
        if isinstance(variables, StoredVariables):
            return variables.matrix
        n, p = self._training.rows.design.shape
        require_memory(2.0 * n * p, f"The {n:,} × {p:,} design", "Use predict(which='linear').")
        inputs = encoder.inputs(encoder.values(variables.take(slice(None))), n, 0)
        return Products(inputs, Layout(encoder.index)).dense()

    def fit(self, method: str | Solver = "pfm", *, progress: bool | None = None) -> ProbitVBResults:
        """Find the posterior. `method` and `progress` are as in `probit_vb`."""
        require_choice("progress", progress, (None, True, False))
        results, notes = self._fit_quietly(choose_solver(method, self.prior), progress)
        for message, category in notes:
            if category is not None:
                warn(message, category)
        return results

    def _fit_quietly(
        self, solver: Solver, progress: bool | None
    ) -> tuple[ProbitVBResults, list[Note]]:
        """The results, and the warnings that are due."""
        progress = self._progress if progress is None else progress
        n, p = self._training.rows.design.shape
        require_memory(
            8.0 * min(n, p) ** 2, f"A model of {n:,} rows × {p:,} coefficients", "Use fewer terms."
        )
        with showing(progress):
            solution, prior, notes = self._solve(solver)
            if not solution.converged:
                notes.append((solution.trouble, ConvergenceWarning))
            notes += audit_notes(solver, solution, self._training.spec.encoder)
        fit = Fit(self, self._training, solver, prior, solution, [n for n, _ in notes], progress)
        return ProbitVBResults(fit), notes

    def _space(self, prior: GaussianPrior) -> Space:
        rows = self._training.rows
        return make_space(rows.design, self._training.response.signs, rows.offset, prior)

    def _solve(self, solver: Solver) -> tuple[Solution, Prior, list[Note]]:
        prior, rows, encoder = self.prior, self._training.rows, self._training.spec.encoder
        data = rows.design, self._training.response.signs, rows.offset
        if isinstance(prior, SpikeSlab):
            assert isinstance(solver, EP)
            return (
                solve_spike_slab(solver, *data, *prior.moments(encoder)),
                prior.learnt(encoder),
                [],
            )
        assert isinstance(prior, Normal)
        gaussian = GaussianPrior(*prior.moments(encoder))
        if not np.isnan(gaussian.variance).any():
            return solver.solve(self._space(gaussian)), prior, []
        scales = learn_scales(*data, gaussian, encoder.orders)
        solution = solver.solve(self._space(scales.prior))
        solution.diagnostics["scales_at_bound"] = sorted(scales.at_lower + scales.at_upper)
        if solution.converged and not scales.converged:
            solution.converged = False
            solution.trouble = (
                "The search for the prior scales did not converge. Set them yourself."
            )
        return solution, prior.learnt(scales.values, encoder), scale_notes(scales)


def probit_vb(
    formula: str,
    data: Any,
    method: str | Solver = "pfm",
    *,
    prior: Prior = DEFAULT_PRIOR,
    standardize: bool = True,
    event: Any = None,
    missing: str = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> ProbitVBResults:
    """Fit a Bayesian probit regression.

    Parameters
    ----------
    formula : str
        Such as `"y ~ age * sex + bs(income, df=4)"` or `"y ~ .^2"`.
    data : pandas or polars frame, or dict of columns
        It is never changed.
    method : {"pfm", "mf", "ep", "exact"} or a configured solver
        PFM is nearly exact when predictors far outnumber rows, and warns when it is not. EP is
        accurate at any size.
    prior : Normal or SpikeSlab
        By default independent normals with sd 5 on the standardized coefficients.
    standardize : bool
        Whether the prior is on standardized coefficients or in data units. `params` are in data
        units either way.
    event : optional
        The value of the response to model: by default 1, True, or the last of two labels.
    missing : {"drop", "raise"}
        What to do with a row that has a gap in a column that the formula uses.
    progress : bool, optional
        Show progress bars always or never. By default long work shows one in a terminal or
        notebook.
    context : mapping, optional
        Your functions and constants that the formula names. By default, the caller's names.
    """
    check_options(prior, standardize, missing, progress)
    solver = choose_solver(method, prior)
    training = from_formula(formula, data, formula_context(context), standardize, event, missing)
    return ProbitVB._of(training, prior, progress).fit(solver)
