"""How far EP may be off in a model with group terms or an ordered outcome.

Each step of the method leaves an error that is a share of something that the fit has measured.
The shares were found against the exact posterior of nested, crossed, sparse and separated models.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....design.base import Combinations
from ....diagnostics.audits import audited_columns, of_fractions
from ....errors import ApproximationWarning
from ....utils.notes import Note
from ...distributions import moments
from ...problem import Problem
from ...solver import Audit, Diagnostics, Findings
from ..skew.marginals import TOLERATED, Skew
from ..skew.moments import Update
from .interpolation import Whitening
from .placement import Nodes
from .posterior import MixturePosterior

_OF_SURROGATE = 0.35  # of its error in the log evidence
_OF_SECOND_ORDER = 0.3  # of what that changes in a coefficient's bound
# Of how far the correction for small groups moves θ: for one such factor, and for several.
_OF_DISPLACEMENT = {False: 0.005, True: 0.05}
_OF_SKEWNESS = 0.11
_QUANTILE_NOISE = 2.7  # the sd of a 2.5% quantile of one draw, in sds


@dataclass(frozen=True)
class MixtureAudit(Audit):
    posterior: MixturePosterior
    nodes: Nodes
    skew: Skew  # at the most probable node
    second_order: Update  # of the correction for small groups

    def __call__(self, problem: Problem) -> Findings:
        columns, unknowns = audited_columns(problem.labels.orders), problem.unknowns
        chosen = Combinations.selecting(columns, unknowns.gaussian)
        variances = self.posterior.variance(unknowns.padded(chosen.matrix))
        second = np.abs(chosen.matvec(self.second_order.shift)) / np.sqrt(variances)
        second += np.abs(self.second_order.variance(chosen)) / variances
        skewness = self.skew.skewness(chosen)
        by_skew = np.maximum(_OF_SKEWNESS * skewness.gross, self.skew.doubt(chosen, skewness))
        skewed, shifted = problem.labels.names_of(columns[[by_skew.argmax(), second.argmax()]])
        spreads = "the group sds" if problem.groups else "the cutpoints"
        small = "The groups are small, and their outcomes mostly agree"
        error, term, cause = max(
            (by_skew.max(), skewed, "The data are nearly separated, or a level has few events"),
            (_OF_SECOND_ORDER * second.max(), shifted, small),
            (self._left_in_theta(), spreads, small),
            (self._of_integration(), spreads, "The data say little about so many sds or cutpoints"),
        )
        found: Diagnostics = {
            "bound_error": float(error),
            "bound_error_term": term,
            "skewness": float(np.abs(skewness.net).max()),
            "skewness_term": skewed,
            "nodes": len(self.nodes.nodes),
        }
        message = (
            f"EP's 95% intervals may be off for this model, by about {error:.2f} standard "
            f'deviations for {term}. {cause}. Use method="exact".'
        )
        notes = (
            (Note("integration-error", message, ApproximationWarning),) if error > TOLERATED else ()
        )
        if self.nodes.small_groups is None or self.skew.core.space.wide:  # else it integrates them
            return Findings(found, notes or of_fractions(problem, self.skew, columns, chosen))
        return Findings(found, notes)

    def _of_integration(self) -> float:
        sample = self.nodes.sample
        noise = _QUANTILE_NOISE * np.sqrt(sample.weights @ sample.weights)
        return float(_OF_SURROGATE * min(self.nodes.error, 10.0) + noise / 2)

    def _left_in_theta(self) -> float:
        """The correction's slope in standardized θ is how many sds it moves θ by."""
        nodes, small_groups = self.nodes, self.nodes.small_groups
        if small_groups is None:
            return 0.0
        ratios = [node.correction.log_ratio for node in nodes.nodes if node.correction]
        places = Whitening(*moments(*nodes.sample[:2]))(nodes.thetas)
        slopes = np.linalg.lstsq(np.column_stack([np.ones(len(ratios)), places.T]), ratios, None)[0]
        share = _OF_DISPLACEMENT[small_groups.several]
        return float(np.abs(slopes[1:]).max() * share)
