import io
import subprocess
import sys
from functools import cache

import arviz
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import METHODS, MROZ, fit, frame
from scipy.special import ndtr

from probitvb import EP, PFM, Exact, FormulaError, Normal, ProbitVBError, SpikeSlab
from probitvb.utils import progress

DATA = frame(60)
WIDE = "y ~ (x + poly(z, 3) + g + h + C(k) + b)^3"
CASES = {name: (method, Normal()) for name, method in METHODS.items()} | {
    "sparse": ("ep", SpikeSlab())
}


@cache
def fitted(case, formula):
    method, prior = CASES[case]
    return fit(formula, DATA, method, prior=prior)


@pytest.fixture(params=[(c, f) for c in CASES for f in ("y ~ x * g + z", WIDE)], ids=str)
def res(request):
    return fitted(*request.param)


@pytest.mark.filterwarnings("ignore::probitvb.ApproximationWarning")
def test_the_views_of_a_coefficient_agree(res):
    for view in res, res.standardized:
        table, marginal = view.summary_frame(0.1), view.marginal("x")
        assert list(table) == ["mean", "sd", "ci_lower", "ci_upper", "prob_positive"]
        assert list(view.conf_int()) == [0, 1]
        np.testing.assert_allclose(table.iloc[:, 2:4], view.conf_int(0.1), atol=1e-9)
        np.testing.assert_allclose(np.diag(view.cov_params()), view.bse**2, rtol=1e-7)
        expected = [marginal.mean(), marginal.std(), *marginal.interval(0.9), marginal.sf(0)]
        np.testing.assert_allclose(table.loc["x"], expected, atol=1e-7)
        excluded = (table.ci_lower > 0) | (table.ci_upper < 0)
        assert excluded.equals(view.pvalues < 0.1)
        np.testing.assert_allclose(view.tvalues, table["mean"] / table.sd)


def test_predictions_agree_with_joint_draws(res):
    new = frame(12, seed=5)
    design = np.array(res._fit.training.spec.rows(new).design.dense())
    linear = design @ np.hstack(list(res._fit.posterior.draws(20_000, np.random.default_rng(0))))
    for which, draws in ("linear", linear), ("mean", ndtr(linear)):
        table, scale = res.get_prediction(new, which).summary_frame(0.2), linear.std(axis=1)
        assert table.predicted.equals(res.predict(new, which))
        unit = scale if which == "linear" else 0.5
        assert np.max(np.abs(table.predicted - draws.mean(axis=1)) / unit) < 0.03
        assert np.max(np.abs(table.se - draws.std(axis=1)) / unit) < 0.03
    bounds = res.get_prediction(new, "linear").conf_int(0.2)
    np.testing.assert_allclose((linear < bounds[:, :1]).mean(axis=1), 0.1, atol=0.01)
    np.testing.assert_allclose(res.get_prediction(new).conf_int(0.2), ndtr(bounds))


def test_outcomes_are_drawn_jointly(res):
    new = pd.concat([frame(1, seed=9).assign(x=9, z=30)] * 2 + [DATA[:1].assign(x=np.nan)])
    outcomes = res.posterior_predict(new, 8000, seed=0).to_numpy()
    table = res.get_prediction(new).summary_frame().iloc[0]
    assert np.isnan(outcomes[:, 2]).all() and set(outcomes[:, 0]) <= {0, 1}
    assert outcomes[:, 0].mean() == pytest.approx(table.predicted, abs=0.02)
    assert np.cov(outcomes[:, :2].T)[0, 1] == pytest.approx(table.se**2, abs=0.015)


def test_arviz_reads_the_draws(res):
    columns = ["x", "g[T.b]"]
    table = arviz.summary(res.to_arviz(column=columns), round_to="none")
    assert list(table.index) == ["beta[x]", "beta[g[T.b]]"]
    np.testing.assert_allclose(
        (table["mean"].values - res.params[columns]) / res.bse[columns], 0, atol=0.1
    )


@pytest.mark.parametrize(
    "method, ask, pattern",
    [
        ("ep", lambda r: r.elbo, "ELBO belongs to method='pfm'"),
        ("exact", lambda r: r.plot_elbo(), "ELBO belongs"),
        ("mf", lambda r: r.sun_params(), "belongs to method='pfm' and method='exact'"),
        ("pfm", lambda r: r.inclusion_probs, "SpikeSlab"),
        ("pfm", lambda r: r.plot_interactions(), "no pairwise interaction"),
        ("pfm", lambda r: r.conf_int(95), "alpha.*between 0 and 1"),
        ("pfm", lambda r: r.predict(which="probit"), "'mean', 'linear'"),
        ("pfm", lambda r: r.sample(0), "size"),
        ("pfm", lambda r: r.summary(top=0), "top"),
        ("pfm", lambda r: r.cov_params("g"), r"g\[T.b\]"),
        ("pfm", lambda r: r.marginal([1, 2]), "4 weights"),
        ("pfm", lambda r: r.marginal("x - x"), "not all zero"),
        ("pfm", lambda r: r.get_margeff(at="max"), "'overall'"),
        ("pfm", lambda r: r.get_margeff(atexog={"xx": 1}), "Did you mean 'x'"),
        ("pfm", lambda r: r.get_margeff(atexog={"g": "q"}), "level 'q'"),
        ("pfm", lambda r: r.plot_effect("z"), "no variable 'z'"),
    ],
)
def test_what_cannot_be_given_says_why(method, ask, pattern):
    with pytest.raises(ProbitVBError, match=pattern):
        ask(fitted(method, "y ~ x + g"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: fit("y ~ x", DATA, "mcmc"),
        lambda: fit("y ~ x", DATA, PFM),
        lambda: fit("y ~ x", DATA, missing="ignore"),
        lambda: fit("y ~ x", DATA, standardize="no"),
        lambda: PFM(algorithm="fast"),
        lambda: PFM(tol=0),
        lambda: EP(damping=2),
        lambda: Exact(draws=1.5),
    ],
)
def test_bad_options(make):
    with pytest.raises(ValueError, match="must be"):
        make()


