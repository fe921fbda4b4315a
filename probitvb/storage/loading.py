"""Opening a saved fit. `saving` says what the file holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import errors
from ..data.columns import NUMERIC, Column
from ..data.table import Table
from ..design.base import ALL
from ..design.matrix import from_matrix
from ..design.options import DataOptions
from ..design.training import Training, from_table
from ..diagnostics.pipeline import AuditedSolution
from ..errors import DataError, DataWarning, FormulaError, ProbitVBError
from ..fitted import ProbitVBResults
from ..fitting import make_problem
from ..formula.learn import Kept
from ..inference.methods import POSTERIORS, SOLVERS
from ..inference.solver import Evidence, Solution
from ..linalg.core import GaussianPrior
from ..model import model_of
from ..priors import GroupPrior, Normal, SpikeSlab
from ..results.fit import Fit
from ..utils.notes import Note, collecting
from ..utils.phrases import listing
from ..utils.types import Context, FilePath, Selection
from . import archive
from .legacy import format1, format2
from .saving import fingerprint

_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (Normal, SpikeSlab, *SOLVERS)}
_TOLERANCE = 1e-6  # far above what another BLAS or NumPy changes, and far below any sd


def load(path: FilePath, context: Context | None = None) -> ProbitVBResults:
    """Open a fit written by `save`. A formula is code, so open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.
    context : mapping, optional
        Your own functions that the formula calls, by name. A module given here is used in place
        of the one that the file names.

    Returns
    -------
    ProbitVBResults
        The fit as it was saved.

    Examples
    --------
    >>> res.save("fit.pvb")
    >>> again = probitvb.load("fit.pvb")
    """
    version, saved = archive.read(path)
    try:
        if version == 1:
            saved = format1.with_new_keys(saved)
        if version <= 2:
            saved = format2.with_codes(saved)
        absent = [name for name in saved["needed"] if name not in (context or {})]
        if absent:
            raise FormulaError(
                f"The formula {saved['formula']!r} needs your own {listing(absent)}. Pass "
                f"load(path, context={{{absent[0]!r}: ...}})."
            )
        with collecting(DataWarning):  # given when the model was fitted
            training = _training(saved, _context(saved["context"], context or {}))
        return _results(saved, replace(training, notes=_notes(saved["data_notes"])), version)
    except ProbitVBError:
        raise
    except archive.FAULTS as error:
        raise archive.damaged(path, error) from error


def _context(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The file's constants are those of the fit, so they stand. Its modules are only names."""
    modules = {name for name, value in stored.items() if isinstance(value, ModuleType)}
    return {**given, **stored, **{name: given[name] for name in modules if name in given}}


def _require(sound: Any, what: str) -> None:
    """A false size would be allocated, and a false position read, so both are checked first."""
    if not sound:
        raise ValueError(f"its {what} do not fit the rest")


def _index(saved: dict[str, Any], n: int) -> pd.Index:
    if "levels" in saved:
        return pd.MultiIndex.from_arrays([_index(level, n) for level in saved["levels"]])
    _require(
        len(range(*saved["range"]) if "range" in saved else saved["values"]) == n, "row labels"
    )
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=saved["name"])
    if "period" in saved:
        periods = pd.arrays.PeriodArray(saved["values"], dtype=pd.PeriodDtype(saved["period"]))
        return pd.Index(periods, name=saved["name"])
    index = pd.Index(saved["values"], name=saved["name"], tupleize_cols=False)
    return index.tz_localize("UTC").tz_convert(saved["zone"]) if "zone" in saved else index


def _table(saved: dict[str, Any], n: int) -> Table:
    _require(saved["values"].shape == (len(saved["names"]), n), "columns")
    parts = zip(saved["names"], saved["kinds"], saved["levels"], saved["values"], strict=True)
    columns = {
        name: Column(kind, values if kind in NUMERIC else values.astype(np.intp), tuple(levels))
        for name, kind, levels, values in parts
    }
    for column in columns.values():
        if not column.numeric:
            _require(0 <= column.values.min() <= column.values.max() < len(column.levels), "levels")
    return Table(columns, _index(saved["index"], n))


