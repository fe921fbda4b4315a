"""`loo()` on wide data, against one real refit for each row."""

import numpy as np

from probitvb import EP, ProbitVB, probit_vb

from .data import alzheimer, dataset, papers_data
from .harness import table

HEADER = ["data, under the default prior", "rows × coefficients", "`loo()`", "real refits"]
QUICK = EP(tol=1e-2)


def row(name, y, fit, predict):
    rows, whole = np.arange(len(y)), fit(slice(None))
    chances = np.array([predict(fit(rows != i), [i]).iloc[0] for i in rows])
    scores = whole.loo().elpd, np.log(np.where(y, chances, 1 - chances)).sum()
    size = f"{len(y)} × {len(whole.params):,}"
    return [name, size, *(f"{score:.1f}".replace("-", "−") for score in scores)]


def of_matrix(name, y, frame):
    y, x = np.asarray(y), np.column_stack([np.ones(len(y)), frame.select_dtypes("number")])
    return row(
        name, y, lambda rows: ProbitVB(y[rows], x[rows]).fit(QUICK), lambda r, i: r.predict(x[i])
    )


def run():
    genes, tissues = dataset("ISLR/NCI60"), dataset("dslabs/tissue_gene_expression")
    speech, patients = dataset("modeldata/pd_speech"), alzheimer()
    rows = [
        of_matrix("`NCI60`, renal", genes.labs == "RENAL", genes),
        of_matrix("`tissue_gene_expression`, kidney", tissues.y == "kidney", tissues),
        of_matrix("`pd_speech`", speech["class"] == "PD", speech),
        row(
            "Alzheimer `.^2`",
            patients.Class == "Impaired",
            lambda rows: probit_vb("Class ~ .^2", patients[rows], QUICK, event="Impaired"),
            lambda res, i: res.predict(patients.iloc[i]),
        ),
    ]
    if (lesion := papers_data().get("lesion")) is not None:
        rows.append(of_matrix("lesion", lesion.y, lesion.drop(columns="y")))
    return table(HEADER, rows)
