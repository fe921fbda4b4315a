"""Where a predictor's zero is does not matter, if the model's columns can absorb the shift."""

import numpy as np
import pytest
from helpers import fit, frame

from probitvb import DataWarning, ProbitVB
from probitvb.utils.notes import collecting

DATA = frame(400).assign(w=lambda d: np.cos(np.arange(400.0)), b=lambda d: 1.0 * d.b)
SHIFTS = {"x": 7.0, "z": -13.0, "w": 3.0, "k": 4, "b": 2.0}
SPELLINGS = {
    "x": [
        *["x"] * 6,
        *["I(x / 10)", "I(3 - x)", "(x + I(x^2))", "(x + I(x * x))", "I(x^2)", "scale(x)"],
        *["poly(x, 3, raw=True)", "(x + I((x - 2)^2 / 100) + I(x^3))", "(x + I(x * (1 - x)))"],
        *["poly(x - 1, 2, raw=True)", "(x + z + I(x * z))", "(z + I((x - 1) * z))"],
    ],
    "z": [*["z"] * 4, "(I(z - 5) + I((z - 5)^2))", "ns(z, df=2)", "poly(z, 2)", "I(z * w)"],
    "g": ["g", "g", "g", "C(g, contr.sum)", "C(g, contr.poly)", "C(g, contr.treatment('b'))"],
    "h": ["h", "h", "b"],
    "k": ["k", "C(k)", "bs(w, df=4, include_intercept=True)", "w"],
}


def random_formula(rng):
    def term(names):
        if len(names) == 1:
            return spelling[names[0]] if names[0] in "gh" or rng.random() < 0.8 else names[0]
        cut = rng.integers(1, len(names))
        return f"({term(names[:cut])} {rng.choice(list('+**/:'))} {term(names[cut:])})"

    spelling = {name: rng.choice(ways) for name, ways in SPELLINGS.items()}
    names = rng.choice(list(SPELLINGS), 3, replace=False)
    parts = [term(rng.permutation(names)[: rng.integers(1, 4)]) for _ in range(rng.integers(1, 4))]
    return f"y ~ {rng.choice(['', '', '0 + '])}{' + '.join(parts)}"


def make_model(formula, data):
    with collecting(DataWarning) as notes:
        model = ProbitVB.from_formula(formula, data, context={})
    return model, " ".join(note.message for note in notes)


def rank(matrix):
    return np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), 1e-9)


def check(formula):
    """Returns the variables whose shift is absorbed, as the ranks of the designs tell."""
    model, _ = make_model(formula, DATA)
    x, training, absorbed = model.exog, model._training, []
    design, transform = training.rows.design.dense(), training.spec.standardization.transform
    np.testing.assert_allclose(x @ transform, design, atol=1e-7, err_msg=formula)
    assert rank(design) == rank(x), formula
    for name in SHIFTS.keys() & training.spec.schema.keys():
        moved, notes = make_model(formula, DATA.assign(**{name: DATA[name] + SHIFTS[name]}))
        if rank(np.hstack([x, moved.exog])) == rank(x) == rank(moved.exog) == x.shape[1]:
            found = moved._training.rows.design.dense()
            np.testing.assert_allclose(found, design, atol=1e-7, err_msg=f"{name} in {formula}")
            assert f"centred: {name!r}" not in notes
            absorbed.append(name)
    return absorbed


def test_random_formulas():
    rng = np.random.default_rng(0)
    assert sum(len(check(random_formula(rng))) for _ in range(50)) > 30


def test_a_variable_is_centred_though_its_partners_cannot_be():
    assert check("y ~ 0 + x * w + (x * w):z") == ["z"]


def test_a_constant_that_two_terms_can_make_is_subtracted_once():
    check("y ~ 0 + g + cr(z, df=4) + x")


@pytest.mark.parametrize(
    "right",
    [
        *["x + I(x^2)", "x + I((x - 2000)^2 / 100)", "poly(x, 3, raw=True)", "z + I(x * z)"],
        *["0 + g + x", "g/x", "0 + g + g:x", "0 + g + x * z", "g/(x + I(x^2))", "g + h:g + g:h:x"],
        *["(x + I(x^2)) * g", "0 + bs(z, df=5, intercept=True) + x", "0 + cr(z, df=4) + x"],
        *[
            "ns(z, df=3) + x + x:z",
            "C(k) + x + k:x",
            "0 + C(g, spans_intercept=False) + x",
            "z + x:z",
        ],
    ],
)
def test_a_year_predicts_as_its_distance_from_2000_does(right):
    formula, moved = f"y ~ {right}", DATA.assign(x=DATA.x + 2000)
    near, far = fit(formula, DATA, "mf"), fit(formula, moved, "mf")
    assert "Far from zero" not in make_model(formula, moved)[1]
    np.testing.assert_allclose(far.predict(moved[:20]), near.predict(DATA[:20]), atol=1e-8)
    np.testing.assert_allclose(far.model.exog @ far.params, far.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("right", ["0 + x", "g:x", "x + x:z", "0 + x * z", "x + I(x * z)"])
def test_a_shift_that_is_not_absorbed_is_pointed_out(right):
    moved = DATA.assign(x=DATA.x + 2000)
    assert "Far from zero, and not centred: 'x'." in make_model(f"y ~ {right}", moved)[1]
    assert not make_model(f"y ~ {right}", DATA)[1]
    assert not make_model(f"y ~ {right.replace('x', 'I(x - 2000)')}", moved)[1]


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize(
    "right",
    [
        "x + z + I(x^2) + I(x * z) + I((x - 1)^3)",
        "z + I(x * z) + I(b * z) + I(z * (1 - z))",
        "0 + g + g:(x + I(x^2)) + I(1 - b) + I(z^2)",
    ],
)
def test_effects_are_differences_of_predictions(right, at):
    res = fit(f"y ~ {right}", DATA, "ep")
    effects = res.get_margeff(at, atexog={"g": "b"} if "g" in right else None).summary_frame()
    rows = (DATA if at == "overall" else DATA[["x", "z", "b"]].mean().to_frame().T).assign(g="b")
    for name in effects.index.intersection(["x", "z", "b"]):
        low, step = (0 * rows.b, 1.0) if name == "b" else (rows[name] - 5e-5, 1e-4)
        ends = [res.predict(rows.assign(**{name: value})).mean() for value in (low, low + step)]
        mean, se = effects.loc[name, ["dy/dx", "se"]]
        assert mean == pytest.approx((ends[1] - ends[0]) / step, abs=0.03 * se), name
