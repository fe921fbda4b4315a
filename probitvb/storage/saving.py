"""What a saved fit holds. `loading` is the other half.

The design is not stored. It is made again from the used columns and the formula, and checked
against a stored fingerprint, so no state of formulaic's has to outlive its version.
"""

from __future__ import annotations

import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.table import Table
from ..design.base import ALL
from ..design.matrix import StoredVariables
from ..design.stored import is_dask
from ..design.training import Training
from ..errors import NotAvailableError, ProbitVBWarning
from ..priors import Prior
from ..results.fit import Fit
from ..utils.notes import Note, warn
from ..utils.phrases import listing
from ..utils.types import Array, FilePath
from .archive import Archive, write
from .labels import storable


def _index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    saved = {"name": storable(index.name)}
    if isinstance(index, pd.RangeIndex):
        return {**saved, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {**saved, "values": index.tz_convert(None).to_numpy(), "zone": str(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        return {**saved, "values": index.asi8, "period": index.freqstr}
    if isinstance(index.dtype, np.dtype) and not index.dtype.hasobject:
        return {**saved, "values": index.to_numpy()}
    return {**saved, "values": [storable(value) for value in index.tolist()]}


def _table(table: Table) -> dict[str, Any]:
    columns = table.columns.values()
    return {
        "names": list(table.columns),
        "kinds": [column.kind for column in columns],
        "levels": [[storable(level) for level in column.levels] for column in columns],
        "values": np.array([column.values for column in columns], dtype=float),
        "index": _index(table.index),
    }


def _matrix(training: Training) -> dict[str, Any]:
    assert isinstance(training.variables, StoredVariables)
    matrix, index = training.variables.matrix, _index(training.rows.index)
    if is_dask(matrix):
        raise NotAvailableError(
            "A saved fit holds its training matrix, and this one is on a Dask cluster. Keep "
            "summary_frame() and cov_params(column=...), or fit a memory-mapped copy."
        )
    if not sparse.issparse(matrix):
        return {"dense": matrix, "index": index}
    csr = matrix.tocsr()
    return {"sparse": (csr.data, csr.indices, csr.indptr), "shape": csr.shape, "index": index}


def _prior(prior: Prior) -> dict[str, Any]:
    return {"class": type(prior).__name__, "settings": prior.settings()}


def _notes(notes: tuple[Note, ...]) -> list[list]:
    return [
        [code, message, category and category.__name__, subject]
        for code, message, category, subject in notes
    ]


def _context(training: Training) -> tuple[dict[str, Any], list[str]]:
    """The caller's objects that can be stored, and the names of those that cannot."""
    stored, needed = {}, []
    for name, value in training.context.items():
        try:
            Archive().pack(value)
            stored[name] = value
        except TypeError:
            needed.append(name)
    return stored, needed


def fingerprint(training: Training, mean: Array, some: slice | Array = ALL) -> dict[str, Any]:
    """Numbers that change if the design's names, values, scaling or offset do, in these rows."""
    rows, spec = training.rows, training.spec
    design = rows.design if some is ALL else rows.design.take(some)
    found = {
        "names": zlib.crc32("\n".join(spec.encoder.names).encode(errors="replace")),
        "linear": design.matvec(mean[: design.shape[1]]) + rows.offset[some],
        "centre": spec.standardization.centre / spec.standardization.spread,
        "spread": np.log(spec.standardization.spread),
    }
    for k, (term, (_, inputs)) in enumerate(zip(spec.groups, rows.groups, strict=True)):
        mix = np.sqrt(2 + np.arange(inputs.shape[1]))  # any that is unlikely to cancel
        found[f"group {k}"] = np.concatenate([inputs @ mix, term.transform @ mix])
    return found


def _content(fit: Fit) -> dict[str, Any]:
    training, solution, response = fit.training, fit.solution, fit.training.response
    posterior, (context, needed) = solution.posterior, _context(training)
    if needed:
        example = ", ".join(f"{name!r}: {name}" for name in needed)
        warn(
            "context-not-saved",
            f"The formula uses your own {listing(needed)}, which the file cannot hold. Open it "
            f"with probitvb.load(path, context={{{example}}}).",
            ProbitVBWarning,
        )
    return {
        "formula": training.formula,
        "header": training.header,
        "table": None if training.table is None else _table(training.table),
        "matrix": _matrix(training) if training.table is None else None,
        "kept": training.kept.mask,
        "gaps": training.kept.gaps,
        "response": {
            "name": response.name,
            "y": response.y.astype(np.min_scalar_type(len(response.levels))),
            "levels": [storable(level) for level in response.levels],
            "trials": response.trials,
        },
        "weights": training.weights if training.formula is None else None,  # else in the table
        "options": {name: storable(value) for name, value in vars(training.options).items()},
        "context": context,
        "needed": needed,
        "standardized": fit.standardized,
        "fingerprint": fingerprint(training, posterior.mean),
        "stated_prior": _prior(fit.stated_prior),
        "prior": _prior(fit.prior),
        "group_prior": asdict(fit.finished.problem.group_prior),
        "solver": {"class": type(fit.solver).__name__, "settings": asdict(fit.solver)},
        "gaussian": [fit.finished.problem.prior.mean, fit.finished.problem.prior.variance],
        "posterior": {"kind": posterior.kind, "arrays": posterior.arrays()},
        "n_iter": solution.n_iter,
        "converged": solution.converged,
        "elbo_trace": solution.elbo_trace,
        "evidence": solution.evidence and list(solution.evidence),
        "diagnostics": solution.diagnostics,
        "notes": _notes(fit.finished.notes),
        "data_notes": _notes(training.notes),
    }


def save(fit: Fit, path: FilePath) -> None:
    for expression in fit.training.expressions:
        expression.require_unchanged()  # else the file would not load
    write(path, _content(fit))
