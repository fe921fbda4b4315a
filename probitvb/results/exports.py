"""A fit's draws, for ArviZ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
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
from .categories import log_categories_at
from .coefficients import chosen_functionals
from .fit import Fit
from .groups import cutpoint_functionals, effect_functionals, group_draws
from .units import FrameRows, design_of

if TYPE_CHECKING:
    from arviz import InferenceData

_SIZE, _CHAINS = 4000, 4


class _Variable(NamedTuple):
    functionals: Design
    coords: dict[str, list]  # the labels along each of its dimensions


def _variables(fit: Fit, column: Columns | None) -> Iterator[tuple[str, _Variable]]:
    """The linear functions of the unknowns that ArviZ gets."""
    functionals, index = chosen_functionals(fit, column)
    yield "beta", _Variable(functionals, {"term": index.tolist()})
    if fit.training.response.ordered:
        functionals, index = cutpoint_functionals(fit)
        yield "cutpoints", _Variable(functionals, {"cutpoint": index.tolist()})
    for factor in dict.fromkeys(term.factor for term in fit.training.spec.groups):
        functionals, levels, names = effect_functionals(fit, factor)
        coords = {f"{factor}_level": levels.tolist(), f"{factor}_term": names}
        yield f"effects_{factor}", _Variable(functionals, coords)


def _require_room(count: int, wanted: dict[str, Design]) -> None:
    total = sum(design.shape[0] for design in wanted.values())
    require_memory(
        4.0 * count * total,
        f"A table of {count:,} draws of {total:,} quantities",
        "Name the coefficients with column=[...], or use a smaller size.",
    )


def _chains(fit: Fit, wanted: dict[str, Design], size: int) -> dict[str, Array] | None:
    """A sampler's own draws of each design's functionals, as (functionals, chains, steps).

    Only draws that are asked for together are joint: so of all the unknowns, or all the designs.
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
    """Independent joint draws in the same shape."""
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
    """For each observation that ArviZ gets, its row among the `FrameRows`."""
    weights = FrameRows(fit.training).weights
    if design := design_of(fit.training):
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
    fit: Fit, which: Array, linear: Array, offsets: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """ArviZ's three groups, from (rows, chains, steps) linear predictors and cutpoints' offsets."""
    training, rows = fit.training, FrameRows(fit.training)
    k, y = len(training.response.levels), training.response.y
    observed = np.column_stack([rows.sums(1.0 * (y == level)) for level in range(k)])[which]
    trials = observed.sum(axis=1)
    ways = gammaln(trials + 1) - gammaln(observed + 1).sum(axis=1)
    log_likelihood, outcomes = [], []
    for chain in range(linear.shape[1]):
        values = (linear[:, chain] + training.rows.offset[rows.first, None])[which]
        logs = log_categories_at(values[:, :, None] - offsets[:, chain].T)
        log_likelihood.append(np.einsum("nsk,nk->sn", logs, observed) + ways)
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
        `az.loo`, `az.compare` and `az.plot_ppc`. A row of `cbind` counts is one binomial
        observation, with its binomial coefficient. Rows are repeated as frequency weights say,
        and an ordered outcome is its category's position, from 0.

    Returns
    -------
    arviz.InferenceData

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
        which = _observations(fit, size)
        wanted["linear"] = fit.linear(fit.training.rows.take(FrameRows(fit.training).first))
    rng = generator(seed)
    draws = _chains(fit, wanted, size) or _draws(fit, wanted, size, rng)
    shape = draws["beta"].shape[1:]
    hypers = draws.get("hyper", np.empty((0, *shape)))
    labels = {name: variable.coords for name, variable in variables.items()}
    if unknowns.groups:
        found = group_draws(fit, hypers.reshape(len(hypers), -1))
        draws["group_params"] = np.reshape(list(found.values()), (-1, *shape))
        labels["group_params"] = {"group_param": list(found)}
    groups = {
        "posterior": {
            name: np.moveaxis(draws[name], 0, -1).reshape(*shape, *map(len, axes.values()))
            for name, axes in labels.items()
        }
    }
    if predictive:
        offsets = np.concatenate([np.zeros((1, *shape)), hypers[: unknowns.cutpoints - 1]])
        parts = _predictive(fit, which, draws["linear"], offsets, rng)
        groups.update({group: {"y": values} for group, values in parts.items()})
        index = FrameRows(fit.training).index[which]
        plain = index.is_unique and index.nlevels == 1
        labels["y"] = {"row": index.tolist() if plain else list(range(len(index)))}
    coords = {dim: values for axes in labels.values() for dim, values in axes.items()}
    dims = {name: list(axes) for name, axes in labels.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
