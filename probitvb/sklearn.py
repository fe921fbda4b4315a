"""A scikit-learn classifier. Only this module imports scikit-learn, which is an optional extra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri_exp

from .data.columns import spelt
from .data.containers import as_frame, is_frame
from .errors import DataError, DataWarning, MissingExtraError, OptionError
from .fitted import unwrap_results
from .inference.methods import choose_solver
from .inference.solver import Solver
from .model import ProbitVB
from .priors import Normal, Prior
from .results.categories import log_outcomes
from .utils.arguments import require_choice
from .utils.notes import caller, collecting, give
from .utils.progress import showing
from .utils.types import Array, Matrix, Vector

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import Tags, multiclass, validation  # Tags came with 1.6
except ImportError as error:
    raise MissingExtraError(
        "This needs scikit-learn 1.6 or later. Run `pip install --upgrade scikit-learn`, or "
        "install probitvb with its 'sklearn' extra."
    ) from error

__all__ = ["ProbitVBClassifier"]


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


@contextmanager
def _naming_text_columns(x: Matrix) -> Iterator[None]:
    """Where scikit-learn cannot read the features as numbers, say which column is at fault."""
    try:
        yield
    except ValueError as error:
        if is_frame(x):
            frame = as_frame(x)
            columns = [(repr(name), frame.series(k)) for k, name in enumerate(frame.columns)]
        elif isinstance(x, np.ndarray) and x.ndim == 2:
            columns = [(str(k), column) for k, column in enumerate(x.T)]
        else:
            raise
        for name, column in columns:
            texts = pd.Series([value for value in pd.unique(column) if isinstance(value, str)])
            if len(words := texts[pd.to_numeric(texts, errors="coerce").isna()]):
                raise DataError(
                    f"Column {name} of X holds text, such as {str(words.iloc[0])!r}, and the "
                    "classifier needs numbers. Encode it with OneHotEncoder in a pipeline, or use "
                    "probit_vb with a formula."
                ) from error
        raise


def _frequencies(sample_weight: Vector, n: int) -> Array:
    """Return `sample_weight` as n frequencies, none negative and not all zero."""
    weights = validation.check_array(
        np.full(n, sample_weight) if isinstance(sample_weight, Real) else sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        input_name="sample_weight",
    )
    if weights.shape != (n,):
        raise DataError(f"sample_weight has shape {weights.shape}, but X has {n:,} rows.")
    if weights.min() < 0:
        raise DataError(
            f"sample_weight counts observations, so it cannot be negative: {weights.min():g}."
        )
    if not weights.any():
        raise DataError("Every sample_weight is zero, so no rows are left to fit.")
    return weights


class ProbitVBClassifier(ClassifierMixin, BaseEstimator):
    """Bayesian probit regression for two classes, with no penalty to tune.

    Parameters
    ----------
    prior : "auto", float, Normal or SpikeSlab
        "auto" learns one scale for the main effects and one for the pairs. A number is the prior
        sd of every standardized coefficient.
    method : {"ep", "pfm", "mf", "exact"} or a configured solver
        As in `probit_vb`.
    interactions : bool
        Whether to add the product of every pair of features. A large design of such products
        is never stored, so a thousand features are no trouble.
    fit_intercept : bool
        Whether the model has an intercept.
    standardize : bool
        Whether the prior is on standardized coefficients. `coef_` is in the units of X either way.

    Attributes
    ----------
    classes_ : array of shape (2,)
        The labels, sorted. The model is of the probability of the second.
    coef_ : array of shape (1, coefficients)
        Posterior means: the features, and then any pairs in the order (0, 1), (0, 2), ... (1, 2).
    feature_importances_ : array of shape (features,)
        For each feature, the root sum of squares of the standardized coefficients that involve it.
        With `interactions=True`, `RFE` and `SelectFromModel` rank the features by it.
    intercept_ : array of shape (1,)
        Its posterior mean, or 0 without `fit_intercept`.
    results_ : ProbitVBResults
        The whole fit, with `summary()`, `conf_int()`, `loo()` and the rest.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from probitvb.sklearn import ProbitVBClassifier
    >>> model = ProbitVBClassifier().fit(mroz[["k5", "age", "inc"]], mroz["lfp"])
    >>> model.predict_proba(mroz[["k5", "age", "inc"]][:3])
    >>> model.results_.summary()
    """

    def __init__(
        self,
        prior: str | float | Prior = "auto",
        *,
        method: str | Solver = "ep",
        interactions: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
    ) -> None:
        self.prior, self.method, self.interactions = prior, method, interactions
        self.fit_intercept, self.standardize = fit_intercept, standardize

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class, tags.input_tags.sparse = False, True
        return tags

    def _checked_prior(self) -> Prior:
        if isinstance(self.prior, Prior):
            return self.prior
        if isinstance(self.prior, Real) or (isinstance(self.prior, str) and self.prior == "auto"):
            return Normal(self.prior)
        raise OptionError(
            f"prior must be 'auto', a number, Normal(...) or SpikeSlab(...), not {self.prior!r}."
        )

    @property
    def coef_(self) -> Array:
        # scikit-learn's selectors take any coef_ to have one entry for each feature, and turn to
        # feature_importances_ only if there is none.
        asker = caller()[0].f_globals.get("__name__", "")
        if self._has_pairs and asker.startswith("sklearn.feature_selection"):
            raise AttributeError(
                "With interactions=True, coef_ has entries for the pairs too, so it cannot rank "
                "the features. Use feature_importances_."
            )
        return self._coef

    @property
    def feature_importances_(self) -> Array:
        validation.check_is_fitted(self, "results_")
        squares = self.results_.standardized.params.to_numpy()[int(self._has_intercept) :] ** 2
        count = len(self._names)
        totals = squares[:count]
        for members in np.triu_indices(count, 1) if self._has_pairs else ():
            totals = totals + np.bincount(members, squares[count:], count)
        return np.sqrt(totals)

    def _exog(self, x: Matrix) -> Matrix:
        """Return validated features in the form that the model reads."""
        ones = np.ones((x.shape[0], int(self._has_intercept)))
        if self._has_pairs:
            return pd.DataFrame(x.toarray() if sparse.issparse(x) else x, columns=self._names)
        if sparse.issparse(x):
            return sparse.hstack([sparse.csr_matrix(ones), x], format="csr")
        return np.hstack([ones, x])

    def _model(self, x: Matrix, y: pd.Series, weights: Array | None, prior: Prior) -> ProbitVB:
        """Return the model of a categorical y: a formula's if there are pairs, else a matrix's."""
        options: dict[str, Any] = {
            "prior": prior,
            "standardize": self.standardize,
            "event": y.cat.categories[1],
            "freq_weights": weights,
        }
        if self._has_pairs:
            name = _unused_name(y.name.replace("`", "'"), self._names)
            formula = f"{spelt(name)} ~ {'' if self._has_intercept else '0 + '}.^2"
            data = pd.concat([self._exog(x), y.rename(name)], axis=1)
            return ProbitVB.from_formula(formula, data, context={}, **options)
        if hasattr(self, "feature_names_in_"):
            options["names"] = ["Intercept"] * self._has_intercept + self._names
        return ProbitVB(y, self._exog(x), **options)

    def fit(self, X: Matrix, y: Vector, sample_weight: Vector = None) -> ProbitVBClassifier:
        """Find the posterior.

        Parameters
        ----------
        X : array, frame or sparse matrix of shape (rows, features)
            Numbers, with no missing values.
        y : array-like of shape (rows,)
            Any two labels.
        sample_weight : array-like of shape (rows,), optional
            Frequencies: a weight of 2 is the row twice, and 0 drops it. So their scale matters.

        Returns
        -------
        self
        """
        prior = self._checked_prior()
        choose_solver(self.method)
        for name in "interactions", "fit_intercept":
            require_choice(name, getattr(self, name), (True, False))
        response = getattr(y, "name", None)
        with _naming_text_columns(X):
            X, y = validation.validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        multiclass.check_classification_targets(y)
        weights = None
        if sample_weight is not None:
            weights = _frequencies(sample_weight, len(y))
            kept = np.flatnonzero(weights)
            X, y, weights = X[kept], y[kept], weights[kept]
        classes, events = np.unique(y, return_inverse=True)
        if len(classes) > 2:
            raise DataError(
                f"Only binary classification is supported. y has {len(classes):,} classes: wrap "
                "the estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        if len(classes) < 2:
            raise DataError(f"y has only one class, {classes.tolist()[0]!r}, in the rows used.")
        self._has_intercept, self._has_pairs = bool(self.fit_intercept), bool(self.interactions)
        numbered = [f"x{k + 1}" for k in range(X.shape[1])]
        names = list(getattr(self, "feature_names_in_", numbered))
        self._names = [_unused_name(name, names) if name == "Intercept" else name for name in names]
        name = "y" if response in (None, "") else str(response)
        outcomes = pd.Series(pd.Categorical.from_codes(events, classes), name=name)
        with collecting(DataWarning) as notes:
            model = self._model(X, outcomes, weights, prior)
        # Fractional weights are usual in scikit-learn, and no sign of a survey.
        give(note for note in notes if note.code != "fractional-frequencies")
        self.results_, self.classes_ = model.fit(self.method, progress=False), classes
        params = self.results_.params.to_numpy(copy=True)
        self.intercept_ = params[:1] if self._has_intercept else np.zeros(1)
        self._coef = params[None, int(self._has_intercept) :]
        return self

    def predict_log_proba(self, X: Matrix) -> Array:
        """Return the logs of `predict_proba`, which keep their digits far into the tails."""
        validation.check_is_fitted(self, "results_")
        with _naming_text_columns(X):
            X = validation.validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        fit = unwrap_results(self.results_, "results_")
        with showing(False):
            return log_outcomes(fit, fit.training.spec.rows(self._exog(X)))

    def predict_proba(self, X: Matrix) -> Array:
        """Return the probability of each of `classes_`, averaged over the posterior; (rows, 2)."""
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: Matrix) -> Array:
        """Return the probit of the second class's probability: Φ of it is `predict_proba`.

        It is nearer to zero than `X @ coef_.T + intercept_`, the more so the less certain that is.
        """
        first, second = self.predict_log_proba(X).T
        return np.sign(first - second) * ndtri_exp(np.minimum(first, second))

    def predict(self, X: Matrix) -> Array:
        """Return the more probable label of each row."""
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(np.intp)]
