"""The finding with which the summary and the report of a wide or sparse fit open."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy import stats
from shown import model, numbers_after, words, written_report

from probitvb import Exact, Normal, SpikeSlab


def simulated(n, p, size, seed=0):
    """x1 raises the probability and x2 lowers it, by `size` each; the rest are noise."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x")
    return data.assign(y=1 * (size * (data.x1 - data.x2) + rng.standard_normal(n) > 0))


@cache
def needles():
    return fit("y ~ .", simulated(120, 150, 1.5), "ep", prior=SpikeSlab())


def opening(res, **options):
    return " ".join(res.summary(**options).content.headline)


def test_a_sparse_fit_names_what_matters_before_all_else(tmp_path):
    res = needles()
    summary, sentence = res.summary(), "Of the 150 predictors, 2 matter"
    assert re.search(r"or more: (x1 \(\+\) and x2 \(-\)|x2 \(-\) and x1 \(\+\))\.", opening(res))
    texts = [getattr(summary, f"as_{k}")() for k in ("text", "html", "latex", "markdown", "csv")]
    for text in *texts, written_report(res, tmp_path):
        assert text.index(sentence) < text.index("base rate") < text.index("Formula")
    assert "X1 (+)" in opening(res, xname=[name.upper() for name in res.params.index])


def test_a_sampled_fit_names_the_set_that_shares_a_signal(tmp_path):
    data = simulated(150, 12, 1.2)
    data["twin"] = data.x1 + 0.01 * data.x0[::-1].to_numpy()
    res = fit("y ~ .", data, Exact(draws=2000), prior=SpikeSlab())
    assert res.inclusion_probs[["x1", "twin"]].max() < 0.9
    text, diagnostics = " ".join(str(res.summary()).split()), res.diagnostics
    assert "1 matters with a probability of 0.95 or more: x2 (-)." in text and "rough" not in text
    assert re.search(r"one matters in this set.*\[(x1 and twin|twin and x1)\]", text)
    assert numbers_after("ESS of P(incl)", text) == [round(diagnostics["inclusion_ess"])]
    assert numbers_after("R-hat of P(incl)", text) == [round(diagnostics["inclusion_rhat"], 3)]
    assert "The exact posterior was sampled" in written_report(res, tmp_path)


def test_the_scores_against_the_base_rate():
    res = needles()
    y, p, text = res.model.endog, res.loo().probabilities, opening(res)
    base = (y.sum() - y + 0.5) / len(y)
    losses = [-stats.bernoulli.logpmf(y, chance).mean() for chance in (p, base)]
    assert numbers_after("log loss is", text, 2) == pytest.approx(losses, abs=6e-4)
    hits = 100 * np.array([np.mean((p > 0.5) == y), max(y.mean(), 1 - y.mean())])
    assert numbers_after("It gets", text, 2) == pytest.approx(hits, abs=0.51)
    assert "are better than the base rate" in text and f"AUC is {res.loo().auc:.2f}" in text


@pytest.mark.parametrize("prior", [Normal(), Normal(0.2), SpikeSlab()], ids=str)
def test_nothing_stands_out_from_noise(prior):
    text = opening(fit("y ~ .", simulated(60, 80, 0.0), "ep", prior=prior))
    assert text.startswith("None of the 80 predictors stands out") and "are better" not in text
    assert ("use prior=SpikeSlab()" in text) == isinstance(prior, Normal)


def test_a_row_of_counts_is_left_out_whole():
    data = simulated(40, 200, 0.0)
    res = fit("cbind(4 * y, 4 - 4 * y) ~ .", data, "ep")
    assert res.loo().auc > 0.99 and "are better" not in opening(res)
    loss = -stats.bernoulli.logpmf(data.y, res.loo("row").probabilities).mean()
    assert numbers_after("log loss is", opening(res)) == pytest.approx([loss], abs=6e-4)


def test_a_main_effect_stands_out_from_its_interactions_on_either_scale():
    data = simulated(130, 16, 3.0)
    data.iloc[:, :16] += 20  # in data units, a main effect is then far from the data
    res = fit("y ~ .^2", data, "ep", prior=Normal(0.5))
    assert abs(res.tvalues["x1"]) < 2 < 3.6 < res.standardized.tvalues["x1"]
    assert "136 terms, 2 stand out" in opening(res) and "x2 (-)" in opening(res)
    assert opening(res) == opening(res.standardized)


def test_an_everyday_fit_has_no_headline():
    assert opening(model("plain")) == ""


def test_a_coefficient_that_is_probably_zero_does_not_read_as_negative():
    res = needles()
    name = res.inclusion_probs.idxmin()
    text = str(res.summary(top=None))
    assert re.search(r"P\(<0\)\s+P\(>0\)", text) and "probability of exactly zero" in words(text)
    _, _, negative, positive, _, _, included = numbers_after(name, text, 7)
    assert positive == pytest.approx(res.prob_positive[name], abs=6e-4)
    assert negative + positive == pytest.approx(included, abs=2e-3) and negative < 0.05
    assert "bounds are rough" in words(text)
