"""A fit that is saved with data=False answers as before, and its file holds no training row."""

import io
import json
import pickle
import re
import warnings
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import fit, fit_matrix, frame, problem
from scipy import sparse, stats

from probitvb import (
    DataError,
    DataWarning,
    Exact,
    Normal,
    NotAvailableError,
    OptionError,
    ProbitVBWarning,
    SpikeSlab,
    load,
)
from probitvb.storage import condensed
from probitvb.storage.quantiles import shaped_like

DATA = frame(160).assign(
    site=lambda d: d.index % 8,
    ward=lambda d: [f"ward no. {k % 20}" for k in d.index],
    grade=lambda d: d.y + (d.x > 2.3),
    w=lambda d: d.z / 3,
    rare=lambda d: 1 * ((d.index % 20 == 0) & (d.y == 1)),  # it has events alone: a skewed effect
    x=lambda d: d.x.where(d.index != 3),
)
DATA.index = [f"patient no. {k}" for k in DATA.index]
NEW = frame(12, seed=1).assign(site=[*range(8), 0, 1, 99, 99], rare=[0, 0, 1] * 4)
MODELS = {
    "pfm": ("y ~ poly(z, 2) + x * g + C(k, contr.sum) + offset(b / 4)", "pfm", {}),
    "mf": ("y ~ 0 + g + scale(x) + I(z^2) + z", "mf", {"freq_weights": "k"}),
    "skewed": ("y ~ x + rare + g", "ep", {}),
    "sandwich": ("y ~ x + g", "ep", {"sampling_weights": "w", "cluster": "ward"}),
    "survey": ("y ~ x + g", "ep", {"sampling_weights": "w", "strata": "h"}),
    "ordered": ("grade ~ 0 + x + g", "ep", {"ordered": True}),
    "groups": ("cbind(k, y) ~ x + (1 + z | site) + (1 | site:h)", "ep", {}),
    "independent slopes": ("y ~ x + (0 + h || site)", "ep", {}),
    "exact": ("y ~ x + rare", Exact(draws=4000), {}),
    "sparse": ("y ~ x * z + k + h", "ep", {"prior": SpikeSlab()}),
    "sampled sparse": ("y ~ x + z + k + h", Exact(draws=4000), {"prior": SpikeSlab()}),
    "learnt": ("y ~ x + z + g", "ep", {"prior": Normal("auto")}),
}
# 10,000 draws leave a bound off by 0.02 sd, and these tests take the worst of dozens of bounds.
BY_DRAWS = 0.1


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    """For a model's name: its fit, the fit that was loaded without rows, and the file."""
    folder = tmp_path_factory.mktemp("fits")

    @cache
    def pair(name):
        formula, method, options = MODELS[name]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ProbitVBWarning)
            res = fit(formula, DATA, method, **options)
        res.save(path := folder / f"{name}.pvb", data=False)
        return res, load(path), path

    return pair


def reopened(res, folder, **options):
    res.save(folder / "fit.pvb", data=False)
    return load(folder / "fit.pvb", **options)


def in_sds(table, expected):
    """The largest difference in each column of a table whose second column is the sd."""
    return np.abs((table.to_numpy() - expected.to_numpy()) / expected.to_numpy()[:, [1]]).max(0)


def contents(path):
    """All the text of a file, and all its numbers."""
    with zipfile.ZipFile(path) as bundle:
        text = json.dumps(json.loads(bundle.read("header.json")), ensure_ascii=False)
        arrays = [np.load(io.BytesIO(bundle.read(name))) for name in bundle.namelist()[1:]]
    written = np.array(re.findall(r"\d+\.\d+(?:e-?\d+)?", text), dtype=float)
    return text, [written, *arrays]


