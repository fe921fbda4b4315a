"""A formula on a Dask DataFrame gives the fit of the same rows in pandas, in a few passes."""

import re
import tracemalloc
import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import fit, fit_matrix, frame, problem
from scipy.special import ndtr

import probitvb
from probitvb import ApproximationWarning, DataError, DataWarning, Normal, ProbitVB
from probitvb.design import partitions
from probitvb.inference.tall import calibration, coreset

PARTS = 3


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    """With samples this small, 6,000 rows take the route of millions."""
    monkeypatch.setattr(partitions, "OUTLINE_ROWS", 300)
    monkeypatch.setattr(coreset, "_LEAST_ROWS", 2000)
    monkeypatch.setattr(coreset, "_ROWS_EACH", 200)
    with dask.config.set(scheduler="sync"):
        yield


def survey(n=6000, seed=0):
    """Among its columns, the level "last" and the value k = 4 are in the last few rows alone."""
    rng, data = np.random.default_rng(seed), frame(n, seed)
    linear = 0.7 * (data.x - 2) + 0.4 * (data.g == "b") - 0.5
    data["o"] = np.digitize(linear + rng.standard_normal(n), [-1, 0, 0.8])
    data["m"] = rng.integers(0, 6, n)
    data["e"] = rng.binomial(data.m, ndtr(linear))
    data["f"], data["w"] = rng.integers(0, 4, n), rng.lognormal(0, 0.6, n)
    data["c"], data["s"] = rng.integers(0, 60, n), rng.choice(["north", "south"], n)
    data["none"] = data.y * (data.g != "c")
    data.loc[n - 30 :, "g"], data.loc[n - 9 :, "k"] = "last", 4
    data.loc[rng.random(n) < 0.03, "x"] = np.nan
    return data.set_axis(2 * np.arange(n))


DATA = survey()


