"""The posterior of each category's probability in each row: its mean, sd and quantiles.

P(y > k) is Φ of one linear functional, η − cₖ, so its posterior follows from that functional's
marginal. The same holds for the lowest and the highest category. One between them is a difference
of two such terms, which a normal copula joins. A binary outcome has one cutpoint.
"""

from __future__ import annotations

from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from ..design.outcomes import Outcome, log_categories
from ..design.spec import Rows
from ..errors import NotAvailableError
from ..inference.distributions import Distributions
from ..inference.likelihoods import Likelihood
from ..utils.memory import CACHED_BLOCK, spans
from ..utils.types import Array
from .fit import Fit
from .targets import cut_offsets

_PROBED_ROWS = 32  # spread over the data; another link shows in any one of them
_LATTICE = 1597, 987  # Fibonacci numbers: that many points, spread evenly over the unit square
_KNOTS = np.linspace(-3.3, 3.3, 7)  # the normal scores at which a marginal's quantiles are found


def require_probit(likelihood: Likelihood) -> None:
    """Refuse a likelihood whose probabilities are not those that the results would report.

    The solvers fit any log-concave likelihood. But predictions, effects and checks are computed
    from P(y > k) = Φ(η − cₖ), and would be wrong without a sign for any other.
    """
    rows = likelihood.take(slice(None, None, 1 + len(likelihood) // _PROBED_ROWS))
    linear = np.tile(np.linspace(-2.0, 2.0, 5), (len(rows), 1))
    logs = Outcome.log_probabilities(linear[..., None] - likelihood.cuts)
    if not np.allclose(rows.log_mass(linear), logs[np.arange(len(rows)), :, rows.categories]):
        raise NotAvailableError(
            f"The likelihood {type(likelihood).__name__} is not a probit's. Predictions, effects "
            "and checks all take P(y > k) to be Φ(η − cₖ), so they would be wrong for it."
        )


def log_outcomes(fit: Fit, rows: Rows) -> Array:
    """Return the log predictive probability of each category in each complete row."""

    def compute() -> Array:
        signs = [
            fit.posterior.evaluate(fit.linear(rows, cut), lambda m: m.log_signs(), rows.offset, 1.0)
            for cut in range(fit.unknowns.cutpoints)
        ]
        return log_categories(*np.stack(signs, axis=-1).swapaxes(0, 1))

    return fit.remembered("outcomes", compute) if rows is fit.training.rows else compute()


def scores_at_mean(fit: Fit) -> Array:
    """Return each cell's η − cₖ at the posterior mean, as (n, cutpoints)."""
    rows, mean = fit.training.rows, fit.posterior.mean
    return (fit.linear(rows).matvec(mean) + rows.offset)[:, None] - cut_offsets(fit, mean)


def observed_entries(y: Array, values: Array) -> Array:
    """Pick from (n, categories) values each cell's entry for the outcome that it had."""
    return values[np.arange(len(values)), y.astype(np.intp)]


def _through_phi(marginals: Distributions, q: Array, sign: int = 1) -> Array:
    """Return the sd of Φ(sign × X), and its quantiles at q."""
    bounds = ndtr(sign * marginals.ppf(q if sign > 0 else 1 - q))
    return np.column_stack([marginals.probit_sd(), bounds])


def category_spreads(fit: Fit, rows: Rows, q: Array) -> Array:
    """Return each reported category's posterior sd and two quantiles, as (n, 3, categories).

    The lowest and the highest are each Φ of one functional. One between is Φ(a) − Φ(b), for the
    linear predictor less its two cutpoints.
    """
    if fit.unknowns.cutpoints == 1:
        summary = partial(_through_phi, q=q)
        return fit.posterior.evaluate(fit.linear(rows), summary, rows.offset)[..., None]
    last, width = fit.unknowns.cutpoints - 1, 1 + len(_KNOTS)

    def question(marginals: Distributions, cut: int) -> Array:
        end = [_through_phi(marginals, q, 1 if cut else -1)] if cut in (0, last) else []
        return np.hstack([marginals.sd, marginals.ppf(ndtr(_KNOTS)[None]), *end])

    at_cutpoints = [
        fit.posterior.evaluate(fit.linear(rows, cut), partial(question, cut=cut), rows.offset)
        for cut in range(last + 1)
    ]
    distances = np.diff(fit.posterior.hyper_draws[:last], axis=0, prepend=0.0)
    middle = [
        _between(a[:, :width], b[:, :width], distance, q[0])
        for (a, b), distance in zip(pairwise(at_cutpoints), distances, strict=True)
    ]
    return np.stack([at_cutpoints[0][:, width:], *middle, at_cutpoints[-1][:, width:]], axis=-1)


@cache
def _lattice() -> tuple[Array, Array, Array]:
    """Return evenly spread pairs of normal scores, and the spline matrix for the first of each."""
    from scipy.interpolate import CubicSpline  # slow to import

    size, step = _LATTICE
    first, second = (ndtri((np.arange(size) * k % size + 0.5) / size) for k in (1, step))
    return first, second, CubicSpline(_KNOTS, np.eye(len(_KNOTS)))(first).T


def _between(a: Array, b: Array, distance: Array, q: Array) -> Array:
    """Return the sd and quantiles of Φ(a) − Φ(b), from those of a and b and draws of a − b.

    The better known of the two, and their distance, keep their own marginals. A normal copula joins
    them, with the correlation that the three variances imply.
    """
    first, second, spline = _lattice()
    grid = np.linspace(-4, 4, 81)
    distance_quantiles, distance_sd = np.quantile(distance, ndtr(grid)), max(distance.std(), 1e-150)
    result = np.empty((len(a), 1 + len(q)))
    for span in spans(len(a), CACHED_BLOCK // len(first)):
        # Φ(a) − Φ(b) = Φ(−b) − Φ(−a), so the better known one can always come first.
        from_a = a[span, :1] <= b[span, :1]
        known = np.where(from_a, a[span, 1:], -b[span, :0:-1]) @ spline
        sd, other = np.minimum(a[span, :1], b[span, :1]), np.maximum(a[span, :1], b[span, :1])
        rho = np.clip((sd**2 + distance_sd**2 - other**2) / (2 * sd * distance_sd), -1, 1)
        width = np.interp(rho * first + np.sqrt(1 - rho**2) * second, grid, distance_quantiles)
        upper = np.minimum(known, width - known)  # the mirror image that lies in the lower tail
        values = ndtr(upper) - ndtr(upper - width)
        result[span] = np.column_stack([values.std(axis=1), np.quantile(values, q, axis=1).T])
    return result
