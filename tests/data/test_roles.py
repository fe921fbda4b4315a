"""Each fault of labels or codes is named in every role, and the advice gives the clean model."""

import copy
import io
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import dataset, fit, frame, same_fit

from probitvb import DataError, DataWarning, FormulaError, ProbitVB
from probitvb.utils.notes import collecting

DATA = frame(240)
IDS = np.arange(240) % 12
LABEL_ROLES = {
    "predictor": ("y ~ x + C(v)", {}),
    "group": ("y ~ x + (1 | v)", {}),
    "nested group": ("y ~ x + (1 | h:v)", {}),
    "cluster": ("y ~ x", {"cluster": "v"}),
    "stratum": ("y ~ x", {"strata": "v"}),
}
IDENTIFIERS = [role for role in LABEL_ROLES if role != "predictor"]


def read(formula, data, **options):
    """The training data, and the warnings that reading them gave."""
    with collecting() as notes:
        return ProbitVB.from_formula(formula, data, context={}, **options)._training, notes


def partition(role, data):
    """Which rows a role puts together, numbered as they first occur; and the warnings."""
    formula, options = LABEL_ROLES[role]
    training, notes = read(formula, data, **options)
    if role == "predictor":
        codes = training.spec.factors[1].values(training.table)
    elif "group" in role:
        codes = training.rows.groups[0].codes
    else:
        codes = training.clusters if role == "cluster" else training.strata.codes
    return pd.factorize(codes)[0].tolist(), notes


def follow(note, data):
    """The data after the line of code in a warning or an error."""
    names = {"data": data.copy(), "np": np}
    code = re.search(r"(data\[.*?\] = .*?[)])(\. If not|\.$)", note)
    exec(code[1] if code else "data = " + re.search(r"data\.replace.*\)", note)[0], names)
    return names["data"]


def respelt(clean, stray, rows):
    values = np.array([clean(k) for k in IDS], dtype=object)
    values[rows] = [stray(k) for k in IDS[rows]]
    return DATA.assign(v=values)


@pytest.mark.parametrize("role", LABEL_ROLES)
@pytest.mark.parametrize("stray", [int, float])
def test_a_number_and_its_text_are_one_label(role, stray):
    assert partition(role, respelt(str, stray, slice(100))) == partition(role, DATA.assign(v=IDS))


@pytest.mark.parametrize("role", LABEL_ROLES)
@pytest.mark.parametrize(
    "clean, stray, count",
    [
        *[("P{}", stray, 2) for stray in ("p{} ", "P{}.", "P\u200b{}", "Ｐ{}")],
        *[("{}", stray, 2) for stray in ("00{}", "{}.0")],
        ("P{}", " p{}", 100),
        ("{}", "00{}", 100),
    ],
)
def test_labels_that_look_alike(role, clean, stray, count):
    data = respelt(clean.format, stray.format, slice(count))
    (note,) = partition(role, data)[1]
    assert note.code == "similar-labels" and repr(stray.format(0)) in note.message
    assert partition(role, follow(note.message, data)) == partition(role, DATA.assign(v=IDS))


def test_look_alikes_in_a_response_or_behind_a_comparison():
    data = DATA.assign(v=np.where(DATA.y, "yes", "no"))
    data.loc[data.index[data.y == 1][:3], "v"] = "Yes."
    with pytest.raises(DataError, match="look alike") as error:
        read("v ~ x", data)
    assert read("v ~ x", follow(str(error.value), data))[0].response.y.tolist() == DATA.y.tolist()
    for formula in "I(v == 'yes') ~ x", "b ~ I(v == 'yes')":
        assert [note.code for note in read(formula, data)[1]] == ["similar-labels"]
    for term in "I(v == 'no')", "I(v %in% c('yes', 'Yes.'))":
        assert not read(f"b ~ {term}", data)[1]


def test_generated_keys_may_differ_by_case_alone():
    keys = [f"k{k}X{end}" for k in range(600) for end in "aA"]
    data = frame(2400).assign(v=keys * 2)
    assert not partition("group", data)[1]
    data["v"] = [f"P{k}" for k in range(1200)] * 2
    data.loc[0, "v"] = "p0"
    assert partition("group", data)[1][0].code == "similar-labels"


@pytest.mark.parametrize("term", ["(1 | v)", "(1 | h:v)"])
@pytest.mark.parametrize("stray", ["S1 ", "s1"])
def test_a_new_row_whose_group_looks_like_a_known_one(term, stray):
    spec = read(f"y ~ x + {term}", DATA.assign(v=[f"S{k}" for k in IDS]))[0].spec
    new = pd.DataFrame({"x": 0, "h": "u", "v": [stray, "S1", "S77"]})
    with pytest.warns(DataWarning, match=f"has {stray!r}, .* seen 'S1'.*new groups") as caught:
        spec.rows(new)
    codes = spec.rows(follow(str(caught[0].message), new)).groups[0].codes
    assert codes[0] == codes[1] < len(spec.groups[0].levels) <= codes[2]


