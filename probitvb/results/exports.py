"""Handing a fit's joint draws to ArviZ, under names and labels that a netCDF file can hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln

from ..design.base import Combinations, Design
from ..design.unknowns import split
from ..diagnostics.predictive.residuals import replicated_counts
from ..errors import NotAvailableError
from ..utils.arguments import generator, require_choice, require_count
from ..utils.extras import optional
from ..utils.memory import require_memory
from ..utils.types import Array, Columns, Seed
from .coefficients import chosen_functionals
from .fit import Fit
from .groups import cutpoint_functionals, effect_functionals, group_draws
from .units import FrameRows, design_arguments

if TYPE_CHECKING:
    from arviz import InferenceData

_SIZE, _CHAINS = 4000, 4  # the draws and chains of a default run of Stan or PyMC


class _Variable(NamedTuple):
    """One of ArviZ's posterior variables that is linear in the unknowns."""

    functionals: Design
    coords: dict[str, list]  # the labels along each of its dimensions


def _variables(fit: Fit, column: Columns | None) -> Iterator[tuple[str, _Variable]]:
    """Yield the coefficients, the cutpoints and each factor's effects, with their names."""
    functionals, index = chosen_functionals(fit, column)
    yield "beta", _Variable(functionals, {"term": index.tolist()})
    if fit.outcome.cutpoint_names:
        functionals, index = cutpoint_functionals(fit)
        yield "cutpoints", _Variable(functionals, {"cutpoint": index.tolist()})
    factors = list(dict.fromkeys(term.factor for term in fit.training.spec.groups))
    taken = set(factors)
    for factor in factors:
        name = factor.replace("/", "_")  # in netCDF and in ArviZ 1, a slash separates groups
        while name != factor and name in taken:
            name += "_"
        taken.add(name)
        functionals, levels, terms = effect_functionals(fit, factor)
        coords = {f"{name}_level": _coordinates(levels.tolist()), f"{name}_term": terms}
        yield f"effects_{name}", _Variable(functionals, coords)


def _coordinates(labels: Sequence) -> list:
    """Return labels as netCDF can hold them: numbers, or times with no zone; otherwise as text."""
    dtype = pd.Index(labels, tupleize_cols=False).dtype
    is_plain = isinstance(dtype, np.dtype) and dtype.kind in "biufMm"
    return list(labels) if is_plain else [str(label) for label in labels]


def _require_room(count: int, wanted: dict[str, Design]) -> None:
    total = sum(design.shape[0] for design in wanted.values())
    require_memory(
        4.0 * count * total,
        f"A table of {count:,} draws of {total:,} quantities",
        "Name the coefficients with column=[...], or use a smaller size.",
    )