class Source:
    """A Dask frame or array that counts the passes over it."""

    def __init__(self, data):
        self._reads = reads = []

        name = uuid.uuid4().hex  # Dask takes equal functions for one and the same

        def read(part):
            reads.append(name)
            return part

        if isinstance(data, np.ndarray):
            whole = da.from_array(data, chunks=(-(-len(data) // PARTS), -1))
            self.data = whole.map_blocks(read, meta=data[:0])
        else:
            whole = dd.from_pandas(data, npartitions=PARTS)
            self.data = whole.map_partitions(read, meta=whole.head(0))

    @property
    def passes(self):
        return len(self._reads) / PARTS


def assert_same(res, expected, tol=0.01):
    """In sds: the means, the sds and the 95% bounds."""
    assert res.params.index.tolist() == expected.params.index.tolist()
    ours, theirs = (pd.concat([r.params, r.bse, r.conf_int()], axis=1) for r in (res, expected))
    assert (ours - theirs).abs().div(expected.bse, axis=0).max(axis=None) < tol
    assert res.nobs == expected.nobs


@pytest.mark.parametrize(
    "formula, method, options",
    [
        ("y ~ x * b + g + offset(z / 9)", "pfm", {}),
        ("y ~ scale(log(z)) + poly(x, 2) + C(k) + cut(w, 2)", "pfm", {}),
        ("y ~ I(k > 3) + C(k):z", "pfm", {}),  # a column that is 0 but in nine rows
        ("none ~ x + g", "ep", {}),
        ("cbind(e, m - e) ~ x + I(x^2) + h", "ep", {"freq_weights": "f"}),
        ("o ~ x + h", "ep", {"ordered": True, "cluster": "c"}),
        ("y ~ x + h", "ep", {"sampling_weights": "w", "cluster": "c", "strata": "s"}),
        ("h ~ x + z", "mf", {"prior": Normal("auto"), "event": "u"}),
    ],
)
def test_it_is_the_fit_in_pandas(formula, method, options):
    source = Source(DATA)
    res, expected = (fit(formula, data, method, **options) for data in (source.data, DATA))
    summary = str(res.summary())
    assert 4 < source.passes <= 20 and "calibrated" in summary
    assert_same(res, expected)
    assert re.search(r"Rows dropped.*", summary)[0] in str(expected.summary())
    scores = res.loo(), expected.loo()
    if "ordered" in options:
        # The cutpoints stay, so in all the rows lose about a point for each column of the design.
        in_sample = np.log(
            res.predict().to_numpy()[np.arange(res.nobs), res.model.endog.astype(int)]
        )
        lost = in_sample - scores[0].pointwise
        assert lost.min() > -1e-3 and lost.sum() == pytest.approx(3, abs=0.5)
        return
    pd.testing.assert_series_equal(*(s.pointwise for s in scores), atol=5e-3, rtol=0)
    assert scores[0].elpd == pytest.approx(scores[1].elpd, abs=0.2)
    if method == "pfm":
        assert res.elbo == pytest.approx(expected.elbo, abs=0.05)


@pytest.fixture(scope="module")
def both():
    with dask.config.set(scheduler="sync"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(coreset, "_LEAST_ROWS", 1500)
        patch.setattr(partitions, "OUTLINE_ROWS", 300)
        source = Source(DATA)
        return source, *(fit("y ~ x * h + C(k)", data, "ep") for data in (source.data, DATA))


def test_effects_and_averages_are_over_all_the_rows(both):
    _, res, expected = both
    for ask in (
        lambda r: r.get_margeff(size=2000),
        lambda r: r.avg_predictions(by="h", size=2000),
        lambda r: r.avg_comparisons("x", size=2000),
    ):
        ours, theirs = (ask(r).summary_frame().iloc[:, :2] for r in (res, expected))
        assert (ours - theirs).abs().div(theirs.iloc[:, 1], axis=0).max(axis=None) < 0.05


def test_predictions_for_a_dask_frame_are_lazy(both):
    source, res, expected = both
    before, lazy = source.passes, res.predict(source.data)
    assert isinstance(lazy, dd.Series) and source.passes == before
    pd.testing.assert_series_equal(lazy.compute(), expected.predict(DATA), atol=1e-3)
    pd.testing.assert_series_equal(res.predict(), expected.predict(), atol=1e-3)
    assert source.passes == before + 2
    with pytest.raises(DataError, match="no column 'k'"):
        res.predict(source.data[["x", "h"]])
    graded = fit("o ~ x", DATA[:300], ordered=True)
    pd.testing.assert_frame_equal(graded.predict(source.data).compute(), graded.predict(DATA))


def test_it_is_saved_without_its_rows(both, tmp_path):
    _, res, _ = both
    with pytest.raises(probitvb.ProbitVBError, match="data=False"):
        res.save(tmp_path / "fit.pvb")
    res.save(tmp_path / "fit.pvb", data=False)
    loaded = probitvb.load(tmp_path / "fit.pvb")
    pd.testing.assert_series_equal(loaded.predict(DATA[:9]), res.predict(DATA[:9]), atol=1e-4)


@pytest.mark.parametrize("method", ["pfm", "ep"])
def test_a_tall_dask_array_takes_few_passes(method):
    y, x = problem(6000, 5)
    source = Source(x)
    res = fit_matrix(y, source.data, method, True)
    assert "calibrated" in str(res.summary()) and source.passes <= 6
    assert_same(res, fit_matrix(y, x, method, True))


@pytest.mark.parametrize(
    "formula, n", [("y ~ bs(x, df=4) + g", 250), ("y ~ (x + z + g + h)^3", 15)]
)
def test_few_rows_give_the_same_fit_exactly(formula, n):
    data = DATA[:n].astype({"g": "category"})
    lazy = dd.from_pandas(data, npartitions=PARTS)
    with_empty = lazy.map_partitions(lambda part: part[part.index >= 0.8 * n])
    assert_same(fit(formula, with_empty), fit(formula, with_empty.compute()), 1e-6)


def test_the_summary_says_that_knots_come_from_a_sample():
    res = fit("y ~ ns(z, 3)", Source(DATA).data)
    assert re.search(r"Knots of .*ns\(z, 3\).*seeded sample", " ".join(str(res.summary()).split()))
    np.testing.assert_allclose(res.predict(DATA), fit("y ~ ns(z, 3)", DATA).predict(), atol=0.01)


def test_weights_as_a_dask_series_or_as_values():
    lazy, expected = Source(DATA[:300]).data, fit("y ~ x", DATA[:300], freq_weights="f")
    for weights in lazy.f, lazy.f * 1, DATA.f[:300].to_numpy():
        assert_same(fit("y ~ x", lazy, freq_weights=weights), expected, 1e-6)


@pytest.mark.parametrize(
    "formula, options, pattern",
    [
        ("y ~ x + (1 | c)", {}, "cluster='c'"),
        ("y ~ x", {"method": "exact"}, "method='ep'"),
        ("y ~ xx", {}, "no column 'xx'"),
        ("y ~ x", {"cluster": "cc"}, "no column 'cc'"),
    ],
)
def test_refusals_that_need_no_pass(formula, options, pattern):
    source = Source(DATA)
    with pytest.raises(probitvb.ProbitVBError, match=pattern):
        fit(formula, source.data, **options)
    assert not source.passes


def test_the_checks_on_data_see_a_fault_in_any_row():
    def read(formula, column, value, rows=1, **options):
        data = DATA.copy()
        data.loc[data.x.dropna().index[-rows:], column] = value
        return ProbitVB.from_formula(formula, Source(data).data, **options)

    with pytest.warns(DataWarning, match="'z' is 999.*of a sample of"):
        read("y ~ z", "z", 999, rows=3)
    with pytest.warns(DataWarning, match="look alike"):
        read("y ~ h", "h", "U")
    with pytest.raises(DataError, match=r"log\(z\) is not finite.*row 1199"):
        read("y ~ log(z)", "z", -1)
    with pytest.raises(DataError, match="holds inf"):
        read("y ~ z", "z", np.inf)
    with pytest.raises(DataError, match="must have two values"):
        read("y ~ z", "y", 2)
    with pytest.raises(DataError, match=f"missing values: {DATA.x.isna().sum()} of them"):
        read("y ~ x", "z", 1, missing="raise")
    with pytest.raises(probitvb.FormulaError, match="from one partition to the next"):
        read("y ~ I(z - z.mean())", "z", 1)


def test_rows_that_change_between_passes_are_refused():
    rng, lazy = np.random.default_rng(0), Source(DATA).data
    shuffled = lazy.map_partitions(lambda d: d.sample(frac=1, random_state=rng), meta=lazy.head(0))
    with pytest.raises(DataError, match="same order"):
        fit("y ~ x", shuffled)


def test_a_coreset_that_misses_the_totals_is_warned_of(monkeypatch):
    monkeypatch.setattr(coreset, "calibrate", lambda terms, weights, *_: weights)
    with pytest.warns(ApproximationWarning, match="does not match them closely"):
        probitvb.probit_vb("y ~ x", Source(DATA).data, "ep")


def test_the_information_of_an_ordered_outcome_is_the_slope_of_its_score():
    rng = np.random.default_rng(0)
    x, y, anchor = rng.standard_normal((50, 2)), np.arange(50) % 4, np.array([0.3, -1, 0.5, 1.7])

    def slopes(part):
        ends = [anchor + 1e-5 * sign * np.eye(4) for sign in (1, -1)]
        values = [
            [part(calibration.Terms.at(x, y, 0.2, a).totals(None)) for a in end] for end in ends
        ]
        return np.subtract(*values) / 2e-5

    totals = calibration.Terms.at(x, y, 0.2, anchor).totals(None)
    np.testing.assert_allclose(totals.score, slopes(lambda t: t.log_likelihood), atol=1e-6)
    np.testing.assert_allclose(totals.information, -slopes(lambda t: t.score), atol=1e-6)


def test_the_client_holds_under_200_bytes_a_row():
    """The matrix alone has 240. The worker, which is this thread, counts too."""
    n, names = 40_000, [f"x{k}" for k in range(30)]

    def partition(seed):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.standard_normal((n // 10, 30)), columns=names)
        return data.assign(y=data.x0 > rng.standard_normal(len(data)))

    lazy = dd.from_map(partition, range(10), meta=partition(0)[:0])
    ProbitVB.from_formula("y ~ x0", lazy.partitions[0])  # so that no import is counted
    tracemalloc.start()
    model = ProbitVB.from_formula("y ~ .", lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * n and len(model.endog) == n
