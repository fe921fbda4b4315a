"""What a reader finds in the PDF, once pdflatex has compiled a summary."""

import re
import shutil
import subprocess
import unicodedata

import numpy as np
import pytest
from helpers import fit
from shown import model

needs_tex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex, pdftotext"
)


def compiled(body, folder, preamble="", points=10):
    """The text that lies on the pages of the PDF."""
    start = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}{preamble}"
    (folder / "t.tex").write_text(f"{start}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stdout[-500:]
    assert b"Overfull \\vbox" not in done.stdout
    read = subprocess.run(["pdftotext", "-layout", "t.pdf", "-"], cwd=folder, capture_output=True)
    return unicodedata.normalize("NFC", read.stdout.decode())


def named(names):
    rng = np.random.default_rng(0)
    data = {name: rng.standard_normal(400) for name in names}
    return fit("y ~ .", {**data, "y": rng.random(400) < 0.5}, "ep")


def relabelled(text):
    return model("plain").summary(xname=["Intercept", text, "h"]).as_latex()


@needs_tex
@pytest.mark.parametrize(
    "stem, points",
    [("v", 10), ("TheNumberOfVisitsToTheDoctorInTheYearBeforeTheTrialBegan" * 2, 12)],
)
def test_every_row_of_a_long_table_is_on_a_page(stem, points, tmp_path):
    res = named([f"{stem}{k}" for k in range(98)])
    text = compiled(res.summary().as_latex(), tmp_path, points=points).replace("−", "-")
    rows = re.findall(r" (-?\d\.\d+) +\d\.\d+ +[<>]?\d\.\d+ +\S+ +(-?\d\.\d+)$", text, re.MULTILINE)
    expected = res.summary_frame()[["mean", "ci_upper"]]
    np.testing.assert_allclose(np.array(rows, float), expected, atol=1e-4)


@needs_tex
def test_symbols_accents_and_markup_compile(tmp_path):
    names = ["<b>x</b>", "a|b", "50%_$^", "$\\frac{$", '[x],"y"', "_β & {z}", "*a--b", "#~"]
    names += [
        "cafe\u0301",
        "a ≠ b ≈ c",
        "a =\u0338 d",
        "CO₂ in µg/m³",
        "Việt",
        "x\u0304",
        "ﬁ\u200bn",
    ]
    names += ["Łódź", "5\u2009℃", "ＡＢ", "χ² ≥ 10⁻⁸", "√n → ∞"]
    summary = named([f"x{k}" for k in range(len(names) - 1)]).summary(xname=names)
    assert not summary.as_latex().startswith("%")
    text = compiled(summary.as_latex() + summary.tables[1].as_latex_tabular(), tmp_path)
    assert all(text.count(part) == 2 for part in ["café", "≈ c", "<b>x</b>", "a--b", "fin", "AB"])


@needs_tex
def test_a_comment_says_what_other_letters_need(tmp_path):
    for name in "年齢", "возраст":
        comment, fragment = relabelled(name).split("\n", 1)
        assert re.match(f"%.*{name[0]}.*xelatex or lualatex", comment) and name in fragment
    fragment = relabelled("«Wałęsa»")
    compiled(fragment, tmp_path, re.match(r"%.*(\\usepackage\S+)", fragment)[1])
