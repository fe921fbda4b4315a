"""Opening a saved fit. `probitvb.results.saving` says what the file holds."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .design.matrix import from_matrix
from .design.training import Training, from_table
from .errors import DataError, DataWarning, FormulaError, ProbitVBError
from .formula.columns import NUMERIC, Column
from .formula.learn import Kept
from .formula.parse import parse
from .formula.table import Header, Table
from .model import SOLVERS, ProbitVB
from .notes import collecting
from .phrases import listing
from .posterior.base import Posterior
from .posterior.core import GaussianPrior
from .posterior.sampled import SampledPosterior
from .posterior.spike_slab import SpikeSlabPosterior
from .posterior.sun import SUNPosterior
from .priors import Normal, SpikeSlab
from .results import archive
from .results.fit import Fit
from .results.results import ProbitVBResults
from .results.saving import fingerprint
from .solvers.base import Evidence, Solution

_POSTERIORS = {
    kind.kind: kind for kind in (Posterior, SUNPosterior, SampledPosterior, SpikeSlabPosterior)
}
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (Normal, SpikeSlab, *SOLVERS)}


def load(path: str | os.PathLike, context: Mapping[str, Any] | None = None) -> ProbitVBResults:
    """Open a fit written by `save`. A formula is code, so open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.
    context : mapping, optional
        Your own functions that the formula calls, by name.
    """
    saved = archive.read(path)
    try:
        absent = [name for name in saved["needed"] if name not in (context or {})]
        if absent:
            raise FormulaError(
                f"The formula {saved['formula']!r} needs your own {listing(absent)}. Pass "
                f"load(path, context={{{absent[0]!r}: ...}})."
            )
        with collecting(DataWarning):  # given when the model was fitted
            training = _training(saved, {**(context or {}), **saved["context"]})
        return _results(saved, training)
    except ProbitVBError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, error) from error


def _index(saved: dict[str, Any]) -> pd.Index:
    if "levels" in saved:
        return pd.MultiIndex.from_arrays([_index(level) for level in saved["levels"]])
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=saved["name"])
    if "period" in saved:
        periods = pd.arrays.PeriodArray(saved["values"], dtype=pd.PeriodDtype(saved["period"]))
        return pd.Index(periods, name=saved["name"])
    index = pd.Index(saved["values"], name=saved["name"])
    return index.tz_localize("UTC").tz_convert(saved["zone"]) if "zone" in saved else index


def _table(saved: dict[str, Any]) -> Table:
    parts = zip(saved["names"], saved["kinds"], saved["levels"], saved["values"], strict=True)
    columns = {
        name: Column(kind, values if kind in NUMERIC else values.astype(np.intp), tuple(levels))
        for name, kind, levels, values in parts
    }
    return Table(columns, _index(saved["index"]))


def _training(saved: dict[str, Any], context: Mapping[str, Any]) -> Training:
    formula, response, kept = (
        saved["formula"],
        saved["response"],
        Kept(saved["kept"], saved["gaps"]),
    )
    if formula is not None:
        parsed = parse(
            formula, Header(pd.DataFrame(columns=saved["header"])), context, len(kept.mask)
        )
        event = None if response["counts"] else response["event"]
        table = _table(saved["table"])
        return from_table(
            formula, parsed, table, kept, saved["header"], saved["standardize"], event
        )
    stored = saved["matrix"] or saved["table"]
    index = _index(stored["index"])
    if "sparse" in stored:
        exog = sparse.csr_matrix(stored["sparse"], stored["shape"])
    else:
        values = stored["dense"] if "dense" in stored else stored["values"].T
        exog = pd.DataFrame(values, index, saved["header"], copy=False)
    endog = pd.Series(response["y"], index, name=response["name"])
    training = from_matrix(endog, exog, saved["standardize"], None, "raise")
    labelled = replace(training.response, event=response["event"], other=response["other"])
    return replace(training, response=labelled, kept=kept)


def _made(saved: dict[str, Any]) -> Any:
    return _CLASSES[saved["class"]](**saved["settings"])


def _results(saved: dict[str, Any], training: Training) -> ProbitVBResults:
    model = ProbitVB._of(training, _made(saved["stated_prior"]), None)
    gaussian, expected = GaussianPrior(*saved["gaussian"]), saved["fingerprint"]
    same = len(gaussian.mean) == training.rows.design.shape[1]
    if same := same and np.array_equal(training.response.y, saved["response"]["y"]):
        kind = _POSTERIORS[saved["posterior"]["kind"]]
        posterior = kind.restore(model._space(gaussian), saved["posterior"]["arrays"])
        found = fingerprint(training, posterior.mean)
        same = found.pop("names") == expected["names"] and all(
            np.allclose(values, expected[key], rtol=1e-6, atol=1e-6)
            for key, values in found.items()
        )
    if not same:
        raise DataError(
            "The saved formula does not give the design that it gave when it was fitted. "
            + (
                f"Check that {listing(saved['needed'])} in context= is the same as then."
                if saved["needed"]
                else "A function that it calls has changed, or is random. Fit the model again."
            )
        )
    evidence = saved["evidence"] and Evidence(*saved["evidence"])
    solution = Solution(
        posterior,
        saved["n_iter"],
        saved["converged"],
        saved["elbo_trace"],
        evidence,
        diagnostics=saved["diagnostics"],
    )
    fit = Fit(
        model, training, _made(saved["solver"]), _made(saved["prior"]), solution, saved["notes"]
    )
    return ProbitVBResults(fit, saved["standardized"])