def _training(saved: dict[str, Any], context: Mapping[str, Any]) -> Training:
    formula, response = saved["formula"], saved["response"]
    options = DataOptions(**saved["options"])
    kept, n = Kept(saved["kept"], saved["gaps"]), int(np.count_nonzero(saved["kept"]))
    if formula is not None:
        table = _table(saved["table"], n)
        return from_table(formula, table, kept, saved["header"], context, options)
    stored = saved["matrix"] or saved["table"]
    index = _index(stored["index"], n)
    if "sparse" in stored:
        _require(tuple(stored["shape"]) == (n, len(saved["header"])), "columns")
        exog = sparse.csr_matrix(stored["sparse"], stored["shape"])
        exog.check_format(full_check=True)
    else:
        values = stored["dense"] if "dense" in stored else stored["values"].T
        exog = pd.DataFrame(values, index, saved["header"], copy=False)
    endog = pd.Series(response["y"], index, name=response["name"])
    training = from_matrix(
        endog,
        exog,
        options.standardize,
        None,
        "raise",
        weights=saved["weights"],
        edition=options.edition,
    )
    labelled = replace(training.response, levels=tuple(response["levels"]))
    return replace(training, response=labelled, kept=kept, options=options)


def _made(saved: dict[str, Any]) -> Any:
    return _CLASSES[saved["class"]](**saved["settings"])


def _notes(saved: list[list]) -> tuple[Note, ...]:
    return tuple(
        Note(code, message, name and getattr(errors, name), subject)
        for code, message, name, subject in saved
    )


def _changed(needed: list[str]) -> DataError:
    advice = (
        f"Check that {listing(needed)} in context= is the same as then."
        if needed
        else "A function that it calls has changed, or is random. Fit the model again."
    )
    return DataError(
        f"The saved formula does not give the design that it gave when it was fitted. {advice}"
    )


def _same_fingerprint(found: dict[str, Any], expected: dict[str, Any]) -> bool:
    return found["names"] == expected["names"] and all(
        np.shape(expected[key]) == values.shape
        and np.allclose(values, expected[key], rtol=_TOLERANCE, atol=_TOLERANCE)
        for key, values in found.items()
        if key != "names"
    )


def _results(saved: dict[str, Any], training: Training, version: int) -> ProbitVBResults:
    stated, gaussian = _made(saved["stated_prior"]), GaussianPrior(*saved["gaussian"])
    group_prior = GroupPrior(**saved["group_prior"])
    p = training.rows.design.shape[1]
    if len(gaussian.mean) != p or not _same_response(training, saved["response"]):
        raise _changed(saved["needed"])
    problem = replace(make_problem(training, stated, group_prior), prior=gaussian)
    some: Selection = format1.sampled_rows(len(training.response.y)) if version == 1 else ALL
    if version == 1 and training.response.trials is not None:
        saved, some = format1.in_cells(saved, problem)
    kind = POSTERIORS[saved["posterior"]["kind"]]
    posterior = kind.restore(problem, saved["posterior"]["arrays"])
    if not _same_fingerprint(fingerprint(training, posterior.mean, some), saved["fingerprint"]):
        raise _changed(saved["needed"])
    evidence = saved["evidence"] and Evidence(*saved["evidence"])
    solution = Solution(
        posterior,
        saved["n_iter"],
        saved["converged"],
        saved["elbo_trace"],
        evidence,
        saved["diagnostics"],
    )
    finished = AuditedSolution(problem, solution, _notes(saved["notes"]))
    solver, prior = _made(saved["solver"]), _made(saved["prior"])
    fit = Fit(training, solver, stated, prior, finished, None, saved["standardized"])
    return ProbitVBResults(model_of(training, _made(saved["stated_prior"]), None, group_prior), fit)


def _same_response(training: Training, saved: dict[str, Any]) -> bool:
    """Compared as runs of equal outcomes, which is the same for cells and for single trials."""

    def runs(y: np.ndarray, trials: np.ndarray | None) -> list[float]:
        ends = np.arange(1, len(y) + 1) if trials is None else np.cumsum(trials)
        last = np.flatnonzero(np.diff(y.astype(float), append=-1))
        return [*y[last].astype(float), *ends[last]]

    return runs(training.response.y, training.response.trials) == runs(saved["y"], saved["trials"])
