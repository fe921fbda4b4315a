"""Opening a saved fit. `saving` is the other half."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from .. import errors
from ..design.base import ALL
from ..design.training import Training
from ..design.unknowns import Unknowns
from ..diagnostics.pipeline import AuditedSolution
from ..errors import DataError, FormulaError, ProbitVBError
from ..fitted import ProbitVBResults
from ..fitting import make_problem
from ..inference.methods import POSTERIORS, SOLVERS
from ..inference.posterior import Posterior
from ..inference.problem import Slab
from ..inference.solver import Evidence, Solution
from ..linalg.core import GaussianPrior
from ..model import make_model
from ..priors import GroupPrior, Normal, SpikeSlab
from ..results.fit import Fit
from ..utils.notes import Note
from ..utils.phrases import listing
from ..utils.types import Context, FilePath, Selection
from . import archive, encoding, rows
from .absent import ABSENT, Absent, SolutionWithoutRows
from .condensed import CondensedPosterior
from .legacy import format1, format2, hyperparameters

_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (Normal, SpikeSlab, *SOLVERS)}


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
        The fit as it was saved. If that was with `data=False`, whatever needs the training rows
        raises `NotAvailableError`.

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
            saved = hyperparameters.with_central_weights(format2.with_new_keys(saved))
        objects = _formula_context(saved, context or {})
        if "encoding" in saved:
            return _results(saved, *_without_rows(saved, objects))
        return _results(saved, *_with_rows(saved, objects, version))
    except ProbitVBError:
        raise
    except archive.FAULTS as error:
        raise archive.damaged(path, error) from error


def _formula_context(saved: dict[str, Any], supplied: Mapping[str, Any]) -> dict[str, Any]:
    """Return the objects that the formula names: the file's, and those that the caller supplied.

    The file's constants are those of the fit, so they stand. Its modules are only names.
    """
    if absent := [name for name in saved["needed"] if name not in supplied]:
        raise FormulaError(
            f"The formula {saved['formula']!r} needs your own {listing(absent)}. Pass "
            f"load(path, context={{{absent[0]!r}: ...}})."
        )
    stored = saved["context"]
    modules = [name for name, value in stored.items() if isinstance(value, ModuleType)]
    return {**supplied, **stored, **{name: supplied[name] for name in modules if name in supplied}}


def _with_rows(
    saved: dict[str, Any], context: Mapping[str, Any], version: int
) -> tuple[Training, AuditedSolution]:
    """Restore a fit from a file that holds its rows."""
    training = rows.restore_training(saved, context)
    if not rows.same_model(training, saved):
        raise _changed_design(saved["needed"])
    prior, group_prior = _instance(saved["stated_prior"]), GroupPrior(**saved["group_prior"])
    problem = make_problem(training, prior, group_prior)
    problem = replace(problem, prior=GaussianPrior(*saved["gaussian"]))
    learnt = problem.scales is not None
    if not saved["integrated_scales"]:
        problem = replace(problem, scales=None)
    cells: Selection = format1.sampled_rows(len(training.response.y)) if version == 1 else ALL
    if version == 1 and training.response.trials is not None:
        saved, cells = format1.in_cells(saved, problem)
    if version <= 2:
        saved = format2.with_one_kind_of_draws(saved)
    kind = POSTERIORS[saved["posterior"]["kind"]]
    posterior = kind.restore(problem, saved["posterior"]["arrays"])
    mean = posterior.mean
    if version == 2:
        linear = saved["fingerprint"]["linear"]
        mean = hyperparameters.fingerprinted_mean(posterior, problem, linear)
    fingerprint = rows.fingerprint(training, mean, cells)
    if not rows.same_fingerprint(fingerprint, saved["fingerprint"]):
        raise _changed_design(saved["needed"])
    solution = _solution(saved, posterior, saved["evidence"] and Evidence(*saved["evidence"]))
    finished = AuditedSolution(problem, solution, _notes(saved["notes"]))
    if version <= 2:
        finished = hyperparameters.rechecked(finished, learnt)
    return training, format2.with_sandwich_audited(finished) if version == 2 else finished


def _without_rows(
    saved: dict[str, Any], context: Mapping[str, Any]
) -> tuple[Training, AuditedSolution]:
    """Restore a fit from a file that holds its encoding and a condensed posterior."""
    training = encoding.restore_training(saved, context)
    if not encoding.same_functions(training, saved):
        raise _changed_design(saved["needed"])
    spec = training.spec
    groups = tuple((len(term.levels), len(term.names)) for term in spec.groups)
    problem: Any = Absent(
        unknowns=Unknowns(len(spec.encoder.names), groups, len(training.response.levels) - 1),
        prior=GaussianPrior(*saved["gaussian"]),
        group_prior=GroupPrior(**saved["group_prior"]),
        slab=saved["slab"] and Slab(*saved["slab"]),
        wide=False,
    )
    posterior = CondensedPosterior.restore(problem, saved["posterior"]["arrays"])
    log_evidence = saved["log_evidence"]
    evidence = None if log_evidence is None else Evidence(log_evidence, ABSENT, ABSENT)
    solution, notes = _solution(saved, posterior, evidence), _notes(saved["notes"])
    return training, SolutionWithoutRows(problem, solution, notes, saved_remarks=saved["remarks"])


def _changed_design(needed: list[str]) -> DataError:
    advice = (
        f"Check that {listing(needed)} in context= is the same as then."
        if needed
        else "A function that it calls has changed. Fit the model again."
    )
    return DataError(
        f"The saved formula does not give the design that it gave when it was fitted. {advice}"
    )


def _solution(saved: dict[str, Any], posterior: Posterior, evidence: Evidence | None) -> Solution:
    progress = saved["n_iter"], saved["converged"], saved["elbo_trace"]
    return Solution(posterior, *progress, evidence, saved["diagnostics"])


def _instance(saved: dict[str, Any]) -> Any:
    """Make a prior or a solver from its class's name and its settings."""
    return _CLASSES[saved["class"]](**saved["settings"])


def _notes(saved: list[list]) -> tuple[Note, ...]:
    return tuple(
        Note(code, message, category and getattr(errors, category), subject)
        for code, message, category, subject in saved
    )


def _results(
    saved: dict[str, Any], training: Training, finished: AuditedSolution
) -> ProbitVBResults:
    training = replace(training, notes=_notes(saved["data_notes"]))
    solver, stated, used = (_instance(saved[key]) for key in ("solver", "stated_prior", "prior"))
    fit = Fit(training, solver, stated, used, finished, standardized=saved["standardized"])
    fit.cache.update(saved.get("remembered", {}))
    model = make_model(
        training, _instance(saved["stated_prior"]), None, finished.problem.group_prior
    )
    return ProbitVBResults(model, fit)
