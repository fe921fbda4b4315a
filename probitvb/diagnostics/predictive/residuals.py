"""Checks of a model against its data: binned residuals, and predictive checks by group."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from ...data.columns import Column
from ...data.labels import occurring
from ...design.training import Training
from ...errors import OptionError
from ...results.categories import scores_at_mean
from ...results.coefficients import tail_points
from ...results.draws import drawn_outcomes, linear_draws, outcome_probabilities
from ...results.fit import Fit
from ...results.targets import cut_offsets, read_cell_values
from ...results.units import FrameRows, cell_counts, sums_by, weighted_bins
from ...utils.arguments import generator, require_count
from ...utils.phrases import listing, suggestion
from ...utils.types import Array, ColumnOrValues, Seed
from .leave_out import held_out
from .ranking import is_flexible, overfits, tied_predictions

# A predictive check cuts a number into bands if it has more values than would each fill a group.
# Whole numbers are often codes, as of sites, which have no order: they get a screenful.
_MOST_VALUES, _MOST_CODES, _BANDS = 12, 25, 5


def checked_probabilities(fit: Fit) -> Array:
    """The (cells, categories) probabilities to check: leave-one-out ones for a flexible model."""
    logs = (
        held_out(fit).logs
        if is_flexible(fit)
        else fit.outcome.log_probabilities(scores_at_mean(fit))
    )
    return np.exp(logs)


def _population_predictor(fit: Fit) -> Array:
    """Each cell's linear predictor without group effects, rounded so that like cells are equal."""
    rows = fit.training.rows
    return (rows.design.matvec(fit.posterior.mean[: fit.unknowns.p]) + rows.offset).round(10)


def prediction_bins(fit: Fit, bins: int) -> Array:
    """Each cell's bin, by a prediction that does not follow its own outcome."""
    if not overfits(fit):
        return weighted_bins(_population_predictor(fit), cell_counts(fit.training), bins)
    tied = tied_predictions(fit, held_out(fit).logs)
    return tied.binned(tied.probabilities @ np.arange(tied.probabilities.shape[1]), bins)


def _variable(training: Training, name: str) -> Column:
    """A variable of the model, a grouping or the clusters, for each cell."""
    known = list(training.spec.schema if training.table is None else training.table.columns)
    if name not in known:
        hint = suggestion(str(name), known) or f" It has {listing(known, 8)}."
        raise OptionError(f"The fit has no variable {name!r}.{hint}")
    return training.variables.column(name)


def binned_residuals(
    fit: Fit, variable: str | None = None, bins: int | None = None
) -> pd.DataFrame:
    """Mean residuals in bins of the prediction or of a variable, as in Gelman and Hill (2007).

    An ordered outcome's residual is its category's position less the expected one.

    Returns
    -------
    DataFrame
        For each bin: `x`, the mean of what was binned, or a variable's label; the count `n`;
        `observed`, `expected` and their difference `residual`; and its standard error `se`.
    """
    training, p = fit.training, checked_probabilities(fit)
    counts, y, positions = cell_counts(training), training.response.y, np.arange(p.shape[1])
    expected = p @ positions
    if bins is None:
        bins = int(np.clip(np.sqrt(training.observations), 2, 50))
    require_count("bins", bins)
    column = Column("number", expected) if variable is None else _variable(training, variable)
    if column.numeric:
        along = variable is not None
        groups = weighted_bins(column.values, counts, bins) if along else prediction_bins(fit, bins)
        x = np.bincount(groups, counts * column.values) / np.bincount(groups, counts)
    else:
        labels = occurring(column)
        groups, x = labels.values, pd.Index(labels.levels, tupleize_cols=False)
    n, observed, predicted = sums_by(
        groups, np.column_stack([y**0, y, expected]) * counts[:, None]
    ).T
    variance = np.sum(p * (positions - expected[:, None]) ** 2, axis=1)
    # A sampling weight scales one outcome, where a frequency adds independent ones.
    squares = np.bincount(groups, counts * variance * (training.weights if training.sampled else 1))
    if training.clusters is not None:
        totals = sparse.csr_matrix((counts * (y - expected), (groups, training.clusters)))
        squares = np.maximum(squares, np.ravel(totals.power(2).sum(axis=1)))
    columns = {"observed": observed, "expected": predicted, "residual": observed - predicted}
    means = {name: total / n for name, total in {**columns, "se": np.sqrt(squares)}.items()}
    table = pd.DataFrame({"x": x, "n": n, **means})
    return table.sort_values("x", ignore_index=True) if column.numeric else table


