"""Joint posterior draws of what a model says about rows: predictors, probabilities and outcomes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..design.groups import Membership
from ..design.outcomes import Outcome
from ..design.spec import Rows
from ..utils.arguments import generator, require_choice, require_count
from ..utils.memory import LARGE_BLOCK, require_memory, spans
from ..utils.types import Array, Data, Seed
from .fit import Fit
from .targets import Groups, Targets, cut_offsets, first_cutpoint


def linear_draws(
    fit: Fit, rows: Rows, size: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of draws of the unknowns, and of each row's η less the first cutpoint.

    Each new level gets an effect of its own from that draw's covariance, which its rows share.
    """
    unknowns, known, unseen = fit.unknowns, [], []
    for term, (codes, inputs) in enumerate(rows.groups):
        new = codes >= unknowns.groups[term][0]
        known.append(Membership(codes, inputs * ~new[:, None]))
        if new.any():
            unseen.append((term, new, np.unique(codes[new], return_inverse=True)[1], inputs[new]))
    linear = fit.linear(replace(rows, groups=tuple(known)))
    # New levels have a stream of their own, so that the coefficients' does not depend on the rows.
    level_rng = np.random.default_rng(rng.integers(2**63)) if unknowns.groups else rng
    for large in fit.posterior.draws(size, rng):
        for span in spans(large.shape[1], LARGE_BLOCK // max(len(rows.offset), 1)):
            block = large[:, span]
            values = linear.matvec(block) + rows.offset[:, None]
            for term, new, levels, inputs in unseen:
                q = inputs.shape[1]
                roots = block[unknowns.root(term)].reshape(q, q, -1)
                normals = level_rng.standard_normal((levels.max() + 1, q, block.shape[1]))
                effects = np.einsum("jks,lks->ljs", roots, normals)
                values[new] += np.einsum("nj,njs->ns", inputs, effects[levels])
            yield block, values


def outcome_probabilities(linear: Array, offsets: Array) -> Array:
    """Return (n, draws, categories) probabilities, from `linear_draws` and their `cut_offsets`."""
    return np.exp(Outcome.log_probabilities(linear[:, :, None] - offsets.T))


def drawn_outcomes(linear: Array, offsets: Array, rng: np.random.Generator) -> Array:
    """Draw a category's position for each row and draw, from `linear_draws` and `cut_offsets`."""
    latent = linear + rng.standard_normal(linear.shape)
    return sum((latent > offset for offset in offsets), np.zeros(linear.shape, dtype=int))


def _require_room(size: int, rows: int) -> None:
    require_count("size", size)
    require_memory(3.0 * size * rows, f"{size:,} draws of {rows:,} rows", "Use a smaller size.")


def posterior_epred(
    fit: Fit,
    exog: Data = None,
    size: int = 1000,
    seed: Seed = None,
    which: str = "mean",
    *,
    groups: Groups = "known",
) -> pd.DataFrame:
    """Joint posterior draws of the rows' probabilities, from which any summary of them follows.

    Parameters
    ----------
    exog, groups
        As in `predict`. Each new level draws an effect of its own, which its rows share.
    size : int
        The number of draws.
    seed : int, optional
        One seed gives the same coefficients for any `exog`, so that two calls can be compared
        draw by draw.
    which : {"mean", "linear", "prob"}
        "linear" gives the linear predictors.

    Returns
    -------
    DataFrame
        A row for each draw and a column for each row of `exog`. For the probabilities of an
        ordered outcome, `draws[category]` is such a frame.

    Examples
    --------
    >>> college = res.posterior_epred(mroz.assign(wc="yes"), seed=1).mean(axis=1)
    >>> none = res.posterior_epred(mroz.assign(wc="no"), seed=1).mean(axis=1)
    >>> (college / none).quantile([0.025, 0.5, 0.975])
    """
    require_choice("which", which, ("mean", "linear", "prob"))
    targets, outcome = Targets.of(fit, exog, groups), fit.outcome
    columns, parts = targets.index, []
    each_category = outcome.axis and which != "linear"
    _require_room(size, len(columns) * (fit.unknowns.cutpoints + 1 if each_category else 1))
    for block, linear in linear_draws(fit, targets.rows, size, generator(seed)):
        if each_category:
            linear = outcome_probabilities(linear, cut_offsets(fit, block))
        elif outcome.hidden_columns:
            linear += first_cutpoint(fit) @ block[: fit.unknowns.p]
        elif which != "linear":
            linear = ndtr(linear)
        parts.append(linear)
    values = targets.laid_out(np.concatenate(parts, axis=1))
    if not each_category:
        return pd.DataFrame(values.T, columns=columns)
    frames, labels = [pd.DataFrame(v, columns=columns) for v in values.T], outcome.categories
    return pd.concat(frames, axis=1, keys=labels)


def posterior_predict(
    fit: Fit, exog: Data = None, size: int = 1000, seed: Seed = None, *, groups: Groups = "known"
) -> pd.DataFrame:
    """Outcomes drawn jointly from the posterior predictive distribution.

    The arguments are those of `posterior_epred`. Each outcome is one trial, in a model of counts
    too.

    Returns
    -------
    DataFrame
        A row for each draw and a column for each row of `exog`: 1 for the event and 0 otherwise,
        or the category of an ordered outcome.

    Examples
    --------
    >>> res.posterior_predict(mroz, size=200, seed=0).sum(axis=1).describe()
    """
    targets, rng = Targets.of(fit, exog, groups), generator(seed)
    rows, index, outcomes = targets.rows, targets.index, []
    _require_room(size, len(index))
    for block, linear in linear_draws(fit, rows, size, rng):
        linear = targets.laid_out(linear) if exog is None else linear
        outcomes.append(drawn_outcomes(linear, cut_offsets(fit, block), rng))
    values = fit.outcome.decode(rows.aligned(np.hstack(outcomes)).T)
    return pd.DataFrame(values, columns=index, dtype=values.dtype)
