"""Counts and weights: the fit of the repeated rows, at the cost of the distinct ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame
from scipy import stats
from scipy.special import log_ndtr, logsumexp, ndtr

from probitvb import (
    EP,
    PFM,
    DataError,
    MeanField,
    Normal,
    NotAvailableError,
    OptionError,
    SpikeSlab,
    compare,
    cross_validate,
)
from probitvb.diagnostics.predictive.binomial import log_sequence
from probitvb.diagnostics.predictive.residuals import binned_residuals, predictive_check

DATA = frame(24).assign(w=np.tile([1, 3, 2, 1, 5, 2], 4))
REPEATED = DATA.loc[DATA.index.repeat(DATA.w)]
TALL, WIDE = "y ~ x + g + z", "y ~ (x + poly(z, 3) + g + h + C(k) + b)^3"
TIGHT = {"tol": 1e-9, "max_iter": 5000}
CASES = {
    "newton": (PFM(algorithm="newton", tol=1e-11), Normal()),
    "cavi": (PFM(algorithm="cavi", tol=1e-12, max_iter=5000), Normal(2)),
    "mf": (MeanField(), Normal(2)),
    "ep": (EP(**TIGHT), Normal()),
    "learnt": (EP(**TIGHT), Normal("auto")),
    "sparse": (EP(**TIGHT), SpikeSlab()),
}
DOSES = pd.DataFrame({"x": np.arange(8.0), "n": 30, "s": [1, 9, 4, 19, 12, 27, 22, 30]})
DOSE = "cbind(s, n - s) ~ x"


@pytest.mark.parametrize("formula", [TALL, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize("case", CASES)
def test_frequency_weights_give_the_fit_of_the_repeated_rows(case, formula):
    method, prior = CASES[case]
    ours = fit(formula, DATA, method, prior=prior, freq_weights="w")
    theirs = fit(formula, REPEATED, method, prior=prior)
    new = frame(3, seed=4).assign(z=[3, 4, 5])
    for ask in lambda r: r.summary_frame(), lambda r: r.get_prediction(new).summary_frame():
        found, expected = ask(ours).to_numpy(), ask(theirs).to_numpy()
        assert np.max(np.abs(found - expected)[:, :4] / expected[:, 1:2]) < 1e-4
    first = ~REPEATED.index.duplicated()
    for ask in lambda r: r.resid_pearson, lambda r: r.loo().pointwise:
        pd.testing.assert_series_equal(ask(ours), ask(theirs)[first], atol=1e-4, check_index=False)
    totals = [
        [r.nobs, r.log_evidence, r.llf, r.llnull, r.loo().elpd, r.loo().se, *r.pred_table().flat]
        for r in (ours, theirs)
    ]
    np.testing.assert_allclose(*totals, atol=1e-3)
    if ours.method == "pfm":
        assert ours.elbo == pytest.approx(theirs.elbo, abs=1e-5)
        found, expected = (r.sun_params("x") for r in (ours, theirs))
        for key in found:
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-4, atol=1e-4)


def test_totals_and_checks_use_the_frequencies():
    ours, theirs = fit(TALL, DATA, "ep", freq_weights="w"), fit(TALL, REPEATED, "ep")
    assert ours.predict().index.equals(DATA.index)
    assert ours.posterior_predict(size=2).columns.equals(DATA.index)
    assert ours.loo().auc == pytest.approx(theirs.loo().auc)
    for ask in (
        lambda r: r.goodness_of_fit(4).summary_frame(),
        lambda r: binned_residuals(r._fit, "z"),
        lambda r: predictive_check(r._fit, "g")[["n", "observed"]],
    ):
        pd.testing.assert_frame_equal(ask(ours), ask(theirs), atol=1e-3)
    null = fit("y ~ 1", DATA, "ep", freq_weights="w"), fit("y ~ 1", REPEATED, "ep")
    tables = (compare({"a": a, "b": b}) for a, b in zip((ours, theirs), null, strict=True))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


def test_two_billion_trials_are_never_laid_out():
    x, n = np.linspace(-2, 2, 20), 10**8
    p = ndtr(0.3 + 0.5 * x)
    data = pd.DataFrame({"x": x, "n": n, "s": np.random.default_rng(0).binomial(n, p)})
    res, null = fit(DOSE, data, "ep"), fit("cbind(s, n - s) ~ 1", data, "ep")
    best = data.s @ np.log(p) + (n - data.s) @ np.log(1 - p)
    for unit in "trial", "row":
        folded = cross_validate(DOSE, data, method="ep", unit=unit)
        table = compare({"null": null, "x": res}, unit)
        for elpd in res.loo(unit).elpd, folded.elpd, table.elpd["x"], res.llf:
            assert elpd == pytest.approx(best, abs=10)
        assert "AUC 0.7" in repr(res.loo(unit))
    assert res.pred_table().sum() == 20 * n and "2,000,000,000" in repr(res.get_prediction())
    assert res.goodness_of_fit().totals.pvalue.between(0.01, 0.99).all()
    assert predictive_check(res._fit, "x").n.sum() == binned_residuals(res._fit).n.sum() == 20 * n
    assert res.to_arviz(16, predictive=True).observed_data.y.values.tolist() == data.s.tolist()


@pytest.mark.parametrize(
    "mean, variance, failures, successes",
    [(0.4, 0.01, 1, 0), (-1.6, 245, 0, 1079), (5, 67, 8619, 0), (1.9, 5e-4, 330, 1068)]
    + [(0, 25, 30_000, 70_000), (-3, 2, 0, 0)],
)
def test_the_probability_of_a_row_against_a_fine_grid(mean, variance, failures, successes):
    eta = np.union1d(np.linspace(-8, 8, 40_001), mean + variance**0.5 * np.linspace(-30, 30, 9001))
    logs = successes * log_ndtr(eta) + failures * log_ndtr(-eta)
    expected = logsumexp(logs + stats.norm.logpdf(eta, mean, variance**0.5), b=np.gradient(eta))
    found = log_sequence(np.array([mean]), np.array([variance]), np.array([[failures, successes]]))
    assert found[0] == pytest.approx(expected, abs=1e-4)


def test_leaving_out_a_row_agrees_with_refits():
    # Each of these overdispersed rows moves the fit a long way, which a cavity only approximates.
    options = {"prior": Normal(3), "standardize": False}
    found = fit(DOSE, DOSES, **options).loo("row")
    refits = cross_validate(DOSE, DOSES, DOSES.index, method="ep", unit="row", **options)
    assert found.unit == "row" and found.pointwise.index.equals(DOSES.index)
    np.testing.assert_allclose(found.pointwise, refits.pointwise, rtol=0.005)
    np.testing.assert_allclose(found.probabilities, refits.probabilities, atol=0.007)
    assert found.se == pytest.approx(8 * stats.sem(found.pointwise))
    # The probability of a row given the others is a ratio of two evidences.
    whole, rest = (fit(DOSE, d, "ep", **options).log_evidence for d in (DOSES, DOSES.drop(3)))
    assert found.pointwise[3] == pytest.approx(whole - rest, abs=0.01)


def test_a_weighted_row_of_counts_leaves_one_copy_at_a_time():
    data = DOSES.assign(w=[1, 2, 3, 1] * 2)
    ours = fit(DOSE, data, "ep", freq_weights="w")
    theirs = fit(DOSE, data.loc[data.index.repeat(data.w)], "ep")
    assert ours.loo("row").elpd == pytest.approx(theirs.loo("row").elpd, abs=0.02)
    assert ours.loo("row").se == pytest.approx(theirs.loo("row").se, abs=0.02)


def test_the_unit_can_reverse_a_ranking_and_is_named():
    fits = {"line": fit(DOSE, DOSES, "ep"), "free": fit("cbind(s, n - s) ~ C(x)", DOSES, "ep")}
    trial, row = compare(fits), compare(fits, unit="row")
    assert list(trial.index) == list(row.index[::-1]) == ["free", "line"]
    assert "one trial left out" in str(trial) and "one row left out" in str(row)
    gaps = fits["free"].loo("row").pointwise - fits["line"].loo("row").pointwise
    assert row.se_diff["free"] == pytest.approx(8 * stats.sem(gaps))
    gaps = fits["free"].loo().pointwise - fits["line"].loo().pointwise
    assert trial.se_diff["line"] == pytest.approx(240 * stats.sem(gaps))
    with pytest.raises(OptionError, match="'trial', 'row'"):
        compare(fits, unit="rows")


def test_counts_are_compared_in_any_order_and_for_either_event():
    mirrored = fit("cbind(n - s, s) ~ x", DOSES[::-1], "ep")
    table = compare({"a": fit(DOSE, DOSES, "ep"), "b": mirrored})
    np.testing.assert_allclose(table[["elpd_diff", "se_diff"]], 0, atol=1e-3)
    with pytest.raises(DataError, match="different responses in 1 rows"):
        compare({"a": fit(DOSE, DOSES.replace({"s": {9: 8}})), "b": fit(DOSE, DOSES)})
    with pytest.raises(DataError, match="different weights"):
        compare({"a": fit(TALL, DATA), "b": fit(TALL, DATA, freq_weights="w")})


def test_a_file_that_lacks_the_rows_cavities_gets_them_again():
    res, old = fit(DOSE, DOSES, "ep"), fit(DOSE, DOSES, "ep")
    vars(old._fit.solution)["evidence"] = old._fit.solution.evidence._replace(without_rows=None)
    assert old.loo("row").elpd == pytest.approx(res.loo("row").elpd)


def test_folds_share_out_the_copies_of_a_row():
    table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "w": [700, 300, 400, 600]})
    found = cross_validate("y ~ x", table, 10, method="ep", freq_weights="w")
    assert found.elpd == pytest.approx(fit("y ~ x", table, freq_weights="w").loo().elpd, abs=2)
    np.testing.assert_allclose(found.probabilities, [0.3, 0.3, 0.6, 0.6], atol=0.003)
    labelled = [
        cross_validate("y ~ x", data, "k", method="ep", freq_weights=weights)
        for data, weights in ((DATA, "w"), (REPEATED, None))
    ]
    assert [labelled[0].elpd, labelled[0].se] == pytest.approx([labelled[1].elpd, labelled[1].se])


SURVEY = frame(240).assign(id=np.arange(240) // 4, w=np.tile([1, 1, 2, 12.0], 60))


def test_a_sampled_row_goes_out_with_all_its_weight():
    options = {"sampling_weights": "w", "standardize": False}
    loo = fit("y ~ x + z", SURVEY, **options).loo()
    weights = SURVEY.w / SURVEY.w.mean()
    for row in 0, 3, 7:
        with pytest.warns(match="not whole"):
            rest = fit(
                "y ~ x + z",
                SURVEY.drop(row),
                "ep",
                standardize=False,
                freq_weights=weights.drop(row),
            )
        assert loo.probabilities[row] == pytest.approx(rest.predict(SURVEY)[row], abs=5e-4)
    assert loo.elpd == pytest.approx(weights @ loo.pointwise)
    assert loo.se == pytest.approx(240 * stats.sem(weights * (loo.pointwise - loo.elpd / 240)))


def test_copies_within_clusters_do_not_shrink_a_standard_error():
    rows = frame(60)
    plain, copied = (
        fit("y ~ x", rows, "ep"),
        fit("y ~ x", pd.concat([rows] * 9), cluster=np.tile(rows.index, 9)),
    )
    assert copied.loo().se / 9 == pytest.approx(plain.loo().se, rel=0.1)
    table = compare({"x": copied, "none": fit("y ~ 1", pd.concat([rows] * 9), "ep")})
    single = compare({"x": plain, "none": fit("y ~ 1", rows, "ep")})
    assert table.se_diff["none"] / 9 == pytest.approx(single.se_diff["none"], rel=0.1)
    assert table.log_evidence.isna().tolist() == [True, False]


@pytest.mark.parametrize("design", [{"cluster": "id"}, {"sampling_weights": "w"}], ids=str)
def test_what_a_design_takes_the_meaning_from(design):
    res, argument = fit("y ~ x + z", SURVEY, **design), f"{next(iter(design))}="
    for ask in lambda: res.log_evidence, lambda: res.to_arviz(predictive=True):
        with pytest.raises(NotAvailableError, match=argument):
            ask()
    checked = res.goodness_of_fit()
    assert checked.totals.pvalue.isna().all() and argument in str(checked)


def test_folds_keep_a_cluster_together():
    # Each cluster is one row, five times: only a fold that splits them can learn its outcome.
    data = frame(30).assign(id=range(30)).loc[np.arange(150) // 5].reset_index()
    split, whole = (
        cross_validate("y ~ C(id)", data, 3, method="ep", cluster=c) for c in (None, "id")
    )
    assert split.auc > 0.95 and whole.auc < 0.6
    assert whole.probabilities.groupby(data.id).std().max() < 1e-12
    assert whole.se == pytest.approx(30 * stats.sem(whole.pointwise.groupby(data.id).sum()))
    with pytest.raises(OptionError, match="row 1 in another fold than the rest of its cluster"):
        cross_validate("y ~ x", data, np.arange(150) % 3, cluster="id")
    with pytest.raises(OptionError, match="more than the 30 clusters"):
        cross_validate("y ~ x", data, 31, cluster="id")
