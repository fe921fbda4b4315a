"""Each table is judged on its own scale, and a fit's warnings share one remedy."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, frame

from probitvb import (
    ApproximationWarning,
    Normal,
    ProbitVB,
    cross_validate,
    load,
    probit_vb,
    validation,
)
from probitvb.utils.notes import Note, collecting


def worst_bound(res, reference):
    return (res.conf_int() - reference.conf_int()).abs().div(reference.bse, axis=0).max().max()


@pytest.fixture(scope="module")
def genes():
    data = dataset("ISLR/NCI60")
    return data.iloc[:, :1200].assign(y=np.arange(len(data)) % 2)


def test_the_standardized_intercept_of_gene_data_is_a_finding_of_that_table_alone(genes, tmp_path):
    res, ep = probit_vb("y ~ .", genes), probit_vb("y ~ .", genes, "ep")
    assert "intervals are off" not in str(res.summary())
    assert res.diagnostics["bound_error"] == pytest.approx(worst_bound(res, ep), abs=0.05)
    res.save(tmp_path / "fit.pvb")
    for results in res, load(tmp_path / "fit.pvb"):
        with pytest.warns(ApproximationWarning, match='For Intercept.*Use method="ep"') as caught:
            view = results.standardized
        assert [warning.message.code for warning in caught] == ["standardized-error"]
        assert "Warning: PFM's 95% intervals are off on the standardized" in str(view.summary())
    error = worst_bound(view, ep.standardized)
    assert 0.25 < error == pytest.approx(view.diagnostics["bound_error"], rel=0.1)


def test_thousands_of_genes_get_one_warning_whose_remedy_works():
    data = dataset("ISLR/NCI60")
    y, x = data.labs == "RENAL", data.drop(columns="labs").assign(const=1.0)
    with collecting() as notes:
        ProbitVB(y, x).fit()
    assert [note.code for note in notes] == ["prior-overrides-data"]
    assert notes[0].message.endswith('Use prior=Normal("auto").')


def test_two_findings_give_the_same_remedy_which_answers_both():
    rng = np.random.default_rng(0)
    x, z, noise = rng.standard_normal((3, 900))
    data = pd.DataFrame({"y": x + 2 * z + noise > 0, "x": x, "z": z})
    data.loc[0, ["y", "x"]] = True, 9876.5
    with collecting() as notes:
        probit_vb("y ~ x + z", data)
    assert {note.code for note in notes} == {"prior-overrides-data", "variational-error"}
    (remedy,) = {note.message.split("One refit answers")[1] for note in notes}
    prior, method = re.search(r'prior=(.*\)), and use method="(\w+)"', remedy).groups()
    probit_vb("y ~ x + z", data, method, prior=eval(prior, {"Normal": Normal}))


def test_folds_keep_every_warning_that_differs_in_code_or_subject(monkeypatch):
    kinds = [("a", "main effects"), ("a", "interactions"), ("b", "main effects")]
    fit_training, folds = validation.fit_training, iter(range(3))

    def noted(*arguments):
        fitted, fold = fit_training(*arguments), next(folds)
        notes = [Note(code, f"Fold {fold}.", ApproximationWarning, about) for code, about in kinds]
        return replace(fitted, finished=replace(fitted.finished, notes=tuple(notes[: fold + 1])))

    monkeypatch.setattr(validation, "fit_training", noted)
    with collecting() as notes:
        cross_validate("y ~ x", frame(), 3)
    assert [(note.code, note.subject) for note in notes] == kinds


def test_a_comparison_takes_the_strata_of_a_fit_with_its_clusters():
    data = frame(240).assign(psu=np.arange(240) // 6 % 4, s=np.arange(240) // 24)
    design = {"cluster": "psu", "strata": "s"}
    full, null = fit("y ~ x", data[::-1], **design), fit("y ~ 1", data, "ep")
    table = validation.compare({"null": null, "full": full})
    totals = full.loo().pointwise.groupby([data.s, data.psu]).sum()
    assert table.se["full"] == pytest.approx(np.sqrt(4 * totals.groupby("s").var().sum()))
