"""A summary takes the edits that a statsmodels summary does."""

import copy
import csv
import io
import pickle
import subprocess
import sys

import pytest
import statsmodels.formula.api as smf
from helpers import fit
from shown import PEOPLE, model
from statsmodels.iolib.table import SimpleTable

from probitvb import DataWarning, OptionError, Summary


def written(summary):
    kinds = "text", "html", "latex", "markdown", "csv"
    return [getattr(summary, f"as_{kind}")() for kind in kinds]


def test_added_text_follows_the_warnings():
    with pytest.warns(DataWarning, match="onstant"):
        summary = fit("y ~ x + one", PEOPLE.assign(one=1.0), "ep").summary()
    summary.add_extra_txt(["First remark.", "Second remark."])
    summary.add_extra_txt([summary.extra_txt, "Third remark."])
    summary.add_extra_txt("Fourth remark.")
    for text in written(summary):
        assert text.index("Warning") < text.index("First remark") < text.index("Fourth remark")
        assert text.count("Warning") == 1 and text.count(" remark") == 4


@pytest.mark.parametrize("kind", ["plain", "groups", "ordered", "cutpoints alone"])
def test_looking_at_the_tables_changes_nothing(kind):
    res = fit("grade ~ 1", PEOPLE, ordered=True) if kind == "cutpoints alone" else model(kind)
    summary = res.summary()
    before = written(summary)
    assert summary.tables and written(summary) == before


def test_edits_to_the_tables_show_in_every_format():
    res = model("plain")
    summary = res.summary()
    facts, table = summary.tables
    facts.title, facts[0][1].data, table[0][1].data = "Own title", "own formula", "Estimate"
    table[2][0].data, table[3][1].data = "<Dose>", "n.s."
    del table[1]
    summary.tables.append(SimpleTable([[0.123456]], ["Extra"], ["added"], data_fmts=["%.2f"]))
    for text in written(summary):
        assert all(k in text for k in ["Own title", "own formula", "Estimate", "Dose", "n.s."])
        assert "Extra" in text and "0.12" in text and "0.123456" not in text
        assert "Intercept" not in text
    assert "<Dose>" not in summary.as_html()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv()))}
    assert float(rows["<Dose>"][0]) == pytest.approx(res.params["x"], rel=1e-12)
    summary.tables = summary.tables[1:]
    assert all("Formula" not in text and "Dose" in text for text in written(summary))
    summary.tables = [res.summary_frame()]
    with pytest.raises(OptionError, match="SimpleTables, not DataFrames"):
        summary.as_text()


def test_the_tables_of_a_statsmodels_fit_can_be_added():
    summary, theirs = model("plain").summary(), smf.probit("y ~ z", PEOPLE).fit(disp=0)
    summary.add_table_2cols(theirs, gleft=[("Left:", ["one"])], gright=[("Right:", ["two"])])
    summary.add_table_params(theirs)
    for text in written(summary):
        assert "std err" in text and f"{abs(theirs.params['z']):.4f}" in text and "two" in text


def test_a_summary_can_be_copied_and_pickled():
    summary = model("plain").summary()
    summary.tables[1][1][0].data = "Constant"
    for other in copy.deepcopy(summary), pickle.loads(pickle.dumps(summary)):
        assert isinstance(other, Summary) and written(other) == written(summary)


def test_statsmodels_is_imported_by_the_first_summary_and_no_sooner():
    program = (
        "import sys, probitvb; data = {'y': [0, 1, 1, 0], 'x': [1, 2, 3, 4]};"
        "res = probitvb.probit_vb('y ~ x', data, 'ep'); assert 'statsmodels' not in sys.modules;"
        "from statsmodels.iolib.summary import Summary;"
        "assert issubclass(type(res.summary()), Summary)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
