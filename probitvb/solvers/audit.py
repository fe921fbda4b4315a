"""How far an approximation is from the exact posterior, estimated from the fit itself.

The response of a variational fit's means to a small tilt of the posterior estimates the exact
covariance (Giordano, Broderick and Jordan 2015). For PFM and MF it is the core at the Newton
weights. EP matches two moments of each term, and what it leaves out starts with the third.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..design.combinations import Combinations
from ..errors import ApproximationWarning
from ..notes import Note
from ..posterior.core import Covariance
from ..posterior.gaussian import GaussianPosterior
from ..posterior.problem import Problem
from .base import Findings
from .sweeps import Sweep

TRUSTED = 0.8  # below this ratio of sds, a fit warns
SKEWED = 0.3  # a skewness that moves a 95% bound by 0.14 sd; from here on, EP's summary says so


def audited_columns(orders: Array) -> Array:
    """All columns of a small model; of a wide one the lowest orders and an even spread."""
    p = len(orders)
    if p <= 1000:
        return np.arange(p)
    lowest = np.argsort(orders.astype(np.int8), kind="stable")[:160]
    return np.union1d(lowest, np.linspace(0, p - 1, 96).astype(int))


def _audited(problem: Problem) -> tuple[Array, Combinations]:
    columns = audited_columns(problem.labels.orders)
    return columns, Combinations.selecting(columns, problem.design.shape[1])


@dataclass(frozen=True)
class VariationalAudit:
    name: str
    posterior: GaussianPosterior
    linear_response: Covariance
    collapses: bool = False  # whether its means fail where each row sets its own linear predictor

    def __call__(self, problem: Problem) -> Findings:
        columns, chosen = _audited(problem)
        ratios = np.sqrt(self.posterior.variance(chosen) / self.linear_response.variance(chosen))
        ratio = float(min(ratios.min(), 1.0))
        term = problem.labels.names_of(columns[[ratios.argmin()]])[0]
        found, space = {"sd_ratio": ratio, "sd_ratio_term": term}, self.posterior.space
        if ratio < TRUSTED:
            message = (
                f"{self.name} understates the uncertainty of this model: its standard deviations "
                f"are as little as {ratio:.2f} of the exact ones (estimated for {term}), so its "
                "intervals are too narrow."
            )
        elif self.collapses and space.wide and np.mean(space.unit.leverage) > 0.5:
            message = (
                "With this many coefficients for so few rows, MF shrinks the means toward zero and "
                "the predictions toward one half, although its standard deviations pass the audit."
            )
        else:
            return Findings(found)
        return Findings(found, (Note(f'{message} Use method="ep".', ApproximationWarning),))


@dataclass(frozen=True)
class SkewnessAudit:
    sweep: Sweep

    def __call__(self, problem: Problem) -> Findings:
        (columns, chosen), core = _audited(problem), self.sweep.core
        found = abs(core.cubes(chosen, self.sweep.skew())) / core.variance(chosen) ** 1.5
        worst, term = float(found.max()), problem.labels.names_of(columns[[found.argmax()]])[0]
        message = (
            f"The posterior of {term} is skewed, as it is under separation or with very few events "
            "in a group. EP's intervals are symmetric and too short on one side. Use "
            'method="exact".'
        )
        notes = (Note(message),) if worst >= SKEWED else ()
        return Findings({"skewness": worst, "skewness_term": term}, notes)
