"""The scikit-learn estimator."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from joblib import parallel_config
from scipy import sparse
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from probitvb import DataError, DataWarning, Normal, OptionError, SpikeSlab
from probitvb.sklearn import ProbitVBClassifier

pytestmark = pytest.mark.filterwarnings("ignore::probitvb.ApproximationWarning")
COLUMNS = ["k5", "age", "inc"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(ProbitVBClassifier())
    passed = {result["check_name"] for result in results if result["status"] == "passed"}
    assert "check_sample_weight_equivalence_on_sparse_data" in passed


@pytest.mark.filterwarnings("ignore::probitvb.DataWarning")
@pytest.mark.parametrize("interactions", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_it_is_the_fit_of_the_formula(mroz, interactions, intercept):
    x, terms = mroz[COLUMNS], f"(k5 + age + inc)^{1 + interactions}"
    res = fit(f"lfp ~ {int(intercept)} + {terms}", mroz, "ep", prior=Normal("auto"))
    model = ProbitVBClassifier(interactions=interactions, fit_intercept=intercept).fit(x, mroz.lfp)
    assert model.classes_.tolist() == ["no", "yes"]
    pd.testing.assert_series_equal(model.results_.params, res.params)
    np.testing.assert_allclose(model.predict_proba(x)[:, 1], res.predict(mroz))
    np.testing.assert_allclose(ndtr(model.decision_function(x)), res.predict(mroz))
    columns = PolynomialFeatures(1 + interactions, interaction_only=True, include_bias=False)
    linear = columns.fit_transform(x) @ model.coef_.T + model.intercept_
    np.testing.assert_allclose(linear[:, 0], res.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("interactions", [False, True])
def test_sparse_input_and_weights_of_zero(mroz, interactions):
    x, y, w = mroz[COLUMNS].to_numpy(), mroz.lfp.to_numpy(), np.arange(len(mroz)) % 3
    model = ProbitVBClassifier(interactions=interactions)
    weighted = clone(model).fit(sparse.csc_array(x), y, sample_weight=w)
    repeated = model.fit(x.repeat(w, axis=0), y.repeat(w))
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, rtol=1e-5)
    np.testing.assert_allclose(
        weighted.predict_proba(x), repeated.predict_proba(sparse.coo_matrix(x)), rtol=1e-5
    )


def test_fractional_weights_are_quiet_and_other_doubts_are_not(mroz):
    halves = np.full(len(mroz), 0.5)
    assert ProbitVBClassifier().fit(mroz[COLUMNS], mroz.lfp, halves).results_.nobs == 376
    coded = mroz[COLUMNS].assign(age=mroz.age.mask(mroz.index < 5, 999))
    with pytest.warns(DataWarning, match="999"):
        ProbitVBClassifier().fit(coded, mroz.lfp, halves)


@pytest.mark.parametrize("interactions", [False, True])
def test_any_names_of_features(mroz, interactions):
    names = ["y", "Intercept", "income ($ `k`)"]
    x, model = mroz[COLUMNS].set_axis(names, axis=1), ProbitVBClassifier(interactions=interactions)
    plain = clone(model).fit(x.to_numpy(), mroz.lfp)
    np.testing.assert_allclose(model.fit(x, mroz.lfp).coef_, plain.coef_)
    np.testing.assert_allclose(model.predict_proba(x), plain.predict_proba(x.to_numpy()))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(x[names[::-1]])


@pytest.mark.parametrize("interactions", [False, True])
def test_sparse_columns_and_the_response_keep_their_names(mroz, interactions):
    x, model = mroz[COLUMNS], ProbitVBClassifier(interactions=interactions)
    expected = clone(model).fit(x, mroz.lfp).results_.params
    res = model.fit(x.astype(pd.SparseDtype(float, 0)), mroz.lfp.rename("in work")).results_
    pd.testing.assert_series_equal(res.params, expected, rtol=1e-5)
    assert (res.model.endog_names, res.model.event) == ("in work", "yes")


@pytest.mark.parametrize("labels", [("a", "A "), (-99, 1), (1.0, 2.0), ("1", "2")])
def test_any_two_labels_are_taken_as_they_are(mroz, labels):
    y = np.array(sorted(labels))[1 * (mroz.lfp == "yes")]
    model = ProbitVBClassifier(5).fit(mroz[COLUMNS], y)
    assert model.results_.nobs == 753 and model.coef_[0, 0] == pytest.approx(-0.79, abs=0.03)


def test_a_class_that_looks_like_a_missing_value_is_kept_with_a_warning(mroz):
    with pytest.warns(DataWarning, match="'lfp' is 'NA'"):
        model = ProbitVBClassifier(5).fit(mroz[COLUMNS], mroz.lfp.replace("no", "NA"))
    assert model.results_.nobs == 753


def test_a_text_column_is_named(mroz):
    x = mroz[["age", "wc", "inc"]]
    with pytest.raises(DataError, match="Column 'wc' of X holds text, such as 'no'.*OneHot"):
        ProbitVBClassifier().fit(x, mroz.lfp)
    model = ProbitVBClassifier().fit(mroz[COLUMNS].to_numpy(), mroz.lfp)
    with pytest.raises(DataError, match="Column 1 of X holds text"):
        model.predict(x.to_numpy())


@pytest.mark.parametrize("select", [RFE, SelectFromModel])
def test_selectors_keep_the_features_that_matter_only_as_a_pair(select):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((300, 4)) * [1e-3, 1, 1, 100]
    y = x[:, 1] * x[:, 3] / 50 + rng.standard_normal(300) > 0
    selector = select(ProbitVBClassifier(2, interactions=True)).fit(x, y)
    np.testing.assert_array_equal(selector.transform(x), x[:, [1, 3]])


def test_scores_stay_finite_and_ordered_where_probabilities_round_to_one():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 1))
    model = ProbitVBClassifier().fit(x, x[:, 0] + rng.standard_normal(3000) > 0)
    far = np.array([[-50.0], [-20], [20], [50]])
    scores = model.decision_function(far)
    assert np.all(model.predict_proba(far)[2:, 1] == 1)
    assert np.isfinite(scores).all() and np.all(np.diff(scores) > 0)


def test_pairs_are_not_stored():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 400))
    tracemalloc.start()
    model = ProbitVBClassifier(5, interactions=True).fit(x, np.arange(200) % 2)
    model.predict(x[:50])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.coef_.shape == (1, 80_200) and peak < 200 * 80_200 * 8 / 2


def test_a_search_over_priors_in_two_processes(mroz):
    x, pipeline = mroz[COLUMNS], make_pipeline(StandardScaler(), ProbitVBClassifier())
    grid = {"probitvbclassifier__prior": [1e-3, Normal("auto"), SpikeSlab({"order 1": 1})]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=2, n_jobs=2)
    with parallel_config("multiprocessing"):  # where it forks, nothing is imported again
        scores = search.fit(x, mroz.lfp).cv_results_["mean_test_score"]
    assert scores[0] < min(scores[1:])
    again = pickle.loads(pickle.dumps(search.best_estimator_))
    np.testing.assert_array_equal(again.predict_proba(x), search.predict_proba(x))
    assert "x1" in str(again[-1].results_.summary())


@pytest.mark.parametrize(
    "options, weights, error, pattern",
    [
        ({"prior": "wide"}, None, OptionError, "prior must be"),
        ({"interactions": 2}, None, OptionError, "interactions"),
        ({"method": "nuts"}, None, OptionError, "method must be"),
        ({}, [1, -1, 1, 1], DataError, "negative"),
        ({}, [1, 0, 1, 0], DataError, "only one class, 'a'"),
    ],
)
def test_refusals(options, weights, error, pattern):
    with pytest.raises(error, match=pattern):
        ProbitVBClassifier(**options).fit([[0], [1], [2], [3]], list("abab"), weights)


def test_scikit_learn_is_optional():
    code = (
        "import sys, probitvb; assert 'sklearn' not in sys.modules; "
        "sys.modules['sklearn'] = None; import probitvb.sklearn"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MissingExtraError" in done.stderr and "'sklearn' extra" in done.stderr
