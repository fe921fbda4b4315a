"""What a fit by EP under a spike-and-slab prior says of its own accuracy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....design.base import Combinations
from ....errors import ApproximationWarning
from ....utils.notes import Note
from ....utils.phrases import listing
from ...problem import Problem
from ...solver import Audit, Findings
from .posterior import SpikeSlabPosterior

_WRONG = 0.15  # in an inclusion probability: enough to turn "unlikely" into "as likely as not"
_NAMED_RIVAL = 0.3  # the least posterior correlation of a second or later rival that is named
# A 95% interval excludes zero from the first inclusion probability on. Up to the second, whose odds
# are 2.5 times as large, EP's error may be what put it there.
_EXCLUDES_ZERO, _BEYOND_DOUBT = 0.975, 0.99


@dataclass(frozen=True)
class InclusionAudit(Audit):
    """Compares EP's own inclusion probabilities with the enumerated ones that replace them."""

    posterior: SpikeSlabPosterior
    precisions_held: bool  # whether the sweeps gave up matching the variances

    def __call__(self, problem: Problem) -> Findings:
        warning = self._unsettled() or self._collinear(problem)
        return Findings(notes=tuple(note for note in (warning, self._doubt(problem)) if note))

    def _unsettled(self) -> Note | None:
        if not self.precisions_held:
            return None
        return Note(
            "rough-inclusion",
            "EP could match this posterior's means but not its variances, as happens when columns "
            "rest on one or two rows, like rare words. Its inclusion probabilities and intervals "
            'are rough. Use method="exact" for those.',
            ApproximationWarning,
        )

    def _collinear(self, problem: Problem) -> Note | None:
        posterior, p = self.posterior, len(self.posterior.mean)
        errors = np.abs(posterior.inclusion - posterior.site_inclusion)
        if errors[worst := errors.argmax()] <= _WRONG:
            return None
        sds = np.sqrt(posterior.core.variance(Combinations.selecting(np.arange(p), p)))
        covariances = posterior.core.times(1.0 * (np.arange(p) == worst)[:, None])[:, 0]
        closeness = np.abs(covariances) / (sds * sds[worst]) * (problem.labels.orders > 0)
        closeness[worst] = 0.0
        rivals = np.argsort(-closeness)[: max(np.count_nonzero(closeness > _NAMED_RIVAL), 1)]
        name, *names = problem.labels.names_of(np.append(worst, rivals))
        return Note(
            "collinear-inclusion",
            f"Means and sds are unreliable, because {name} is nearly collinear with "
            f"{listing(names)}. Weighing such columns together gives it an inclusion probability "
            f"of about {posterior.inclusion[worst]:.2f}, but its mean rests on EP's "
            f'{posterior.site_inclusion[worst]:.2f}. Use method="exact".',
            ApproximationWarning,
        )

    def _doubt(self, problem: Problem) -> Note | None:
        included = self.posterior.inclusion
        doubtful = (included > _EXCLUDES_ZERO) & (included < _BEYOND_DOUBT)
        if not len(columns := np.flatnonzero(doubtful)):
            return None
        return Note(
            "zero-in-doubt",
            f"EP cannot settle whether the 95% interval excludes zero for "
            f'{listing(problem.labels.names_of(columns))}. method="exact" can.',
        )
