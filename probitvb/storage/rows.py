"""How a file holds the training rows, and how the design is made again from them.

The design itself is not stored, so no state of the formula's transforms has to outlive a release.
It is built again from the used columns and the formula, and compared with a stored fingerprint.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.columns import NUMERIC, Column
from ..data.table import Table
from ..design.base import ALL
from ..design.matrix import StoredVariables, from_matrix
from ..design.options import DataOptions
from ..design.stored import is_dask
from ..design.training import Training, from_table
from ..errors import DataWarning, NotAvailableError
from ..formula.learn import Kept
from ..utils.notes import collecting
from ..utils.types import Array, Selection
from .labels import index_content, restore_index, storable

# Fingerprints agree to this. It is far above what another BLAS changes, and far below any sd.
TOLERANCE = 1e-6


def rows_content(training: Training) -> dict[str, Any]:
    """Return what a file holds of the rows used: a table of columns, or a ready matrix."""
    variables, response = training.variables, training.response
    matrix = variables.matrix if isinstance(variables, StoredVariables) else None
    if training.remote or is_dask(matrix):
        raise NotAvailableError(
            "A saved fit holds its training rows, and these are with Dask. Save it without them: "
            "save(path, data=False)."
        )
    return {
        "table": None if training.table is None else _table_content(training.table),
        "matrix": None if matrix is None else _matrix_content(matrix, training.rows.index),
        "kept": training.kept.mask,
        "response": {
            "name": response.name,
            "y": response.y.astype(np.min_scalar_type(len(response.levels))),
            "levels": [storable(level) for level in response.levels],
            "trials": response.trials,
        },
        "weights": training.weights if training.formula is None else None,  # else in the table
    }


def _table_content(table: Table) -> dict[str, Any]:
    columns = table.columns.values()
    return {
        "names": list(table.columns),
        "kinds": [column.kind for column in columns],
        "levels": [[storable(level) for level in column.levels] for column in columns],
        "values": np.array([column.values for column in columns], dtype=float),
        "index": index_content(table.index),
    }


def _matrix_content(matrix: Any, index: pd.Index) -> dict[str, Any]:
    if not sparse.issparse(matrix):
        return {"dense": matrix, "index": index_content(index)}
    csr = matrix.tocsr()
    parts = csr.data, csr.indices, csr.indptr
    return {"sparse": parts, "shape": csr.shape, "index": index_content(index)}


def restore_training(saved: dict[str, Any], context: Mapping[str, Any]) -> Training:
    """Learn the encoding and the design again from a file's rows."""
    options, kept = DataOptions(**saved["options"]), Kept(saved["kept"], saved["gaps"])
    with collecting(DataWarning):  # they were given when the model was fitted
        if saved["formula"] is None:
            return _from_ready_matrix(saved, kept, options)
        table = _restore_table(saved["table"], int(np.count_nonzero(kept.mask)))
        return from_table(saved["formula"], table, kept, saved["header"], context, options)


def _require(sound: Any, what: str) -> None:
    """A false size would be allocated, and a false position read, so both are checked first."""
    if not sound:
        raise ValueError(f"its {what} do not fit the rest")


def _restore_table(saved: dict[str, Any], n: int) -> Table:
    _require(saved["values"].shape == (len(saved["names"]), n), "columns")
    parts = zip(saved["names"], saved["kinds"], saved["levels"], saved["values"], strict=True)
    columns = {
        name: Column(kind, values if kind in NUMERIC else values.astype(np.intp), tuple(levels))
        for name, kind, levels, values in parts
    }
    for column in columns.values():
        if not column.numeric:
            _require(0 <= column.values.min() <= column.values.max() < len(column.levels), "levels")
    return Table(columns, restore_index(saved["index"], n))


def _from_ready_matrix(saved: dict[str, Any], kept: Kept, options: DataOptions) -> Training:
    stored, response, names = saved["matrix"] or saved["table"], saved["response"], saved["header"]
    index = restore_index(stored["index"], int(np.count_nonzero(kept.mask)))
    if "sparse" in stored:
        _require(tuple(stored["shape"]) == (len(index), len(names)), "columns")
        exog = sparse.csr_matrix(stored["sparse"], stored["shape"])
        exog.check_format(full_check=True)
    else:
        values = stored["dense"] if "dense" in stored else stored["values"].T
        exog = pd.DataFrame(values, index, names, copy=False)
    training = from_matrix(
        pd.Series(response["y"], index, name=response["name"]),
        exog,
        options.standardize,
        None,
        "raise",
        weights=saved["weights"],
        edition=options.edition,
        names=names,
    )
    labelled = replace(training.response, levels=tuple(response["levels"]))
    return replace(training, response=labelled, kept=kept, options=options)


def fingerprint(training: Training, mean: Array, cells: Selection = ALL) -> dict[str, Any]:
    """Return numbers that change if the design's names, values, scaling or offset do.

    They include these cells' linear predictors at the coefficients `mean`.
    """
    rows, spec = training.rows, training.spec
    design = rows.design if cells is ALL else rows.design.take(cells)
    numbers = {
        "names": zlib.crc32("\n".join(spec.encoder.names).encode(errors="replace")),
        "linear": design.matvec(mean[: design.shape[1]]) + rows.offset[cells],
        "centre": spec.standardization.centre / spec.standardization.spread,
        "spread": np.log(spec.standardization.spread),
    }
    for k, (term, (_, inputs)) in enumerate(zip(spec.groups, rows.groups, strict=True)):
        mix = np.sqrt(2 + np.arange(inputs.shape[1]))  # any weights that are unlikely to cancel
        numbers[f"group {k}"] = np.concatenate([inputs @ mix, term.transform @ mix])
    return numbers


def same_fingerprint(now: Mapping[str, Any], saved: Mapping[str, Any]) -> bool:
    """Whether two fingerprints agree. The names' checksum must do so exactly."""
    return now["names"] == saved["names"] and all(
        np.shape(saved[key]) == values.shape
        and np.allclose(values, saved[key], TOLERANCE, TOLERANCE, equal_nan=True)
        for key, values in now.items()
        if key != "names"
    )


def same_model(training: Training, saved: dict[str, Any]) -> bool:
    """Whether a restored training has a file's number of coefficients, and its outcomes.

    They are compared as runs of equal outcomes, which are the same for cells and single trials.
    """

    def runs(y: Array, trials: Array | None) -> Array:
        ends = np.arange(1, len(y) + 1) if trials is None else np.cumsum(trials)
        last = np.flatnonzero(np.diff(y.astype(float), append=-1))
        return np.array([y[last], ends[last]], dtype=float)

    now, then = training.response, saved["response"]
    return training.rows.design.shape[1] == len(saved["gaussian"][0]) and np.array_equal(
        runs(now.y, now.trials), runs(then["y"], then["trials"])
    )
