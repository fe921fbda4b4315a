"""What a summary says of each kind of model, what it leaves out, and how it lines up."""

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame
from shown import PEOPLE, axes, model, numbers_after, undrawn_report, words

from probitvb import DataWarning, OptionError, ProbitVBResults
from probitvb.display.shortlist import clearest_effects
from probitvb.utils.notes import Note


def flat(summary):
    return " ".join(str(summary).split())


def formats(summary):
    """All five, and the tables, as plain words and numbers."""
    latex = summary.as_latex().replace("$-$", "-").replace(r"\textbar{}", "|")
    return [
        flat(summary),
        words(summary.as_html()),
        re.sub(r"\\phantom\{[.0]*\}| &", "", latex),
        re.sub(r" \|(?= [-\d])|\\", "", summary.as_markdown()),
        "\n".join(" ".join(row) for row in csv.reader(io.StringIO(summary.as_csv()))),
        "\n".join(" ".join(map(str, row)) for table in summary.tables for row in table.data),
    ]


def test_group_sds_and_cutpoints_are_in_every_format():
    groups, ordered = model("groups"), model("ordered")
    sd = groups.group_params.loc["sd(Intercept | site)"]
    for text in formats(groups.summary()):
        assert numbers_after(sd.name, text, 4) == pytest.approx(sd.tolist(), abs=1e-4)
        shares = numbers_after("intraclass correlation", text, 4)[2:]
        assert shares == pytest.approx((sd**2 / (1 + sd**2)).tolist()[2:], abs=1e-3)
        assert "site (40 levels)" in text and "GroupPrior(scale=1, lkj=2)" in text
    for text in formats(ordered.summary()):
        found = numbers_after("2/3", text, 4)
        assert found == pytest.approx(ordered.cutpoints.loc["2/3"].tolist(), abs=1e-4)
        assert "Cutpoints" in text and f"3 ({sum(PEOPLE.grade == 3)})" in text
    assert "Cutpoints" in str(ordered.summary().tables[2])


def test_the_further_blocks_follow_alpha():
    mean, sd, low, high = numbers_after("1/2", str(model("ordered").summary(alpha=0.32)), 4)
    assert [low, high] == pytest.approx([mean - sd, mean + sd], abs=0.1 * sd)


def test_counts_and_weights_in_the_header():
    text = flat(model("doses").summary())
    assert "dead (65 of 120 trials)" in text and "Trials: 120" in text and "No. Rows: 6" in text
    text = flat(model("weighted").summary())
    assert f"({PEOPLE.y @ PEOPLE.w} of {PEOPLE.w.sum()})" in text and "w (frequencies)" in text
    assert "Log evidence" in text and "sandwich" not in text
    text, used = flat(model("survey").summary()), PEOPLE[3:]
    assert f"({used.y.sum()} of 237; {np.average(used.y, weights=used.w):.1%} when" in text
    assert "sandwich intervals, from 40 clusters of site" in text and "evidence" not in text
    assert "3 rows were dropped for a weight of 0" in text and "Rows dropped: 0" in text


def test_a_shortened_table_keeps_the_small_terms():
    data = frame(880).assign(id=np.arange(880) // 4, noise=np.arange(880) % 2)
    res = fit("y ~ C(id) + noise + h", data.assign(y=(data.id % 2) ^ (data.index % 37 == 0)))
    levels = res.tvalues.filter(like="C(id)").abs()
    assert res.tvalues[["noise", "h[T.v]"]].abs().max() < levels.nlargest(25).min()
    names = res.summary().content.names
    assert names[:3] == ["Intercept", "noise", "h[T.v]"] and len(names) == 8
    np.testing.assert_allclose(levels[names[3:]], levels.nlargest(5))
    assert "the 5 of C(id) with the clearest sign; 214 more are left out" in flat(res.summary())
    assert res.summary(top=10).content.names[:3] == names[:3]
    assert [len(res.summary(top=k).content.names) for k in (1, 3, 10, 221)] == [1, 3, 10, 221]
    assert res.plot_coefs(ax=axes()).get_yticklabels()[0].get_text() == "noise"


def test_one_variable_does_not_crowd_out_many_small_ones():
    labels = [f"id[T.{k}]" for k in range(50)] + [f"x{k}" for k in range(30)]
    table = pd.DataFrame({"estimate": np.arange(80.0, 0, -1), "sd": 1.0}, labels)
    assert list(clearest_effects(table, 20).index) == labels[:5] + labels[50:65]


def test_decimal_points_line_up():
    data = frame().assign(x=lambda d: d.x * 1e9, z=lambda d: d.z / 1e5, k=lambda d: d.k * 300)
    summary = fit("y ~ x + z + k", data).summary()
    rows = [line for line in str(summary).splitlines() if re.match("(Intercept|[xzk]) ", line)]
    assert len({tuple(m.start() for m in re.finditer(r"\.", row)) for row in rows}) == 1
    cells = re.findall('<td style="text-align:right">(.*?)</td>', summary.as_html())
    in_html = [re.sub("<[^>]*>", "", cell) for cell in cells]
    latex = re.sub(r"\\makebox\[2em\]\[l\]|\\phantom|[{}]", "", summary.as_latex())
    lines = latex.split("\\midrule\n")[1].splitlines()[:4]
    in_latex = [cell for line in lines for cell in line.removesuffix(r" \\").split(" & ")[1:]]
    for written in in_html, in_latex:
        tails = np.reshape([len(cell.split(".")[1]) for cell in written], (4, 5))
        assert (tails == tails[0]).all() and tails[0, 0] == len("23e-10")


def test_wide_letters_keep_the_columns():
    lines = str(fit("y ~ 年齢 + z", frame().rename(columns={"x": "年齢"}), "ep").summary())
    wide, narrow = (line for line in lines.splitlines() if line.startswith(("年齢", "z ")))
    assert wide.index(".") + 2 == narrow.index(".")


def test_statsmodels_arguments():
    res = model("plain")
    summary = res.summary(top=1, title="My <table>", yname="works", xname=["a", "b", "c"])
    assert summary.content.names == ["abc"[res.pvalues.argmin()]] and "works = 1" in flat(summary)
    assert flat(summary).startswith("My <table>") and "My &lt;table&gt;" in summary.as_html()
    with pytest.raises(OptionError, match="each of the 3"):
        res.summary(xname=["a"])


def test_a_note_with_no_category_is_no_warning():
    res, notes = model("plain"), (Note("so", "Just so."), Note("mind", "Mind.", DataWarning))
    noted = replace(res._fit, finished=replace(res._fit.finished, notes=notes))
    lines = str(ProbitVBResults(res.model, noted).summary()).splitlines()
    assert "Just so." in lines and "Warning: Mind." in lines


def test_a_remark_is_in_the_summary_and_the_report(tmp_path):
    res = fit("y ~ x", PEOPLE, "ep")
    vars(res._fit.finished)["remarks"] = ("Worth knowing.",)
    assert "Worth knowing." in str(res.summary()).splitlines()
    assert '"note">Worth knowing.' in undrawn_report(res, tmp_path)[0]


def test_the_audit_in_plain_words(mroz_fit, pairs_fit):
    for res, verdict in (mroz_fit, "over 0.25 is too much"), (pairs_fit, "under 0.25 is fine"):
        error, term = res.diagnostics["bound_error"], res.diagnostics["bound_error_term"]
        assert f"about {error:.2f} sd at worst (for {term}); {verdict}" in flat(res.summary())
