"""The checks on the prior: they fire when they should, are true, and their way out works."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dataset, reference
from scipy.special import ndtr, ndtri

from probitvb import ApproximationWarning, Exact, Normal, ProbitVB, SpikeSlab, probit_vb
from probitvb.utils.notes import collecting

OURS = "prior-|separation|outlying-effect|.*(collinear|inclusion)"


def checked(formula, data, method="ep", **options):
    """The fit, and what these checks said of it."""
    with collecting():
        res = probit_vb(formula, data, method, **options)
    return res, [note for note in res._fit.notes if re.match(OURS, note.code)]


def advised(note):
    """The priors that a message tells the user to type."""
    found = re.findall(r"prior=(\w+\(.*?\))[.,]", note.message)
    assert found
    return [eval(text, {"Normal": Normal, "SpikeSlab": SpikeSlab}) for text in found]


def numbers(note):
    return [
        float(x.replace(",", ""))
        for x in re.findall(r"(?:about|by) (-?[\d,.e+-]*\d)", note.message)
    ]


def slope_one(n=1000, outlier=None):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    latent, rows = x + rng.standard_normal(n), np.arange(n)
    if outlier:
        x[0] = latent[0] = outlier
    columns = {"x": x, "y": 1 * (latent > 0), "grade": np.digitize(latent, [-1, 0, 1])}
    return pd.DataFrame(columns).assign(g=rows % 20, w=1 + rows % 3)


KINDS = {
    "pfm": ("y ~ x", {"method": "pfm"}),
    "mf": ("y ~ x", {"method": "mf"}),
    "ep": ("y ~ x", {}),
    "exact": ("y ~ x", {"method": Exact(draws=200)}),
    "counts": ("cbind(y * w, (1 - y) * w) ~ x", {}),
    "frequencies": ("y ~ x", {"freq_weights": "w"}),
    "survey": ("y ~ x", {"sampling_weights": "w"}),
    "groups": ("y ~ x + (1 | g)", {}),
    "ordered": ("grade ~ x", {"ordered": True}),
    "sparse": ("y ~ x", {"prior": SpikeSlab()}),
    "learnt": ("y ~ x + w", {"prior": Normal("auto")}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_outlier_that_flattens_a_slope_is_reported_with_a_cure(kind):
    (formula, options), data = KINDS[kind], slope_one(outlier=9999)
    res, (note,) = checked(formula, data, **options)
    finding = "far outside its group: 'x'" if kind == "learnt" else "overrides the data on x:"
    assert note.category is ApproximationWarning and finding in note.message
    cured, notes = checked(formula, data, **{**options, "prior": advised(note)[0]})
    assert not notes and cured.params["x"] == pytest.approx(1, abs=0.1)
    # A learnt scale grows toward the effect, and so shrinks it less.
    assert res.params["x"] < (cured.params["x"] - res.bse["x"] if kind == "learnt" else 0.75)


@pytest.mark.parametrize("n, outlier", [(1000, 9_999_999), (20_000, 99_999)])
def test_neither_a_vast_outlier_nor_many_rows_hide_it(n, outlier):
    _, (note,) = checked("y ~ x", slope_one(n, outlier), "mf")
    assert note.category and numbers(note)[1] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("n, outlier", [(400, 99_999), (4000, 9_999_999)])
@pytest.mark.parametrize("prior", [Normal("auto"), SpikeSlab()])
def test_nor_does_a_prior_so_narrow_that_the_outlier_holds_the_mode(n, outlier, prior):
    _, (note,) = checked("y ~ x + w", slope_one(n, outlier), prior=prior)
    assert note.category and "overrides the data on x" in note.message


def test_the_cost_is_estimated_at_a_precise_mode():
    # Short of the mode, the flat likelihood of these nearly separated data hides the cost.
    formula = "arch ~ bladelen + petiole + bladewid + logwid + logpet + loglen"
    _, (note,) = checked(formula, dataset("DAAG/leafshape17"))
    assert note.category and numbers(note)[-1] == 10


def test_an_outlier_cannot_vouch_for_a_sample_of_the_rows():
    _, (note,) = checked("y ~ x", slope_one(4000, 9_999_999), "mf", prior=Normal({"x": 0.1}))
    assert "disagree on x" in note.message


def test_an_outlier_that_contradicts_the_slope_is_not_the_priors_doing():
    data = slope_one(outlier=9999)
    data.loc[0, "y"] = 0
    assert not checked("y ~ x", data)[1]


def test_the_message_gives_maximum_likelihood_whatever_the_method():
    data, formula = dataset("AER/CreditCard"), "card ~ reports + income + share"
    with pytest.warns(ApproximationWarning, match="overrides the data on share"):
        probit_vb(formula, data, "ep")
    found = {method: checked(formula, data, method) for method in ("pfm", "mf", "ep")}
    mode, (note,) = found["mf"]
    peer = sm.Probit(data.card == "yes", mode.model.exog)
    best = peer.fit(disp=0, maxiter=100)
    cost = 2 * (best.llf - peer.loglike(mode.params.to_numpy()))
    for _, (note,) in found.values():
        expected = [mode.params["share"], best.params.iloc[3], cost]
        np.testing.assert_allclose(numbers(note), expected, rtol=0.01)
    cured, notes = checked(formula, data, prior=advised(note)[0])
    assert not notes and abs(cured.params["share"] - 1549) < cured.bse["share"] / 2


@pytest.mark.parametrize(
    "formula, term, slope",
    [("y ~ small", "small", 1000), ("y ~ year", "Intercept", 1), ("grade ~ year", "the cut", 1)],
)
def test_the_default_scale_in_data_units(formula, term, slope):
    data = slope_one().eval("small = x / 1000").eval("year = x + 2000")
    ordered = formula.startswith("grade")
    _, (note,) = checked(formula, data, standardize=False, ordered=ordered)
    assert note.category and f"data on {term}" in note.message and "standardize" in note.message
    for cure in {}, {"standardize": False, "prior": advised(note)[0]}:
        res, notes = checked(formula, data, ordered=ordered, **cure)
        assert not notes and res.params.iloc[-1] == pytest.approx(slope, rel=0.1)


@pytest.mark.parametrize(
    "prior", [Normal({"x": 0.05}), Normal(0.1, {"x": -1}), Normal(cov=np.diag([25, 0.0025]))]
)
def test_a_prior_that_the_user_stated_gets_a_line_and_no_warning(prior):
    res = probit_vb("y ~ x", slope_one(), "ep", prior=prior)
    assert "Your prior and the data disagree on x" in " ".join(str(res.summary()).split())


def test_a_stated_prior_excuses_no_other_term():
    _, (note,) = checked("y ~ x + w", slope_one(outlier=9999), prior=Normal({"w": 0.5}))
    assert note.category and "on x:" in note.message


def test_separation_is_a_line_unless_the_fit_is_flattened():
    for outlier, category in (None, None), (9999, ApproximationWarning):
        _, (note,) = checked("y ~ x", slope_one(outlier=outlier).eval("y = x > 0"))
        assert "separation" in note.message and note.category is category


def test_ordinary_models_pass(pairs_fit):
    for name, formula in reference("ordinary_exact").iloc[:, :2].drop_duplicates().to_numpy():
        assert not checked(formula, dataset(name))[1], name
    assert not pairs_fit._fit.notes and not pairs_fit._fit.finished.remarks


@pytest.fixture(scope="module")
def renal():
    data = dataset("ISLR/NCI60")
    x = data.drop(columns="labs").to_numpy()
    return (data.labs == "RENAL").to_numpy(), np.column_stack([np.ones(len(x)), x])


@pytest.mark.parametrize("method", ["pfm", "mf", "ep"])
def test_thousands_of_genes_swamp_the_intercept(renal, method):
    with collecting() as notes:
        res = ProbitVB(*renal).fit(method)
    assert any("on const: they pull at it 8." in note.message for note in notes)
    (remark,) = res._fit.finished.remarks
    assert "is -32.0, against -27.0" in remark and 'Normal("auto")' in remark


def test_a_learnt_scale_cures_that(renal):
    with collecting() as notes:
        res = ProbitVB(*renal, prior=Normal("auto")).fit("ep")
    assert not any(re.match(OURS, note.code) for note in notes)
    assert res.loo().elpd > -20 and not res._fit.finished.remarks


def one_effect(n, p, size, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p))
    return pd.DataFrame(x).add_prefix("x").assign(y=size * x[:, 0] + rng.standard_normal(n) > 0)


def test_a_column_that_its_prior_confines_in_a_wide_model():
    data = one_effect(150, 160, 4.0)
    _, (note,) = checked("y ~ .", data.assign(x0=data.x0 / 1000), standardize=False)
    assert note.category and "on x0" in note.message
    _, (note,) = checked("y ~ .", data, prior=Normal({"x0": 0.01}))
    assert note.category is None and "on x0" in note.message


def test_one_effect_far_outside_its_group():
    data = one_effect(200, 30, 0.5)
    res, (note,) = checked("y ~ .", data, prior=Normal("auto"))
    assert note.category and "'x0'" in note.message
    alone = probit_vb("y ~ x0", data, "ep")
    assert alone.params["x0"] - res.params["x0"] > res.bse["x0"]
    assert advised(note)[0] == SpikeSlab()
    for prior in advised(note):
        res, notes = checked("y ~ .", data, prior=prior)
        assert not notes and abs(alone.params["x0"] - res.params["x0"]) < res.bse["x0"] / 2


def test_normal_effects_do_not_stand_out():
    rng = np.random.default_rng(1)
    for _ in range(5):
        x = rng.standard_normal((200, 30))
        y = x @ rng.normal(0, 0.15, 30) + rng.standard_normal(200) > 0
        data = pd.DataFrame(x).add_prefix("x").assign(y=y)
        assert not checked("y ~ .", data, prior=Normal("auto"))[1]


def gibbs_inclusion(x, y, rates, slabs, column, steps):
    """Albert and Chib's latents, and Metropolis flips of the model with β integrated out."""
    rng, signs, inner = np.random.default_rng(0), 2 * y - 1, x.T @ x + np.diag(1 / slabs)
    free = np.flatnonzero(rates < 1)
    odds = np.log(rates / np.where(rates < 1, 1 - rates, 1) / np.sqrt(slabs))

    def weigh(model, pull):
        root = np.linalg.cholesky(inner[model][:, model])
        white = np.linalg.solve(root, pull[model])
        return white @ white / 2 - np.log(root.diagonal()).sum() + odds[model].sum(), root, white

    model, linear, seen = rates > 0, np.zeros(len(y)), []
    for _ in range(steps):
        folded = signs * linear
        pull = x.T @ (signs * (folded - ndtri((1 - rng.random(len(y))) * ndtr(folded))))
        now = weigh(model, pull)
        for _ in range(6):
            trial = model.copy()
            trial[free[rng.integers(len(free), size=rng.integers(1, 4))]] ^= True
            if np.log(rng.random()) < (new := weigh(trial, pull))[0] - now[0]:
                model, now = trial, new
        _, root, white = now
        linear = x[:, model] @ np.linalg.solve(root.T, white + rng.standard_normal(len(white)))
        seen.append(model[column])
    return np.mean(seen[steps // 10 :])


def test_collinear_columns_under_a_spike_and_slab():
    data = dataset("ISLR/OJ")
    res, (note,) = checked("Purchase ~ .", data, prior=SpikeSlab())
    assert res.converged and res.n_iter < 250  # damped updates alone circle for ever
    assert note.category and "Store7[T.Yes] is nearly collinear with 'StoreID'" in note.message
    problem, column = res._fit.finished.problem, res.params.index.get_loc("Store7[T.Yes]")
    exact = gibbs_inclusion(problem.design.dense(), res.model.endog, *problem.slab, column, 3000)
    assert res.inclusion_probs.iloc[column] == pytest.approx(exact, abs=0.1)
    assert numbers(note)[0] == pytest.approx(exact, abs=0.1)
    fewer = "Purchase ~ LoyalCH + PriceCH + PriceMM + DiscCH + DiscMM + Store7"
    assert not checked(fewer, data, prior=SpikeSlab())[1]
