"""Fits of each kind, and readers of what they show, for the tests of the display."""

import html
import re
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
from helpers import dataset, fit, frame
from matplotlib.figure import Figure
from scipy.special import ndtr

from probitvb.display.page import Picture

NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"

_RNG = np.random.default_rng(1)
PEOPLE = frame(240).assign(w=_RNG.integers(1, 5, 240), site=np.arange(240) % 40)
PEOPLE["grade"] = np.digitize(PEOPLE.x + _RNG.standard_normal(240), [1.4, 2.6]) + 1
PEOPLE["sick"] = 1 * (
    PEOPLE.x - 2 + 1.5 * _RNG.standard_normal(40)[PEOPLE.site] > _RNG.standard_normal(240)
)
DOSES = pd.DataFrame({"dose": 2.0 ** np.arange(6), "dead": [1, 4, 9, 13, 18, 20], "n": 20})
CENSUS = pd.DataFrame({"x": np.linspace(-2, 2, 20), "n": 1e8})
CENSUS["k"] = np.round(CENSUS.n * ndtr(0.5 * CENSUS.x))
_MODELS = {
    "plain": ("y ~ x + h", PEOPLE, {}),
    "doses": ("cbind(dead, n - dead) ~ log(dose)", DOSES, {}),
    "census": ("cbind(k, n - k) ~ x", CENSUS, {}),
    "weighted": ("y ~ x + h", PEOPLE, {"freq_weights": "w"}),
    "repeated": ("y ~ x + h", PEOPLE.loc[PEOPLE.index.repeat(PEOPLE.w)], {}),
    "survey": (
        "y ~ x + h",
        PEOPLE.assign(w=PEOPLE.w * (PEOPLE.index > 2)),
        {"sampling_weights": "w", "cluster": "site"},
    ),
    "groups": ("sick ~ x + (1 | site)", PEOPLE, {}),
    "ordered": ("grade ~ x + h", PEOPLE, {"ordered": True}),
}


@cache
def model(kind):
    if kind == "ohio":
        return fit("resp ~ age + smoke + (1 | id)", dataset("geepack/ohio"))
    formula, data, options = _MODELS[kind]
    return fit(formula, data, "ep", **options)


def axes():
    return Figure().subplots()


def numbers_after(label, text, count=1):
    """The first numbers that follow a label, wherever the label is followed by a number."""
    rest = re.search(rf"(?<!\S){re.escape(label)}:?\s+(?={NUMBER})", text)
    assert rest, f"No number follows {label!r} in:\n{text}"
    found = re.findall(NUMBER, text[rest.end() :])[:count]
    return [float(number.replace(",", "")) for number in found]


def words(page):
    """The text of some HTML, on one line."""
    page = re.sub(r"<style>.*</style>|<wbr>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def undrawn_report(res, folder, **options):
    """The report's HTML and its figures, without the time that turning them into pixels takes."""
    with mock.patch.object(Figure, "savefig", autospec=True) as saved:
        page = res.report(folder / "fit.html", **options).read_text("utf-8")
    return page, [call.args[0] for call in saved.call_args_list]


def written_report(res, folder, **options):
    """The report's HTML, for tests of its words: no figure is made."""
    with ExitStack() as patches:
        for module in "findings", "report":
            blank = mock.patch(f"probitvb.display.{module}.picture", lambda *_: Picture("", "", 0))
            patches.enter_context(blank)
        return res.report(folder / "fit.html", **options).read_text("utf-8")
