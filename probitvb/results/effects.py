"""Marginal effects on the probability, from seeded joint draws of the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._typing import Array
from ..arguments import generator, require_choice, require_count
from ..blocks import LARGE_BLOCK, spans
from ..design.combinations import Combinations
from ..design.scenarios import Change, Scenarios, is_step, repeated
from ..design.slopes import NoSlopeError
from ..errors import DataWarning, OptionError
from ..formula.factors import Categorical
from ..formula.table import Table
from ..notes import warn
from ..posterior.base import Posterior
from ..posterior.linalg import inverse_root, symmetric_root
from ..progress import track
from .fit import Fit

Move = Callable[[Table, Array], Change]


@dataclass
class _Effect:
    """A slope, or the discrete changes from the first of some moves to each of the others."""

    labels: list[str]
    moves: list[Move]
    per: float = 1.0  # the units of the variable that a discrete change spans
    undefined: str = ""  # why there is no such effect


class Effects(NamedTuple):
    labels: list[str]
    draws: Array  # (effects, draws)
    where: str
    notes: list[str]


def _effects(scenarios: Scenarios) -> list[_Effect]:
    factors, effects, steps = scenarios.spec.encoder.factors, [], set()
    for variable in map(scenarios.variable, list(scenarios.users)):
        states, name = variable.states, variable.name
        if states is None:
            jumps = [k for k in variable.factors if is_step(factors[k])]
            if not scenarios.is_flat(variable):
                effects.append(_Effect([name], [partial(scenarios.slope, variable=variable)]))
            elif not jumps:
                effects.append(_Effect([name], [], undefined="it acts only in jumps"))
            effects += [_step_effect(scenarios, k) for k in jumps if k not in steps]
            steps.update(jumps)
            continue
        count = len(states.values)
        moves: list[Move] = [
            partial(scenarios.setting, variable=variable, state=k) for k in range(count)
        ]
        if variable.labelled:
            effects.append(_Effect([f"{name}[T.{states.cell(k)}]" for k in range(1, count)], moves))
        else:
            effects.append(_Effect([name], moves, float(np.ptp(states.values))))
    return [effect for effect in effects if effect.labels]


def _step_effect(scenarios: Scenarios, position: int) -> _Effect:
    """The jumps of a factor such as I(age > 40), which the slope in age passes over."""
    factor = scenarios.spec.encoder.factors[position]
    codes, labels = [0, 1], [factor.label]
    if isinstance(factor, Categorical):
        codes = sorted(range(len(factor.levels)), key=lambda k: k != factor.reference)
        labels = [f"{factor.label}[T.{factor.levels[k]}]" for k in codes[1:]]

    def move(code: int, table: Table, inputs: Array) -> Change:
        values = {position: np.full(len(table), code)}
        return scenarios.difference(inputs, values, np.zeros(len(table)))

    return _Effect(labels, [partial(move, code) for code in codes])


def _coefficient_draws(posterior: Posterior, size: int, seed: Any) -> Iterator[Array]:
    """Large blocks of draws. If p is small, they get exactly the posterior's mean and covariance.

    That removes the Monte Carlo error of all that is linear or quadratic in β, which is nearly all.
    """
    p, pending = len(posterior.mean), []
    matched = 10 * p <= size
    for block in posterior.draws(size, generator(seed)):
        pending.append(block)
        if not matched and sum(part.size for part in pending) >= 4 * LARGE_BLOCK:
            yield np.hstack(pending)
            pending = []
    if not pending:
        return
    draws = np.hstack(pending)
    if matched:
        draws -= draws.mean(axis=1, keepdims=True)
        # Whitened by the target first, so that the correction is small in every direction.
        target = posterior.covariance(Combinations.selecting(np.arange(p), p))
        whiten = inverse_root(target)[0]
        white = whiten @ draws
        white = np.linalg.solve(symmetric_root(white @ white.T / size), white)
        draws = posterior.mean[:, None] + np.linalg.solve(whiten, white)
    yield draws


def _sums(
    effect: _Effect, table: Table, inputs: Array, beta: Array, at: tuple[Array, ...]
) -> Array:
    """Each draw's effect, summed over the rows, given their f, φ(f) and Σ φ(f) in `at`."""
    linear, density, total, counts = at
    changes = (move(table, inputs) for move in effect.moves)
    if len(effect.moves) < 2:
        try:
            slope = None if effect.undefined else next(changes)
        except NoSlopeError as error:
            slope, effect.undefined = None, str(error)
        if slope is None:
            return np.full((1, beta.shape[1]), np.nan)
        if np.all(slope.values == slope.values[0]):  # a plain main effect needs no pass over φ
            sums = total * (slope.values[0] @ beta[slope.columns])
        else:
            sums = np.einsum("js,js->s", slope.values.T @ density, beta[slope.columns])
        return (sums + slope.offset @ density if slope.offset.any() else sums)[None]
    totals = [
        counts @ ndtr(linear + change.values @ beta[change.columns] + change.offset[:, None])
        for change in changes
    ]
    return (np.array(totals[1:]) - totals[0]) / effect.per