@pytest.mark.parametrize("name", MODELS)
def test_it_prints_the_same(pairs, name):
    res, again, _ = pairs(name)
    assert str(again.summary()) == str(res.summary())
    assert str(again.standardized.summary(alpha=0.1)) == str(res.standardized.summary(alpha=0.1))
    assert (again.prior, again.diagnostics, repr(again)) == (res.prior, res.diagnostics, repr(res))
    pd.testing.assert_series_equal(again.pvalues, res.pvalues, atol=1e-6)
    np.testing.assert_allclose(again.cov_params(), res.cov_params(), atol=1e-10)
    assert (again.conf_int(0.03) - res.conf_int(0.03)).div(res.bse, axis=0).abs().max().max() < 0.01
    for factor, table in getattr(res, "random_effects", {}).items():
        pd.testing.assert_frame_equal(again.random_effects[factor], table)


@pytest.mark.parametrize("name", MODELS)
def test_it_predicts_with_intervals(pairs, name):
    res, again, _ = pairs(name)
    np.testing.assert_allclose(again.predict(NEW), res.predict(NEW), atol=0.003)
    ours, theirs = (r.get_prediction(NEW, "linear").summary_frame() for r in (again, res))
    if name == "independent slopes":  # its own draws and marginals differ; a file has the draws
        scores = stats.zscore(res.posterior_epred(NEW, 40_000, 1, "linear").to_numpy())
        bounds = np.quantile(scores, [0.025, 0.975], axis=0) * theirs.se.to_numpy()
        theirs[["ci_lower", "ci_upper"]] = (theirs.predicted.to_numpy() + bounds).T
    errors = in_sds(ours, theirs)
    smoothing = 0.005 if name == "sampled sparse" else 1e-6  # which the original's own sds have
    assert errors[0] < 1e-6 and errors[1] < smoothing and errors[2:].max() < BY_DRAWS
    # A sampler's marginals blur a sharp edge, so its own draws are the better reference.
    se = res.posterior_epred(NEW, 4000, 0).std() if name == "exact" else res.get_prediction(NEW).se
    np.testing.assert_allclose(again.get_prediction(NEW).se, se, atol=0.01)


def test_the_bounds_of_ordered_categories(pairs):
    bounds = (r.get_prediction(NEW).conf_int() for r in pairs("ordered")[:2])
    np.testing.assert_allclose(*bounds, atol=0.005)


@pytest.mark.parametrize("name", MODELS)
def test_it_averages_over_new_data(pairs, name):
    res, again, _ = pairs(name)
    for ask in (
        lambda r: r.avg_predictions(newdata=NEW),
        lambda r: r.avg_comparisons("x", newdata=NEW),
    ):
        errors = in_sds(*(ask(r).summary_frame().iloc[:, :4] for r in (again, res)))
        assert errors[:2].max() < 0.05 and errors[2:].max() < 1.5 * BY_DRAWS


def test_a_binary_number_stays_a_contrast_of_its_two_values(pairs):
    res, again, _ = pairs("skewed")
    tables = [r.avg_comparisons("rare", newdata=NEW[:2]).summary_frame() for r in (again, res)]
    assert tables[0].index.tolist() == tables[1].index.tolist() == ["1 - 0"]


@pytest.mark.parametrize("name", ["skewed", "sandwich", "sparse"])
def test_a_contrast_that_was_not_tabulated(pairs, name):
    res, again, _ = pairs(name)
    text = "k + h[T.v]" if name == "sparse" else "x - 2*g[T.b] = 0.5"
    ours, theirs = (r.t_test(text).summary_frame() for r in (again, res))
    assert in_sds(ours.iloc[:, :4], theirs.iloc[:, :4]).max() < 1.5 * BY_DRAWS
    assert ours.pvalue.item() == pytest.approx(theirs.pvalue.item(), abs=0.02)
    assert again.wald_test(text).pvalue == pytest.approx(res.wald_test(text).pvalue, abs=0.01)


@pytest.mark.parametrize("name", ["sparse", "sampled sparse"])
def test_point_masses_are_kept(pairs, name):
    res, again, _ = pairs(name)
    zeros = (again.standardized.sample(4000, seed=0) == 0).mean()
    np.testing.assert_allclose(1 - zeros, res.inclusion_probs, atol=0.03)
    points = [-0.1, -1e-9, 0, 0.1]
    ours, theirs = (r.standardized.marginal("k") for r in (again, res))
    np.testing.assert_allclose(ours.cdf(points), theirs.cdf(points), atol=2e-3)