@pytest.mark.parametrize("role", LABEL_ROLES)
@pytest.mark.parametrize("dtype", ["float32", "float64", "int64"])
def test_identifiers_that_single_precision_has_merged(role, dtype):
    exact = 20_190_001 + np.arange(240) % 40
    notes = partition(role, DATA.assign(v=exact.astype("float32").astype(dtype)))[1]
    assert {note.code for note in notes} == {"rounded-labels"}
    for clean in exact, exact * 1.0, IDS * 10**8:
        assert not partition(role, DATA.assign(v=clean))[1]


@pytest.mark.parametrize(
    "role, spell, code",
    [
        *[(role, str, "NA") for role in LABEL_ROLES],
        *[(role, int, code) for role in IDENTIFIERS for code in (-99, -1, 9999)],
        *[(role, "S{}".format, "unknown") for role in IDENTIFIERS],
    ],
)
def test_a_label_that_stands_for_missing(role, spell, code):
    data = respelt(spell, lambda _: code, slice(30))
    (note,) = partition(role, data)[1]
    assert note.code == "missing-code" and f"{code!r} looks like a code" in note.message
    assert partition(role, follow(note.message, data)) == partition(role, data[30:])


def test_the_na_of_an_r_file_in_polars():
    text = DATA.assign(v=pd.Series(IDS, dtype="Int64").mask(DATA.k == 3)).to_csv(na_rep="NA")
    assert partition("group", pl.read_csv(io.StringIO(text)))[1][0].code == "missing-code"


@pytest.mark.parametrize("role", LABEL_ROLES)
@pytest.mark.parametrize(
    "labels",
    [
        ["NA", "EU", "AS", "DK"],
        range(-3, 4),
        ["AA", "Aa", "aa"],
        [3, 40, 99, 61],
        ["1.1", "1.10", "1e1", "10"],
    ],
)
def test_labels_that_are_meant(role, labels):
    assert not partition(role, DATA.assign(v=np.resize(labels, 240)))[1]


NUMBER_ROLES = {
    "predictor": ("y ~ v", {}),
    "slope": ("y ~ (v | g)", {}),
    "condition": ("I(v > 2) ~ x", {}),
    "ordered": ("v ~ x", {"ordered": True}),
    "frequency": ("y ~ x", {"freq_weights": "v"}),
    "sampling weight": ("y ~ x", {"sampling_weights": "v"}),
    "count": ("cbind(k, v) ~ x", {}),
}


@pytest.mark.parametrize(
    "role, codes",
    [
        *[(role, [9999]) for role in NUMBER_ROLES],
        *[
            (role, codes)
            for role in ("predictor", "slope", "condition", "ordered")
            for codes in ([7, 8, 9], [-9, -8, -1], [-1], [8], [9], [-2, -1], [98, 99])
        ],
    ],
)
def test_a_number_that_stands_for_missing(role, codes):
    formula, options = NUMBER_ROLES[role]
    data = DATA.assign(v=np.r_[np.resize(codes, 12), 1 + np.arange(228) % 5])
    (note,) = read(formula, data, **options)[1]
    assert note.code == "missing-code"
    mended, notes = read(formula, follow(note.message, data), **options)
    assert not notes and mended.table.index.equals(DATA.index[12:])


@pytest.mark.parametrize("new", [False, True])
def test_a_code_among_the_weights_of_an_average(new):
    res, data = fit("y ~ x", DATA), DATA.assign(v=np.r_[9999, 0, 1 + np.arange(238) % 5])
    options = {"newdata": data, "weights": "v"} if new else {"weights": data.v}
    with pytest.warns(DataWarning, match="is 9999 in 1 of 239"):
        res.avg_predictions(**options)
    res.avg_predictions(newdata=data[1:], weights="v")


def test_a_code_among_equal_frequencies_or_in_new_rows():
    data = DATA.assign(v=np.r_[9999, [2] * 239])
    assert "'v' is 9999 in 1 of 240" in read("y ~ x", data, freq_weights="v")[1][0].message
    with pytest.warns(DataWarning, match="'z' is 999 in 1 of 240"):
        read("y ~ log(z)", DATA)[0].spec.rows(DATA.assign(z=np.r_[999, DATA.z[1:]]))


