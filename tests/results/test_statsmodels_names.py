"""Under a wide prior and with many rows, statsmodels' names give statsmodels' numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, fit_matrix, frame, problem
from scipy.special import log_ndtr, ndtr

from probitvb import Normal, ProbitVBError, SpikeSlab

DATA, FORMULA = frame(3000), "y ~ x * g + C(k) + z"


@pytest.fixture(scope="module")
def both():
    ours = fit(FORMULA, DATA, "ep", prior=Normal(100))
    return ours, smf.probit(FORMULA, DATA).fit(disp=0)


@pytest.mark.parametrize("name", ["llf", "llnull", "llr", "prsquared", "df_model", "df_resid"])
def test_likelihoods_and_degrees_of_freedom(both, name):
    assert getattr(both[0], name) == pytest.approx(getattr(both[1], name), rel=5e-5)


def test_the_null_model_keeps_an_offset():
    offset, intercepts = 0.3 * DATA.z.to_numpy()[:200], np.linspace(-3, 0, 3001)[:, None]
    best = log_ndtr((2 * DATA.y.to_numpy()[:200] - 1) * (intercepts + offset)).sum(axis=1).max()
    assert fit("y ~ x + offset(0.3 * z)", DATA[:200], "ep").llnull == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    "text", ["z = -0.15", "x = 0.7, g[T.c] = 2 * x:g[T.b]", ["C(k)[T.2]", "C(k)[T.3] = 0.1"]]
)
def test_hypotheses_as_text(both, text):
    ours, theirs = (res.t_test(text) for res in both)
    for name in "effect", "sd", "tvalue", "pvalue":
        expected = np.ravel(getattr(theirs, name))
        np.testing.assert_allclose(getattr(ours, name), expected, rtol=0.01, atol=0.03)
    assert np.abs((ours.conf_int(0.1) - theirs.conf_int(0.1)) / ours.sd[:, None]).max() < 0.06
    ours, theirs = (res.wald_test(text, scalar=True) for res in both)
    assert ours.df == theirs.df_denom
    assert ours.statistic**0.5 == pytest.approx(theirs.statistic**0.5, abs=0.05)
    assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.03)


def test_hypotheses_as_matrices(both):
    res = both[0]
    rows = pd.DataFrame(np.eye(len(res.params)), res.params.index, res.params.index).loc[["x", "z"]]
    expected = res.wald_test("x = 0.7, z = -0.1").statistic
    for r in rows, rows.to_numpy(), rows.to_numpy().tolist():
        assert res.wald_test((r, [0.7, -0.1])).statistic == pytest.approx(expected)
    np.testing.assert_allclose(res.t_test(rows.to_numpy()[0]).effect, res.params["x"])
    np.testing.assert_allclose(res.t_test(rows).pvalue, res.pvalues[["x", "z"]])
    repeated = res.wald_test("x = 0.7, z = -0.1, x + z = 0.6")
    assert (repeated.statistic, repeated.df) == (pytest.approx(expected), 2)
    chained = res.wald_test("x = z = 0").statistic
    assert chained == pytest.approx(res.wald_test(rows).statistic)


def test_each_term(both):
    ours, theirs = both[0].wald_test_terms(), both[1].wald_test_terms(scalar=True).table
    theirs = theirs.loc[ours.index]
    assert len(ours) == 6 and ours.df.tolist() == theirs.df_constraint.tolist()
    np.testing.assert_allclose(ours.statistic**0.5, theirs.statistic.astype(float) ** 0.5, atol=0.1)
    np.testing.assert_allclose(ours.pvalue, theirs.pvalue.astype(float), atol=0.02)


def test_one_hypothesis_gives_floats_and_arrays_alike(both):
    ours, theirs = (res.t_test("z = -0.15") for res in both)
    assert float(ours.pvalue) == ours.pvalue[0] == pytest.approx(float(theirs.pvalue), abs=0.03)
    assert f"{ours.tvalue:.3f}" == f"{ours.tvalue[0]:.3f}" and type(ours.sd.max()) is np.float64
    with pytest.raises(TypeError, match="2 hypotheses"):
        float(both[0].t_test("x, z").pvalue)


def test_the_tables_of_terms_have_statsmodels_columns(both):
    ours, theirs = both[0].wald_test_terms(), both[1].wald_test_terms(scalar=True)
    for table, expected in (
        (ours.table, theirs.table),
        (ours.summary_frame(), theirs.summary_frame()),
    ):
        assert list(table) == list(expected)
        np.testing.assert_allclose(table, expected.loc[ours.index].astype(float), 0.05, 0.05)


def test_the_f_test(both):
    ours, theirs = (res.f_test("x = 0.7, z = -0.15") for res in both)
    assert ours.df_num == theirs.df_num and ours.fvalue == pytest.approx(theirs.fvalue, abs=0.05)
    assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.02)


@pytest.mark.parametrize(
    "levels, first, second",
    [([1, 2, 3], "`1/2`", "`2/3`"), (["very low", "2", "top"], "very low/2", "2/top")],
)
def test_hypotheses_about_cutpoints(levels, first, second):
    data = DATA[:400].assign(y=lambda d: np.array(levels)[d.y + (d.x > 2.3)])
    res = fit("y ~ z", data, "ep", ordered=levels)
    table = res.t_test(f"{first}, {second} = 1").summary_frame()
    np.testing.assert_allclose(table.iloc[:, :4], res.cutpoints)
    draws = res.to_arviz(size=4000).posterior
    lower, upper = draws["cutpoints"].to_numpy().reshape(-1, 2).T
    expected = upper - lower - 2 * draws["beta"].to_numpy().ravel()
    test = res.t_test(text := f"{second} - {first} - 2*z = 1")
    assert float(test.effect) == pytest.approx(expected.mean(), abs=0.06 * expected.std())
    assert float(test.sd) == pytest.approx(expected.std(), rel=0.05)
    assert res.wald_test(text).statistic == pytest.approx(float(test.tvalue) ** 2)
    assert res.t_test("z = 1/2").summary_frame()["value"].item() == 0.5
    for unreadable in "2/3 - 1/2 = 0", "low/top = 0":
        with pytest.raises(ProbitVBError, match="cutpoints are .* backticks"):
            res.t_test(unreadable)


def test_the_terms_of_a_ready_matrix_are_its_columns():
    res = fit_matrix(*problem(50, 3), "ep")
    pd.testing.assert_series_equal(
        res.wald_test_terms().statistic, res.tvalues**2, check_names=False
    )
    assert res.df_model == 2


def test_units_and_commas_in_names_do_not_matter():
    formula = "y ~ x + poly(z, 2) + I(k + 0.0)"
    plain, scaled = (fit(formula, DATA[:300].assign(x=DATA.x * c), "ep") for c in (1, 1e13))
    text = "x, poly(z, 2)[1], poly(z, 2)[2] = 0"
    assert scaled.wald_test(text).df == 3
    assert scaled.wald_test(text).statistic == pytest.approx(plain.wald_test(text).statistic)


def test_a_point_mass_counts_for_the_hypothesis():
    res = fit("y ~ x + k + b", DATA[:200], "ep", prior=SpikeSlab())
    np.testing.assert_allclose(res.t_test("x, k").pvalue, res.pvalues[["x", "k"]])


def test_a_prediction_has_arrays(both):
    ours, theirs = (res.get_prediction(DATA[:5]) for res in both)
    np.testing.assert_allclose(ours.predicted, theirs.predicted, atol=2e-3)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.03)


def test_probabilities_under_the_ordered_model_s_name_for_them(both):
    res = both[0]
    pd.testing.assert_series_equal(res.predict(DATA[:3], which="prob"), res.predict(DATA[:3]))


def test_draws_of_probabilities_are_joint(both):
    res, new = both[0], DATA[:4].assign(x=[1, 2, np.nan, 4]).set_axis(list("abcd"))
    draws, linear = (res.posterior_epred(new, 4000, 1, which) for which in ("mean", "linear"))
    assert list(draws) == list("abcd") and draws["c"].isna().all()
    np.testing.assert_allclose(draws, ndtr(linear))
    x = pd.DataFrame(res.model.exog[:2], columns=res.params.index)
    linear = res.posterior_epred(DATA[:2], 4000, 1, "linear")
    np.testing.assert_allclose(linear, res.sample(4000, 1) @ x.T, atol=1e-9)


@pytest.mark.parametrize(
    "ask, pattern",
    [
        (lambda r: r.aic, r"loo\(\).deviance"),
        (lambda r: r.bic, "log_evidence"),
        (lambda r: r.llr_pvalue, "wald_test"),
        (lambda r: r.group_params, r"\(1 \| g\)"),
        (lambda r: r.random_effects, r"\(1 \| g\)"),
        (lambda r: r.cutpoints, "ordered outcome"),
        (lambda r: r.t_test("xx = 0"), "Did you mean 'x'"),
        (lambda r: r.t_test("x = 0,"), "Cannot read"),
        (lambda r: r.t_test(np.eye(2)), "9 weights"),
        (lambda r: r.t_test([]), "9 weights"),
        (lambda r: r.wald_test((np.eye(9), [1, 2])), "each of R's 9 rows"),
        (lambda r: r.wald_test("x = 0, 2 * x = 1"), "contradict"),
        (lambda r: r.predict(groups="none"), "'known', 'new', 'zero'"),
        (lambda r: r.posterior_epred(which="odds"), "'mean', 'linear'"),
        (lambda r: r.summary2(), "summary_frame"),
    ],
)
def test_refusals_name_the_way(both, ask, pattern):
    with pytest.raises(ProbitVBError, match=pattern):
        ask(both[0])
