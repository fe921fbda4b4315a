"""How far EP's 95% bounds may be off in a model with hyperparameters θ.

The error of the integration over θ is measured, against fresh runs of EP (see `nodes`). EP's own
error at a given θ cannot be measured so. It is corrected by expansions to first or second order,
and what those leave is estimated from the size of their leading terms. The factors are checked
against the sampler by the benchmark `random_intervals`.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....design.base import Combinations, Dense
from ....errors import ApproximationWarning
from ....utils.notes import Note
from ....utils.types import Array
from ...auditing import audited_columns, fractional_error
from ...distributions import moments
from ...problem import Problem
from ...solver import Audit, Diagnostics, Findings
from ..sites import Sweep
from ..skew.marginals import STRONG, TOLERATED, Skew
from ..skew.moments import Candidates, Update
from .components import Functionals
from .nodes import Integration
from .posterior import MixturePosterior
from .smoothing import Whitening

_AUDITED_ROWS = 24  # whose linear predictors and group effects are audited, beside the coefficients

# The share of each leading term that is taken to be left as an error.
_OF_SKEWNESS = {False: 0.06, True: 0.11}  # of a coefficient's: without group terms, and with them
_OF_SECOND_ORDER = 1.0  # of what the second order of the small-group correction does to a bound
# Of how far that correction moves θ: where it is made for one factor, and for several.
_OF_DISPLACEMENT = {False: 0.005, True: 0.05}
_OF_WIDENING = 0.3  # of what it adds to a linear predictor's sd, in a level with several effects


def audited_functionals(problem: Problem, sweep: Sweep) -> Functionals:
    """The coefficients, and the linear predictors and group effects of some rows.

    Half of the rows are the least certain, as those of unanimous groups are. The rest are spread
    evenly over the order of their linear predictors.
    """
    model, half = problem.hyperparameters, _AUDITED_ROWS // 2
    assert model is not None
    unknowns, columns = model.unknowns, audited_columns(problem.labels.orders)
    coefficients = Combinations.selecting(columns, unknowns.size)
    if not model.groups:
        return Functionals.of(model, coefficients)
    widest = np.unique(-sweep.core.leverage.round(9), return_index=True)[1][:half]
    order = np.argsort(sweep.solved.predictor, kind="stable")
    rows = np.append(widest, order[np.linspace(0, len(order) - 1, half).astype(int)])
    members = [(term.codes[rows], term.inputs[rows]) for term in model.groups]
    predictors = unknowns.linear(Dense(model.design.take(rows).dense()), members).dense()
    effects = [model.positions(k)[np.append(codes, -1)] for k, (codes, _) in enumerate(members)]
    effects_alone = Combinations.selecting(np.unique(np.hstack(effects)), unknowns.size)
    parts = [coefficients.matrix, sparse.csr_matrix(predictors), effects_alone.matrix]
    return Functionals.of(model, Combinations(sparse.vstack(parts, format="csr")))


class Doubt(NamedTuple):
    """An estimated error of a 95% bound, in sds; where it lies; and its cause, as a sentence."""

    error: float
    term: str
    cause: str


class Accuracy(Audit):
    """The estimates of the error. `skew` and `second_order` are those of the central node."""

    def __init__(
        self,
        problem: Problem,
        integration: Integration,
        posterior: MixturePosterior,
        skew: Skew,
        coefficients: Candidates,
        second_order: Update,
    ) -> None:
        self._problem, self._integration, self._skew = problem, integration, skew
        self._columns, self._coefficients = audited_columns(problem.labels.orders), coefficients
        self._hyper = "the cutpoints" if problem.structure else "the prior scales"
        self._hyper = "the group sds" if problem.groups else self._hyper
        self.doubts = [self._of_integration(), self._of_skewness()]
        if integration.small_groups is not None:
            self.doubts += [self._of_second_order(posterior, second_order), self._of_displacement()]
            self.doubts.append(self._of_widening())
        self.worst = max(self.doubts)

    @cached_property
    def _group_share(self) -> tuple[float, float]:
        """The groups' share of the latent's variance, and how uncertain their variance is (0 to 1).

        The skewness of few events or of separation grows with the group sds, so that no one node
        has it right.
        """
        points = self._integration.mixture.points
        variance = (points.tail[self._problem.unknowns.cutpoints - 1 :] ** 2).sum(axis=0)
        mean = variance @ points.weights
        spread = np.sqrt((variance - mean) ** 2 @ points.weights) / max(mean, 1e-300)
        return float((variance / (1 + variance)) @ points.weights), min(float(spread), 1.0)

    @property
    def risk(self) -> float:
        """The error against which to weigh the sampler's time. It is more cautious than `worst`."""
        skewness = self._coefficients.skewness.gross.max()
        return float(max(self.worst.error, self._group_share[0] * skewness * (skewness > STRONG)))

    def _name(self, errors: Array) -> str:
        """The audited coefficient whose error is the largest."""
        return self._problem.labels.names_of(self._columns[[errors.argmax()]])[0]

    def _of_integration(self) -> Doubt:
        error, term = self._integration.error, self._hyper
        if error.largest > error.of_theta:
            coefficient = error.of_functionals.argmax() < len(self._columns)
            term = self._name(error.of_functionals) if coefficient else "the group effects"
        return Doubt(error.largest, term, f"The data say little about {self._hyper}")

    def _of_skewness(self) -> Doubt:
        chosen, skewness = self._coefficients
        share = _OF_SKEWNESS[bool(self._problem.groups)]
        shares = np.maximum(share, np.prod(self._group_share) * (skewness.gross > STRONG))
        errors = np.maximum(shares * skewness.gross, self._skew.doubt(chosen, skewness))
        cause = "The data are nearly separated, or a level has few events"
        return Doubt(float(errors.max()), self._name(errors), cause)

    @property
    def _small_groups(self) -> str:
        """Why the correction for small groups is large."""
        for term in self._problem.groups:
            sizes = np.bincount(term.codes, self._problem.likelihood.counts)
            if np.mean(sizes[sizes > 0] <= term.inputs.shape[1]) > 0.9:
                return (
                    f"Nearly every level of {term.factor} has no more observations than effects, "
                    "so its variance can hardly be told from the model's own noise"
                )
        return "The groups are small, and their outcomes mostly agree"

    def _of_second_order(self, posterior: MixturePosterior, update: Update) -> Doubt:
        chosen = self._coefficients.functionals
        assert isinstance(chosen, Combinations)
        variances = posterior.variance(self._problem.unknowns.padded(chosen.matrix))
        changes = np.abs(chosen.matvec(update.shift)) / np.sqrt(variances)
        changes += np.abs(update.variance(chosen)) / variances
        return Doubt(
            _OF_SECOND_ORDER * float(changes.max()), self._name(changes), self._small_groups
        )

    def _of_displacement(self) -> Doubt:
        """The correction's slope in standardized θ is how many sds it moves θ by."""
        integration, small_groups = self._integration, self._integration.small_groups
        assert small_groups is not None
        ratios = [node.correction.log_ratio for node in integration.nodes if node.correction]
        places = Whitening(*moments(*integration.sample[:2]))(integration.thetas)
        slopes = np.linalg.lstsq(np.column_stack([np.ones(len(ratios)), places.T]), ratios, None)[0]
        error = np.abs(slopes[1:]).max() * _OF_DISPLACEMENT[small_groups.several]
        return Doubt(float(error), self._hyper, self._small_groups)

    def _of_widening(self) -> Doubt:
        """A level is widened alike in all directions, which is right only if it has one effect.

        Where a linear predictor's sd is several times the latent's, the rows are walls that cut
        the level's prior to a wedge, which has a different tail in each direction.
        """
        mixture, error = self._integration.mixture, 0.0
        node, model = self._integration.nodes[mixture.points.central], mixture.model
        several = any(len(model.slots(terms)) > 1 for terms in model.factors.values())
        if several and node.correction and node.correction.widening is not None:
            added = np.sqrt(node.component.core.leverage) - np.sqrt(self._skew.core.leverage)
            error = _OF_WIDENING * float(np.abs(added).max())
        cause = "The group slopes are so large that they separate the outcomes of some levels"
        return Doubt(error, "the group effects", cause)

    def __call__(self, problem: Problem) -> Findings:
        (error, term, cause), (chosen, skewness) = self.worst, self._coefficients
        diagnostics: Diagnostics = {
            "bound_error": error,
            "bound_error_term": term,
            "skewness": float(np.abs(skewness.net).max()),
            "skewness_term": self._name(np.abs(skewness.net)),
            "skew_corrected": error <= TOLERATED,
            "nodes": len(self._integration.nodes),
        }
        if error > TOLERATED:
            message = (
                f"EP's 95% intervals may be off for this model, by about {error:.2f} standard "
                f'deviations for {term}. {cause}. Use method="exact".'
            )
            return Findings(
                diagnostics, (Note("integration-error", message, ApproximationWarning),)
            )
        if problem.groups and not problem.wide:  # the levels' integrals take fractions exactly
            return Findings(diagnostics)
        assert isinstance(chosen, Combinations)
        return Findings(diagnostics, fractional_error(problem, self._skew, self._columns, chosen))