@pytest.mark.parametrize(
    "counts",
    [
        dict.fromkeys(range(1, 10), 20),
        dict.fromkeys([0, 3, 6, 9], 20),
        dict.fromkeys(range(-2, 3), 20),
        dict.fromkeys([-2, -1, 1, 2], 20),
        dict.fromkeys([3, 4, 5, 6, 8], 20),
        {-3: 1, -1: 9, 0: 30, 1: 20, 2: 5},
        {0: 90, 1: 40, 2: 20, 3: 9, 4: 4, 5: 2, 8: 1},
        {1: 30, 2: 20, 3: 20, 4: 9, 5: 7, 6: 5, 7: 3, 9: 2},
    ],
    ids=str,
)
def test_grades_that_are_no_codes(counts):
    values = np.repeat(list(counts), list(counts.values()))
    assert not read("v ~ x", DATA[: len(values)].assign(v=values), ordered=True)[1]


def graded(levels):
    """With an ordered categorical made the careless way, which sorts its levels as text."""
    return DATA.assign(v=pd.Categorical(np.array(levels)[DATA.k - 1], ordered=True))


@pytest.mark.parametrize(
    "levels",
    [
        ["Never", "Often", "Always"],
        ["3", "6", "12"],
        ["<5", "5-9", "10+"],
        ["A-", "A", "A+"],
        list("LMH"),
    ],
)
def test_an_order_that_is_only_the_text_sort(levels):
    for formula, ordered in ("v ~ x", True), ("y ~ C(v, contr.poly)", False):
        (note,) = read(formula, graded(levels), ordered=ordered)[1]
        assert note.code == "alphabetical-order" and repr(min(levels)) + " < " in note.message
    for left, ordered in ("v", levels), (f"factor(v, levels={levels})", True):
        training, notes = read(f"{left} ~ x", graded(levels), ordered=ordered)
        assert not notes and training.response.y.tolist() == (DATA.k - 1).tolist()


@pytest.mark.parametrize(
    "levels",
    [
        ["mild", "moderate", "severe"],
        ["Stage I", "Stage II", "Stage III"],
        ["0-9", "10-19", "20+"],
        ["1. Poor", "2. Fair", "3. Good"],
        ["A", "B", "C"],
    ],
)
def test_an_order_that_the_labels_bear_out(levels):
    assert not read("v ~ x", graded(levels), ordered=True)[1]


def test_the_level_none_that_read_csv_loses():
    text = DATA.assign(v=np.array(["None", "Some", "Marked"])[DATA.k - 1]).to_csv()
    lost = pd.read_csv(io.StringIO(text))
    kept = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    for formula, options in [
        ("v ~ x", {"ordered": ["None", "Some", "Marked"]}),
        ("v ~ x", {"ordered": False, "event": "None"}),
        ("y ~ v", {"missing": "raise"}),
        ("y ~ relevel(v, ref='None')", {}),
        ("y ~ C(v, Treatment('None'))", {}),
        ("y ~ factor(v, levels=c('None', 'Some', 'Marked'))", {}),
        ("y ~ I(v == 'None')", {}),
        ("I(v != 'None') ~ x", {}),
    ]:
        with pytest.raises((DataWarning, DataError, FormulaError), match="keep_default_na=False"):
            ProbitVB.from_formula(formula, lost, **options)
        if "event" not in options:
            assert ProbitVB.from_formula(formula, kept, **options)._training.observations == 240


def test_a_letter_among_grades_is_a_level_but_a_stray_cell_is_not():
    grades = np.resize(["K", *map(str, range(1, 13))], 240).astype(object)
    assert len(read("y ~ v", DATA.assign(v=grades))[0].coefficients) == 13
    for stray in np.where(grades == "K", "refused", grades), np.r_[["K"], grades[1:13].repeat(20)]:
        with pytest.raises(DataError, match="mostly numbers"):
            read("y ~ v", DATA.assign(v=stray[:240]))


def test_a_message_counts_the_rows_of_counts_and_not_their_cells():
    data = pd.DataFrame({"dead": 3, "alive": 4, "conc": np.arange(25) // 5})
    with pytest.raises(DataError, match="in 5 of 25 rows"):
        read("cbind(dead, alive) ~ log(conc)", data)


def test_a_fit_that_names_a_module_can_be_pickled_and_copied():
    res = fit("y ~ pd.cut(z, [0, 3, 6, 9])", DATA, context={"pd": pd})
    for again in pickle.loads(pickle.dumps(res)), copy.deepcopy(res):
        same_fit(again, res)
        np.testing.assert_allclose(again.predict(DATA[:5]), res.predict()[:5])


@pytest.mark.parametrize(
    "name, formula, options",
    [
        ("lme4/InstEval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", {"ordered": True}),
        ("mlmRev/Contraception", "use ~ livch + urban + (urban || district)", {}),
        ("MASS/housing", "I(Sat == 'High') ~ Infl + Type", {"freq_weights": "Freq"}),
        ("lme4/cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", {}),
    ],
)
def test_no_warning_on_clean_data(name, formula, options):
    assert not read(formula, dataset(name), **options)[1]