def test_a_skewed_coefficient_keeps_its_density(pairs):
    ours, theirs = (r.marginal("rare") for r in pairs("skewed")[1::-1])
    points = theirs.ppf([0.001, 0.03, 0.4, 0.77, 0.998])
    np.testing.assert_allclose(ours.pdf(points), theirs.pdf(points), rtol=0.06)
    assert ours.stats("s") == pytest.approx(theirs.stats("s"), abs=0.02) and ours.stats("s") > 0.5


def test_many_group_effects_take_their_covariance_from_the_draws(pairs, tmp_path, monkeypatch):
    monkeypatch.setattr(condensed, "_WHOLE_COVARIANCE", 10)
    res = pairs("groups")[0]
    tables = (
        r.get_prediction(NEW, "linear").summary_frame() for r in (reopened(res, tmp_path), res)
    )
    assert 1e-6 < in_sds(*tables).max() < 1.5 * BY_DRAWS


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_shape_of_draws_with_a_sharp_edge(noise):
    """A half-normal plus a normal is a skew-normal."""
    truth, draws = stats.halfnorm(scale=3), stats.halfnorm.rvs(size=(1, 10_000), random_state=0)
    shaped = shaped_like(draws, np.array([truth.mean()]), np.array([truth.std()]), noise)
    truth = stats.skewnorm(3, scale=10**0.5) if noise else truth
    q = np.array([[0.025, 0.5, 0.975]])
    np.testing.assert_allclose(shaped.ppf(q), truth.ppf(q), atol=0.05 * truth.std())


@pytest.mark.parametrize("name", MODELS)
def test_no_training_value_or_label_is_in_the_file(pairs, name):
    text, arrays = contents(pairs(name)[2])
    assert "patient no." not in text and "ward no." not in text
    assert not any({159, 160} & set(array.shape) for array in arrays[1:])
    values = DATA[["x", "z", "w"]].dropna().to_numpy().ravel()
    assert not any(np.isin(values, np.abs(array)).any() for array in arrays)


def test_that_search_finds_the_rows_where_they_are(pairs, tmp_path):
    pairs("sandwich")[0].save(tmp_path / "fit.pvb")
    text, arrays = contents(tmp_path / "fit.pvb")
    assert "patient no." in text and "ward no." in text
    assert any(np.isin(DATA.w, array).any() for array in arrays)


def test_no_row_can_be_read_from_the_small_sample_rule(pairs):
    """With sampling weights, the fit's own rule has a direction V x for each influential row x."""
    res, again, _ = pairs("survey")
    rows = res._fit.training.rows.design.dense()

    def closest(rule):
        implied = np.linalg.solve(rule.bread, rule.directions)
        cosines = rows @ implied / np.linalg.norm(implied, axis=0)
        return np.abs(cosines / np.linalg.norm(rows, axis=1)[:, None]).max()

    assert closest(again._fit.posterior.rule) < 0.9999 < closest(res._fit.posterior.rule)


def test_free_text_and_the_labels_of_dropped_rows_stay_out(tmp_path):
    data = DATA.assign(name=[f"Secret {'x' * (k % 3)}{k}" for k in range(160)])
    data.loc[data.x.isna(), ["g", "ward"]] = "Secret"
    data["ward"] = data["ward"].str.replace("ward", "unit")
    res = fit("y ~ x + g + hashed(name, 3) + I(name.str.len()) + (1 | ward)", data, "ep")
    again = reopened(res, tmp_path)
    assert "Secret" not in contents(tmp_path / "fit.pvb")[0]
    np.testing.assert_allclose(again.predict(data), res.predict(data), atol=0.003)


def test_a_warning_that_quotes_a_row_keeps_only_its_code(tmp_path):
    with pytest.warns(DataWarning, match="patient no. 0|Constant"):
        res = fit("y ~ x + one", DATA.assign(one=1.0), "ep", freq_weights="w")
    text = " ".join(str(reopened(res, tmp_path).summary()).split())
    assert "patient no." not in contents(tmp_path / "fit.pvb")[0]
    assert "'fractional-frequencies'" in text and "Constant in the rows used: 'one'" in text


