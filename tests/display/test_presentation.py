import csv
import io
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import METHODS, MROZ, fit, frame
from shown import undrawn_report
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from probitvb import Normal, SpikeSlab

NAMES = ["<b>x</b>", "=A1", "a|b", "50%_$^", "$\\frac{$", '[x],"y"', "_β & {z}"]
RNG = np.random.default_rng(0)
AWKWARD = {name: RNG.standard_normal(80) for name in NAMES}
AWKWARD["<i>y</i>"] = np.where(AWKWARD["50%_$^"] + RNG.standard_normal(80) > 0, "<u>$yes$", "#no")


@pytest.fixture(scope="module")
def awkward():
    return fit("`<i>y</i>` ~ .^2", AWKWARD, "ep")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_header(mroz_fit):
    summary = mroz_fit.summary()
    text = " ".join(str(summary).split())
    facts = [
        MROZ,
        "lfp = yes",
        "PFM",
        "scale=5",
        "Observations: 753",
        "dropped: 0",
        "Coefficients: 8",
    ]
    facts += [f"Iterations: {mroz_fit.n_iter}", f"ELBO: {mroz_fit.elbo:.3f}"]
    assert isinstance(summary, Summary) and all(fact in text for fact in facts)
    assert max(map(len, str(summary).splitlines())) == 78 and len(repr(mroz_fit)) < 120


def test_printed_numbers_keep_three_digits():
    data = frame().assign(x=lambda d: d.x * 1e9, z=lambda d: d.z / 1e9, k=lambda d: d.k * 300)
    res = fit("y ~ x + z + k", data)
    printed = [
        line.split()[1:]
        for line in str(res.summary()).splitlines()
        if line[:2] in ("x ", "z ", "k ")
    ]
    numbers = np.array([[float(cell) for cell in row[:2] + row[3:]] for row in printed])
    np.testing.assert_allclose(numbers, res.summary_frame().iloc[1:, :4], rtol=5e-3)


def test_a_large_model_shows_the_clearest(pairs_fit):
    summary = pairs_fit.summary()
    assert summary.content.names == list(pairs_fit.pvalues.nsmallest(20).index)
    assert all(name in str(summary) for name in summary.content.names) and "9,016" in str(summary)
    assert pairs_fit.summary(top=None).content.names == list(pairs_fit.params.index)


def test_html_keeps_text_as_text(awkward):
    effects = awkward.get_margeff(size=200).summary()
    for text in awkward._repr_html_(), effects.as_html(), awkward.summary().tables[1].as_html():
        page = Page(text)
        assert not page.tags & {"b", "i", "u"} and all(name in page.text for name in NAMES)


def test_csv_round_trips_and_runs_nothing(awkward):
    rows = [row for row in csv.reader(io.StringIO(awkward.summary().as_csv())) if len(row) == 6]
    assert [row[0].removeprefix("'") for row in rows[1:]] == list(awkward.params.index)
    assert not any(row[0].startswith("=") for row in rows)
    np.testing.assert_allclose([float(row[1]) for row in rows[1:]], awkward.params, rtol=1e-12)


def test_markdown_keeps_its_columns(awkward):
    text = awkward.summary().as_markdown()
    table = [line for line in text.splitlines() if line.startswith("|")]
    assert {len(re.split(r"(?<!\\)\|", line)) for line in table} == {8}
    assert len(table) == 2 + len(awkward.params) and "<b>" not in text and r"50%\_\$\^" in text


def test_latex_is_escaped(awkward):
    text = awkward.summary().as_latex()
    assert r"50\%\_\$\textasciicircum{}" in text and r"\toprule" in text and "<" not in text


def test_summary_col_takes_ours_beside_statsmodels():
    data = frame()
    ours = fit("y ~ x + g", data)
    text = str(summary_col([ours, smf.probit("y ~ x + z", data).fit(disp=0)], stars=True))
    assert f"{ours.params['x']:.4f}***" in text and f"({ours.bse['g[T.c]']:.4f})" in text


def test_plots_keep_text_as_text(awkward):
    for ax in (
        awkward.plot_coefs(top=None),
        awkward.plot_marginal(NAMES[4], others={"$_$": awkward}),
        awkward.plot_effect(NAMES[3], by=NAMES[4]),
        awkward.plot_interactions(),
        awkward.plot_calibration(),
    ):
        ax.figure.set_layout_engine("none")
        ax.figure.draw_without_rendering()  # which would fail on a stray $
        texts = [text.get_text() for text in ax.figure.findobj(plt.Text)]
        assert any("$" in t for t in texts) and not any(re.search(r"(?<!\\)\$", t) for t in texts)


def test_plots_draw_the_fits_own_numbers(mroz):
    res, (_, given) = fit("lfp ~ age * wc", mroz), plt.subplots()
    assert res.plot_coefs(ax=given) is given
    np.testing.assert_allclose(given.lines[1].get_xdata(), res.params[1:])
    bars = np.array(given.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(bars, res.conf_int()[1:])
    x, density = res.plot_marginal("age").lines[0].get_data()
    np.testing.assert_allclose(density, res.marginal("age").pdf(x))
    for line, level in zip(res.plot_effect("age", by="wc").lines, ["no", "yes"], strict=True):
        np.testing.assert_allclose(
            line.get_ydata(), res.predict({"age": line.get_xdata(), "wc": level})
        )
    points = res.plot_effect("wc").lines[0].get_ydata()
    np.testing.assert_allclose(points, res.predict({"age": mroz.age.mean(), "wc": ["no", "yes"]}))
    assert res.plot_interactions().images[0].get_array()[0, 1] == pytest.approx(res.tvalues.iloc[3])
    np.testing.assert_array_equal(res.plot_elbo().lines[0].get_ydata(), res.elbo_trace)
    one = res.plot_calibration(bins=1).lines[1].get_xydata()[0]
    np.testing.assert_allclose(one, [res.loo().probabilities.mean(), res.model.endog.mean()])


def test_a_forest_of_thousands_stays_readable(pairs_fit):
    ax = pairs_fit.plot_coefs()
    assert len(ax.get_yticklabels()) == 25 and "9,035" in ax.get_title()


@pytest.mark.parametrize(
    "formula, method, prior",
    [
        ("`<i>y</i>` ~ .^2", "mf", Normal()),
        ("`<i>y</i>` ~ .", METHODS["exact"], Normal()),
        ("`<i>y</i>` ~ .", "ep", SpikeSlab()),
        ("`<i>y</i>` ~ .", "pfm", Normal("auto")),
    ],
)
def test_the_report_is_whole_and_self_contained(formula, method, prior, tmp_path):
    res = fit(formula, AWKWARD, method, prior=prior)
    page = Page(undrawn_report(res, tmp_path, title="<b>A & B</b>", focus=NAMES[0])[0])
    assert len(page.links) >= 3 and all(link.startswith("data:image/png") for link in page.links)
    assert not page.tags & {"b", "i", "u", "script", "link"} and not plt.get_fignums()
    expected = [*NAMES, "Marginal effects", "Accuracy audit", "Fasano", str(res.prior), "<b>A & B"]
    expected += [f"{res.loo().deviance:.1f}", *(note.message for note in res._fit.notes)]
    assert [text for text in expected if text not in page.text] == []


def test_a_report_of_an_intercept_alone(tmp_path):
    page = fit("y ~ 1", frame()).report(tmp_path / "fit.html").read_text("utf-8")
    assert "has no predictor" in page and "data:image/png;base64,iVBORw0KGgo" in page
