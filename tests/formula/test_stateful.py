"""A transform learns from rows with counts what it would from the rows repeated."""

import numpy as np
import pytest
from formulaic.transforms import stateful_transform
from helpers import frame

from probitvb import DataWarning
from probitvb.data.table import Header, read_table
from probitvb.formula.expressions import weighted
from probitvb.formula.learn import learn_encoder
from probitvb.formula.parse import parse
from probitvb.utils.notes import collecting

DATA = frame(40).assign(tied=lambda d: d.z.round())
TABLE = read_table(DATA, Header(DATA), DATA.columns)
COUNTS = np.random.default_rng(0).geometric(0.2, len(DATA))
TRANSFORMS = [
    *["scale(x)", "scale(x, center=False)", "scale(x, 1, ddof=0)", "center(x)", "standardize(x)"],
    *["poly(x, 3)", "poly(tied, 4)", "bs(z, df=6)", "bs(tied, 5, degree=2, intercept=True)"],
    *["bs(z, df=5, lower_bound=2, upper_bound=8, extrapolation='clip')", "ns(z, 4)", "ns(tied, 3)"],
    *["ns(z, df=3, Boundary.knots=c(2, 8))", "cr(z, df=4)", "cr(z, df=3, constraints='center')"],
    *["cc(z, df=3, constraints='center')", "cs(z, df=3)", "cut(z, 3)", "scale(bs(z, df=4))"],
    *["I(scale(x) * center(log(z)))", "poly(scale(x), 2)", "scale(cbind(x, z))"],
    *["I(x - mean(x) + median(z))", "I(x / sd(x) * var(z))", "I(z > quantile(z, 0.3))"],
    *["cut(z, quantile(z, 0:3 / 3), include.lowest=T)", "ns(z, 3, intercept=T)"],
]


def learnt(term, table, **context):
    """The term's values on the distinct rows, after learning from `table`."""
    parsed = parse(f"y ~ {term}", Header(DATA), context, len(DATA))
    with collecting() as notes:
        values = learn_encoder(parsed, table, {})[0].values(TABLE)[0]
    assert not notes
    return values


@pytest.mark.parametrize("term", TRANSFORMS)
def test_counts_teach_what_repeated_rows_do(term):
    repeated = TABLE.take(np.repeat(np.arange(len(DATA)), COUNTS))
    found = learnt(term, TABLE.counted(COUNTS.astype(float)))
    np.testing.assert_allclose(found, learnt(term, repeated), atol=1e-11)


@pytest.mark.parametrize("term", TRANSFORMS)
def test_counts_may_be_huge_or_fractional(term):
    for counts in (COUNTS * 1e8, COUNTS / COUNTS.mean()):
        assert np.isfinite(learnt(term, TABLE.counted(counts))).all()


@pytest.mark.parametrize("seed", range(20))
def test_quantiles_are_those_of_the_repeated_values(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 12)
    x, counts, shares = rng.integers(0, 6, n) / 10, rng.integers(1, 5, n), np.linspace(0, 1, 23)
    expected = np.quantile(np.repeat(x, counts), shares)
    np.testing.assert_allclose(weighted.quantiles(x, 1.0 * counts, shares), expected, atol=1e-14)
    nudged = counts + rng.uniform(-1e-7, 1e-7, n)
    np.testing.assert_allclose(weighted.quantiles(x, nudged, shares), expected, atol=1e-5)


@stateful_transform
def share(x, _state=None):
    return x / _state.setdefault("total", x.sum())


def test_the_callers_transform_is_shown_the_repeated_rows():
    found = learnt("share(z)", TABLE.counted(COUNTS.astype(float)), share=share)
    np.testing.assert_allclose(found, DATA.z / (COUNTS @ DATA.z))


def test_where_they_cannot_be_repeated_there_is_a_warning():
    parsed = parse("y ~ share(z)", Header(DATA), {"share": share}, len(DATA))
    with pytest.warns(DataWarning, match="learns from each row once"):
        learn_encoder(parsed, TABLE.counted(COUNTS * 1e8), {})


@pytest.mark.parametrize("term", ["I(x - x.mean())", "bs(x / x.std(), 4)", "C(x > x.median())"])
def test_an_inline_statistic_is_that_of_the_repeated_rows(term):
    rows, found = np.repeat(np.arange(len(DATA)), COUNTS), []
    for table in TABLE.counted(COUNTS.astype(float)), TABLE.take(rows):
        with collecting():
            found += learn_encoder(parse(f"y ~ {term}", Header(DATA), {}, 0), table, {})[1]
    np.testing.assert_allclose(found[0][..., rows], found[1], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *["cut(z, 3)", "cut(z, quantile(z, 0:3 / 3), include.lowest=T)", "C(k, contr.sum(3))"],
        *["factor(k, labels=c('a', 'b', 'c'))", "relevel(factor(10 * k), ref=2)"],
    ],
)
def test_a_part_of_the_rows_keeps_the_categories_of_the_whole(term):
    whole, part = (parse(f"y ~ scale(x) + {term}", Header(DATA), {}, 0) for _ in range(2))
    encoder, values = learn_encoder(whole, TABLE, {})
    part.take_levels_from(whole.expressions)
    rows = np.flatnonzero((DATA.k > 1) & (DATA.z > 3))
    levels = {factor.label: factor.levels for factor in encoder.factors}
    again, _ = learn_encoder(part, TABLE.take(rows), levels)
    scaled, codes = again.values(TABLE)
    assert again.names == encoder.names
    np.testing.assert_array_equal(codes, values[1])
    assert scaled[rows].mean() == pytest.approx(0)
