"""Whether collinear columns have led EP's inclusion probabilities astray.

EP weighs each coefficient's spike against its slab with the others held Gaussian. That fails for
columns that can stand in for one another. So for a few blocks of such columns, every model of the
block is weighed exactly against EP's Gaussian likelihood, and the two answers are compared.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ....design.base import Combinations
from ....errors import ApproximationWarning
from ....utils.notes import Note
from ....utils.phrases import listing
from ....utils.types import Array
from ...problem import Problem
from ...solver import Audit, Findings
from .posterior import SpikeSlabPosterior

_WRONG = 0.15  # in an inclusion probability: enough to turn "unlikely" into "as likely as not"
_COLLINEAR = 0.5  # R² of a column on the others, in the information that data and slabs give
_BLOCK, _MOST_BLOCKS = 10, 6  # a block has 2¹⁰ models, which take some milliseconds
_LIKELIEST, _LEADERS, _PARTNERS = 96, 8, 4  # the columns that are looked at: see `_candidates`


def _by_enumeration(precision: Array, natural: Array, rates: Array, slabs: Array) -> Array:
    """The inclusion probabilities under the likelihood exp(−βᵀΛβ/2 + ηᵀβ). O(2ᵏk³)."""
    k = len(rates)
    models = (np.arange(2**k)[:, None] >> np.arange(k)) & 1
    scales = models * np.sqrt(slabs)
    inner = np.eye(k) + scales[:, :, None] * precision * scales[:, None, :]
    pulls = scales * natural
    fit = np.sum(pulls * np.linalg.solve(inner, pulls[:, :, None])[:, :, 0], axis=1)
    prior = np.log(np.where(models, rates, np.maximum(1 - rates, 1e-300))).sum(axis=1)
    return softmax(prior + (fit - np.linalg.slogdet(inner)[1]) / 2) @ models


@dataclass(frozen=True)
class CollinearityAudit(Audit):
    posterior: SpikeSlabPosterior

    def _candidates(self) -> Array:
        """The likeliest columns, and for the first few those that could best take their place."""
        included, sites = self.posterior.inclusion, self.posterior.space.prior.variance
        if len(included) <= _LIKELIEST:
            return np.arange(len(included))
        ranked = np.argsort(-included, kind="stable")[:_LIKELIEST]
        leaders = Combinations.selecting(ranked[:_LEADERS], len(included)).dense().T
        overlap = np.abs(self.posterior.core.times(leaders)) / sites[:, None]
        return np.union1d(ranked, np.argpartition(-overlap, _PARTNERS, axis=0)[: _PARTNERS + 1])

    def _likelihood(self, columns: Array, covariance: Array) -> tuple[Array, Array]:
        """Λ and η: what the data say of these coefficients, with all others integrated out."""
        sites, sds = self.posterior.space.prior, np.sqrt(np.diag(covariance))
        precision = np.linalg.inv(covariance / np.outer(sds, sds)) / np.outer(sds, sds)
        natural = precision @ self.posterior.mean[columns] - (sites.mean / sites.variance)[columns]
        return precision - np.diag(1 / sites.variance[columns]), natural

    def __call__(self, problem: Problem) -> Findings:
        assert problem.slab is not None
        columns = self._candidates()
        covariance = self.posterior.core.covariance(
            Combinations.selecting(columns, problem.design.shape[1])
        )
        included, rates, slabs = (x[columns] for x in (self.posterior.inclusion, *problem.slab))
        information = self._likelihood(columns, covariance)[0] + np.diag(1 / slabs)
        all_in = np.linalg.inv(information)
        variances = np.abs(np.diag(all_in))
        collinear = variances * np.diag(information) > 1 / (1 - _COLLINEAR)
        closeness = np.abs(all_in) / np.sqrt(np.outer(variances, variances))
        waiting, worst, note = collinear & (rates < 1), _WRONG, None
        for _ in range(_MOST_BLOCKS):
            if not waiting.any():
                break
            first = np.argmax(waiting * (1 + included))
            block = np.argsort(-closeness[first] - collinear, kind="stable")[:_BLOCK]
            waiting[block] = False
            likelihood = self._likelihood(columns[block], covariance[np.ix_(block, block)])
            exact = _by_enumeration(*likelihood, rates[block], slabs[block])
            errors = np.abs(exact - included[block]) * collinear[block]
            if errors.max() > worst:
                worst, j = errors.max(), block[errors.argmax()]
                others = block[np.argsort(-closeness[j, block])[1:]]
                others = others[: max(np.count_nonzero(closeness[j, others] > _WRONG * 2), 1)]
                name, *names = problem.labels.names_of(columns[np.append(j, others)])
                note = Note(
                    "collinear-inclusion",
                    f"Inclusion probabilities are unreliable, because {name} is nearly collinear "
                    f"with {listing(names)}. EP gives it {included[j]:.2f}, but weighing such "
                    f"columns together gives about {exact[errors.argmax()]:.2f}. Drop the columns "
                    "that repeat others, or use prior=Normal() with method='ep'.",
                    ApproximationWarning,
                )
        return Findings(notes=(note,) if note else ())