def marginal_effects(fit: Fit, at: str, atexog: Any, size: int | None, seed: Any) -> Effects:
    require_choice("at", at, ("overall", "mean", "median"))
    training, scenarios, posterior = fit.training, Scenarios(fit.training), fit.solution.posterior
    if atexog is not None and not (
        isinstance(atexog, Mapping | pd.Series) and all(np.ndim(v) == 0 for _, v in atexog.items())
    ):
        raise OptionError("atexog must give one value for each variable, as in {'age': 40}.")
    given = {} if atexog is None else dict(atexog.items())
    fixed = {str(name): scenarios.given(name, value) for name, value in given.items()}
    effects = _effects(scenarios)
    if not effects:
        raise OptionError("The model has no predictor, so there is no effect to report.")
    n, p = training.rows.design.shape
    if size is None:
        size = int(np.clip(40_000_000 // (n * p), 1000, 10_000))
    require_count("size", size, 100)

    def blocks(draws: int) -> Iterator[tuple[Table, Array, Array]]:
        if at != "overall":
            yield *scenarios.typical(at, fixed, 1), np.ones(1)
            return
        width = max(draws, len(scenarios.spec.encoder.input_names))
        for rows in spans(n, LARGE_BLOCK // width):
            table = training.variables.take(rows)
            table = table.replace({k: repeated(v, 0, len(table)) for k, v in fixed.items()})
            yield (
                table,
                scenarios.spec.inputs(table),
                np.ones(len(table)) if training.counts is None else training.counts[rows],
            )

    def work() -> Iterator[tuple[int, Array]]:
        done = 0
        for joint in _coefficient_draws(posterior, size, seed):
            # The linear predictor needs the joint law, and each effect its coefficients' zeros.
            beta = posterior.with_point_masses(joint)
            for table, inputs, counts in blocks(beta.shape[1]):
                linear = scenarios.spec.design(inputs).matvec(joint)
                linear += scenarios.spec.encoder.offset(table)[:, None]
                # Capped, because arithmetic on subnormal numbers is many times slower.
                density = np.exp(-np.minimum(linear * linear, 900) / 2) / np.sqrt(2 * np.pi)
                density *= counts[:, None]
                shared = linear, density, density.sum(axis=0), counts
                yield done, np.vstack([_sums(e, table, inputs, beta, shared) for e in effects])
            done += beta.shape[1]

    labels = [label for effect in effects for label in effect.labels]
    draws = np.zeros((len(labels), size))
    for start, sums in track(work(), "effects"):
        draws[:, start : start + sums.shape[1]] += sums
    where = ", ".join([at, *(f"{name} = {value}" for name, value in given.items())])
    notes = [
        f"The effect of {effect.labels[0]} is not defined: {effect.undefined}. Compare predictions "
        "at two of its values instead."
        for effect in effects
        if effect.undefined
    ]
    for note in notes:
        warn(note, DataWarning)
    return Effects(labels, draws / (training.observations if at == "overall" else 1), where, notes)