def _chains(fit: Fit, wanted: dict[str, Design], size: int) -> dict[str, Array] | None:
    """Return a sampler's draws of each design's functionals, as (functionals, chains, steps).

    It is None if no chain was run. Only draws that are asked for together are joint, so one request
    is made: for all the unknowns or for all the functionals, whichever are fewer.
    """
    count, sizes = fit.unknowns.size, [design.shape[0] for design in wanted.values()]
    if fit.posterior.chains(Combinations.selecting(np.arange(1), count)) is None:
        return None
    asked = Combinations.selecting(np.arange(count), count)
    if stacked := sum(sizes) < count:
        halves = (split(design, fit.unknowns.p) for design in wanted.values())
        asked = Combinations(sparse.bmat([[_sparse(left), rest] for left, rest in halves], "csr"))
    values = np.asarray(fit.posterior.chains(asked))
    _, chains, steps = values.shape
    kept = steps if size >= _SIZE else int(np.clip(size // chains, 1, steps))
    _require_room(chains * kept, wanted)
    values = values[:, :, :: steps // kept][:, :, :kept].reshape(len(values), -1)
    parts = (
        np.split(values, np.cumsum(sizes)[:-1])
        if stacked
        else [design.matvec(values) for design in wanted.values()]
    )
    return {name: part.reshape(-1, chains, kept) for name, part in zip(wanted, parts, strict=True)}


def _sparse(design: Design) -> sparse.csr_matrix:
    return design.matrix if isinstance(design, Combinations) else sparse.csr_matrix(design.dense())


def _draws(
    fit: Fit, wanted: dict[str, Design], size: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Return independent joint draws, in the shape that `_chains` gives."""
    _require_room(size, wanted)
    posterior = fit.posterior
    parts: dict[str, list[Array]] = {name: [] for name in wanted}
    for block in posterior.draws(size - size % _CHAINS, rng):
        for name, design in wanted.items():
            values = posterior.with_point_masses(block) if name == "beta" else block
            parts[name].append(design.matvec(values))
    shape = -1, _CHAINS, size // _CHAINS
    return {name: np.hstack(blocks).reshape(shape) for name, blocks in parts.items()}


def _observations(fit: Fit, size: int) -> Array:
    """Return the row of each observation that ArviZ gets. Frequency weights repeat a row."""
    weights = FrameRows(fit.training).weights
    if design := design_arguments(fit.training):
        raise NotAvailableError(
            f"predictive=True needs a likelihood of independent rows, which a fit with {design} "
            "does not claim. Use loo() or cross_validate, which allow for the design."
        )
    if np.any(weights % 1):
        raise NotAvailableError(
            "predictive=True repeats each row as freq_weights says, since ArviZ has no weights, "
            "and these are not whole numbers. Use loo()."
        )
    require_memory(
        4.0 * size * weights.sum(), f"predictive=True for {weights.sum():,.0f} rows", "Use loo()."
    )
    return np.repeat(np.arange(len(weights)), weights.astype(np.intp))


def _predictive(
    fit: Fit, observations: Array, linear: Array, offsets: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Return the log likelihoods, replicated outcomes and observed outcomes of the observations.

    `linear` has the rows' linear predictors, and `offsets` each cutpoint's distance above the
    first. The last two axes of both are chains and steps.
    """
    training, rows = fit.training, FrameRows(fit.training)
    k, y = len(training.response.levels), training.response.y
    observed = np.column_stack([rows.sums(1.0 * (y == level)) for level in range(k)])[observations]
    trials = observed.sum(axis=1)
    log_arrangements = gammaln(trials + 1) - gammaln(observed + 1).sum(axis=1)
    log_likelihood, outcomes = [], []
    for chain in range(linear.shape[1]):
        values = (linear[:, chain] + training.rows.offset[rows.first, None])[observations]
        logs = fit.outcome.log_probabilities(values[:, :, None] - offsets[:, chain].T)
        log_likelihood.append(np.einsum("nsk,nk->sn", logs, observed) + log_arrangements)
        new = replicated_counts(training, trials, values, offsets[:, chain], rng)
        outcomes.append((new @ np.arange(k)).T)
    return {
        "log_likelihood": np.array(log_likelihood),
        "posterior_predictive": np.array(outcomes),
        "observed_data": (observed @ np.arange(k)).astype(np.int64),
    }


def to_arviz(
    fit: Fit,
    size: int = _SIZE,
    seed: Seed = 0,
    column: Columns | None = None,
    predictive: bool = False,
) -> InferenceData:
    """Posterior draws for ArviZ.

    The variables are `beta` and, where the model has them, `cutpoints`, `group_params`, and
    `effects_g` for each grouping factor g. An exact fit gives its own chains, so that ArviZ's
    R-hat and effective sizes are real. Any other gives independent draws, as four chains.

    So that `to_netcdf` works, a "/" in g's name becomes "_", and labels such as intervals and times
    with a zone become text.

    Parameters
    ----------
    size : int
        The number of draws. An exact fit's chains come whole, unless a size below the default
        asks to thin them.
    seed : int
        Seeds the draws.
    column : str, int or sequence, optional
        The coefficients to put in `beta`; by default all.
    predictive : bool
        Add `log_likelihood`, `posterior_predictive` and `observed_data`, of a variable `y`, for
        `az.loo`, `az.compare` and predictive plots (`az.plot_ppc`, or from ArviZ 1 on
        `az.plot_ppc_pava` and its kin). A row of `cbind` counts is one binomial observation, with
        its binomial coefficient. Rows are repeated as frequency weights say, and an ordered outcome
        is its category's position, from 0.

    Returns
    -------
    arviz.InferenceData
        From ArviZ 1 on, an `xarray.DataTree`.

    Examples
    --------
    >>> import arviz as az
    >>> az.loo(res.to_arviz(size=400, predictive=True))
    """
    arviz = optional("arviz", "arviz")
    require_count("size", size, _CHAINS)
    require_choice("predictive", predictive, (True, False))
    unknowns, variables = fit.unknowns, dict(_variables(fit, column))
    wanted = {name: variable.functionals for name, variable in variables.items()}
    if unknowns.gaussian < unknowns.size:
        hyper = np.arange(unknowns.gaussian, unknowns.size)
        wanted["hyper"] = Combinations.selecting(hyper, unknowns.size)
    if predictive:
        observations = _observations(fit, size)
        wanted["linear"] = fit.linear(fit.training.rows.take(FrameRows(fit.training).first))
    rng = generator(seed)
    draws = _chains(fit, wanted, size) or _draws(fit, wanted, size, rng)
    shape = draws["beta"].shape[1:]
    hypers = draws.get("hyper", np.empty((0, *shape)))
    labels = {name: variable.coords for name, variable in variables.items()}
    if unknowns.groups:
        spreads = group_draws(fit, hypers.reshape(len(hypers), -1))
        draws["group_params"] = np.reshape(list(spreads.values()), (-1, *shape))
        labels["group_params"] = {"group_param": list(spreads)}
    groups = {
        "posterior": {
            name: np.moveaxis(draws[name], 0, -1).reshape(*shape, *map(len, axes.values()))
            for name, axes in labels.items()
        }
    }
    if predictive:
        offsets = np.concatenate([np.zeros((1, *shape)), hypers[: unknowns.cutpoints - 1]])
        parts = _predictive(fit, observations, draws["linear"], offsets, rng)
        groups.update({group: {"y": values} for group, values in parts.items()})
        index = FrameRows(fit.training).index[observations]
        is_usable = index.is_unique and index.nlevels == 1
        labels["y"] = {"row": _coordinates(index.tolist() if is_usable else range(len(index)))}
    coords = {dim: values for axes in labels.values() for dim, values in axes.items()}
    dims = {name: list(axes) for name, axes in labels.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