def _groups(training: Training, by: ColumnOrValues) -> tuple[Array, pd.Index]:
    """Each cell's group, and the groups' labels."""
    if by is None:
        return np.zeros(len(training.response.y), dtype=np.intp), pd.Index(["all"])
    name = by if isinstance(by, str) else getattr(by, "name", None)
    column = _variable(training, by) if isinstance(by, str) else read_cell_values(training, by)
    if column.numeric and not _are_labels(training, by, np.unique(column.values)):
        groups = weighted_bins(column.values, cell_counts(training), _BANDS)
        ends = pd.Series(column.values).groupby(groups).agg(["min", "max"]).to_numpy()
        bands = [f"{low:.6g}" + f" to {high:.6g}" * bool(high > low) for low, high in ends]
        return groups, pd.Index(bands, name=name)
    labels = occurring(column)
    return labels.values, pd.Index(labels.levels, name=name, tupleize_cols=False)


def _are_labels(training: Training, by: ColumnOrValues, numbers: Array) -> bool:
    """Whether each of these numbers makes a group: they are few, or codes, or name groups."""
    if len(numbers) <= (_MOST_VALUES if np.any(numbers % 1) else _MOST_CODES):
        return True
    groupings = [name for term in training.spec.groups for name in term.by]
    return isinstance(by, str) and by in [*groupings, training.options.cluster]


def replicated_counts(
    training: Training, trials: Array, linear: Array, offsets: Array, rng: np.random.Generator
) -> Array:
    """New counts of each category, (rows, draws, categories), for rows of so many trials."""
    if np.all(trials == 1):
        outcomes = drawn_outcomes(linear, offsets, rng)
        return outcomes[:, :, None] == np.arange(len(training.response.levels))
    return rng.multinomial(trials.astype(np.int64)[:, None], outcome_probabilities(linear, offsets))


def predictive_check(
    fit: Fit, by: ColumnOrValues = None, size: int = 1000, seed: Seed = 0, alpha: float = 0.05
) -> pd.DataFrame:
    """The share of events in each group, beside its shares in data simulated from the posterior.

    `by` is a variable of the fit, or a value for each row of the data. A number with many values
    is cut into fifths. The simulated rows are independent given the model, whatever `cluster=`.

    Returns
    -------
    DataFrame
        For each group, and each category of an ordered outcome: the count `n`; the `observed`
        share; the simulated shares' mean `expected`, `ci_lower` and `ci_upper`; and `tail`, twice
        the smaller of their shares at or beyond the observed one on either side.
    """
    require_count("size", size)
    training, q, rng = fit.training, tail_points(alpha)[0], generator(seed)
    (groups, labels), counts = _groups(training, by), cell_counts(training)
    k, rows = len(training.response.levels), FrameRows(training)
    trials = rows.sums(np.ones(len(counts)))
    totals = trials * rows.weights
    if not training.sampled:
        trials = np.maximum(np.round(totals), 1)
    n = np.bincount(groups, counts)
    observed = sums_by(groups, (training.response.y[:, None] == np.arange(k)) * counts[:, None])
    owners = groups[rows.first]
    averaging = sparse.csr_matrix((totals / trials / n[owners], (owners, np.arange(len(owners)))))
    parts = []
    for block, linear in linear_draws(fit, training.rows.take(rows.first), size, rng):
        new = replicated_counts(training, trials, linear, cut_offsets(fit, block), rng)
        parts.append((averaging @ new.reshape(len(new), -1)).reshape(len(n), -1, k))
    shares, observed = np.concatenate(parts, axis=1), observed / n[:, None]
    excess = (shares - observed[:, None]).round(12)
    tail = np.minimum(2 * np.minimum(np.mean(excess <= 0, axis=1), np.mean(excess >= 0, axis=1)), 1)
    sizes, bounds = np.broadcast_to(n[:, None], tail.shape), np.quantile(shares, q, axis=1)
    values = np.stack([sizes, observed, shares.mean(axis=1), *bounds, tail], axis=-1)
    names = ["n", "observed", "expected", "ci_lower", "ci_upper", "tail"]
    index = fit.outcome.expand(labels)
    return pd.DataFrame(fit.outcome.select(values, 1).reshape(len(index), -1), index, names)