@pytest.mark.parametrize(
    "text, weights, constant",
    [
        ("x - 2*z", {"x": 1, "z": -2}, 0),
        ("-x + z/4 + 1e-1", {"x": -1, "z": 0.25}, 0.1),
        ("2*(x - z) - -z", {"x": 2, "z": -1}, 0),
        ("x * -2 = z", {"x": -2, "z": -1}, 0),
        ("g[T.b] + g[T.b]:x - I(z**2)", {"g[T.b]": 1, "x:g[T.b]": 1, "I(z ** 2)": -1}, 0),
        ("`a-b c` + a-b c - x", {"a-b c": 2, "x": -1}, 0),
    ],
)
def test_linear_combinations(text, weights, constant):
    res = fit("y ~ x * g + z + I(z**2) + `a-b c`", DATA.rename(columns={"k": "a-b c"}))
    vector = pd.Series(weights).reindex(res.params.index, fill_value=0).to_numpy()
    marginal = res.marginal(text)
    assert marginal.mean() == pytest.approx(vector @ res.params + constant)
    assert marginal.var() == pytest.approx(vector @ res.cov_params() @ vector)
    for same in vector, weights:
        assert marginal.ppf(0.1) == pytest.approx(res.marginal(same).ppf(0.1) + constant)


@pytest.mark.parametrize("text", ["x * z", "x, z", "x +", "x - zz", "", "x / 0"])
def test_what_is_no_linear_combination(text):
    with pytest.raises(FormulaError):
        fit("y ~ x + z", DATA).marginal(text)


def test_a_marginal_behaves_as_a_scipy_distribution(mroz_fit):
    marginal = mroz_fit.marginal("k5")
    assert isinstance(marginal.pdf(0.1), float) and marginal.cdf(np.zeros((2, 3))).shape == (2, 3)
    np.testing.assert_equal(marginal.ppf([0, 1, 2]), [-np.inf, np.inf, np.nan])
    np.testing.assert_equal(marginal.cdf([-np.inf, np.inf, np.nan, 1e300]), [0, 1, np.nan, 1])
    q = np.array([1e-30, 1e-9, 0.3, 1 - 1e-9])
    np.testing.assert_allclose(marginal.cdf(marginal.ppf(q)), q, rtol=1e-5)
    assert marginal.rvs((2, 3), 1).shape == (2, 3) and marginal.rvs(seed=1) == marginal.rvs(None, 1)


def test_residuals_and_tables_are_statsmodels(mroz):
    ours = fit(MROZ, mroz, "mf", prior=Normal(1e4))
    theirs = sm.Probit(ours.model.endog, ours.model.exog).fit(disp=0)
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-6)
    np.testing.assert_array_equal(ours.pred_table(), theirs.pred_table())
    y, p = ours.model.endog, ours.predict()
    np.testing.assert_allclose(ours.resid_response, y - p)
    np.testing.assert_allclose(ours.resid_pearson, (y - p) / np.sqrt(p * (1 - p)))
    np.testing.assert_allclose(ours.resid_dev, theirs.resid_dev, atol=0.12)
    np.testing.assert_allclose(ours.resid_dev**2, -2 * np.log(np.where(y, p, 1 - p)))


def test_editing_a_result_does_not_change_the_fit(mroz_fit):
    before, params = str(mroz_fit.summary()), mroz_fit.params
    params[:] = 0
    assert str(mroz_fit.summary()) == before and mroz_fit.params.all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    "stream, delay, setting, shown",
    [
        (Terminal, 0, None, True),
        (Terminal, 60, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 60, True, True),
    ],
)
def test_progress_bars(stream, delay, setting, shown, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", output := stream())
    res = fit("y ~ x", DATA, METHODS["exact"], progress=setting)
    assert ("sampling" in output.getvalue()) == shown
    res.sample(10)
    assert ("draws" in output.getvalue()) == shown == bool(output.getvalue())


def test_a_fit_imports_neither_statsmodels_nor_matplotlib():
    code = (
        "import sys, probitvb; probitvb.probit_vb('y ~ x', {'y': [0, 1, 1], 'x': [3, 1, 4]}, 'ep')"
        ".predict(); print([m for m in ('statsmodels', 'matplotlib', 'tqdm') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