@pytest.mark.parametrize("name", ["pfm", "groups"])
@pytest.mark.parametrize(
    "ask",
    [
        *["predict()", "get_prediction()", "fittedvalues", "resid_dev", "pred_table()", "llf"],
        *["llnull", "loo()", "goodness_of_fit()", "get_margeff()", "avg_predictions()"],
        *["avg_comparisons('x')", "posterior_epred()", "sun_params()", "plot_calibration()"],
        *["plot_effect('x')", "plot_residuals()", "plot_ppc()", "model.fit()", "model.exog"],
        *["model.endog"],
    ],
)
def test_what_needs_the_rows_says_so(pairs, name, ask):
    res, again, _ = pairs(name)
    with pytest.raises((NotAvailableError, OptionError)) as error:
        eval(f"again.{ask}", {"again": again})
    if "data=False" not in str(error.value):  # then the original fit does not offer it either
        with pytest.raises(error.type, match=re.escape(str(error.value))):
            eval(f"res.{ask}", {"res": res})


def test_it_pickles_and_saves_again_unchanged(pairs, tmp_path):
    _, again, path = pairs("groups")
    pickle.loads(pickle.dumps(again)).save(tmp_path / "fit.pvb")
    assert (tmp_path / "fit.pvb").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("prior", [Normal(), Normal(cov=np.eye(30) + 0.5)])
def test_a_wide_fit_is_refused(prior, tmp_path):
    with pytest.raises(NotAvailableError, match="30 coefficients for 20 rows.*made of the rows"):
        fit_matrix(*problem(20, 30), prior=prior).save(tmp_path / "fit.pvb", data=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_a_ready_matrix(kind, tmp_path):
    y, x = problem(80, 3)
    res = fit_matrix(y, kind(x[:, ::-1]), "ep", standardize=True)
    again = reopened(res, tmp_path)
    assert str(again.summary()) == str(res.summary())
    np.testing.assert_allclose(again.predict(x[:, ::-1]), res.predict(), atol=1e-3)


@pytest.mark.parametrize("source", ["frame", "array"])
def test_a_fit_on_dask_is_saved_only_so(source, tmp_path):
    dd, da = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask.array")
    if source == "frame":
        new = frame(600)
        res = fit("y ~ ns(z, 2) + x * g", dd.from_pandas(new, 3), "ep")
    else:
        y, new = problem(600, 3)
        res = fit_matrix(y, da.from_array(new, chunks=(200, 3)), "ep")
    with pytest.raises(NotAvailableError, match="Dask.*data=False"):
        res.save(tmp_path / "fit.pvb")
    again = reopened(res, tmp_path)
    assert str(again.summary()) == str(res.summary())
    np.testing.assert_allclose(again.predict(new), res.predict(new), atol=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(z, df=4) + cr(x, df=3, constraints='center')",
        "cut(z, 3) + relevel(g, ref='b') + factor(k, labels=c('u', 'v', 'w'))",
        "I(x > median(x)) + I(g == 'b') + interaction(h, b) + I(z / max(z))",
        "g:x + I((z - 3)^2) + I(x * z)",
        ". - ward - grade - w - rare - site",
    ],
)
def test_what_transforms_learnt_is_kept(terms, tmp_path):
    res = fit(f"y ~ {terms}", DATA, "mf")
    again = reopened(res, tmp_path)
    pd.testing.assert_frame_equal(again.summary_frame(), res.summary_frame())
    pd.testing.assert_series_equal(again.predict(DATA[:5]), res.predict(DATA[:5]))


def test_a_function_that_has_changed_is_refused(tmp_path):
    res = fit("y ~ f(x, z)", DATA, "mf", context={"f": np.hypot})
    with pytest.warns(ProbitVBWarning, match="context="):
        again = reopened(res, tmp_path, context={"f": np.hypot})
    pd.testing.assert_series_equal(again.predict(NEW), res.predict(NEW))
    with pytest.raises(DataError, match="'f'.*same"):
        load(tmp_path / "fit.pvb", context={"f": np.add})
