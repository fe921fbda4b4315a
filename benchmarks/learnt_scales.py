"""`Normal("auto")` on wide data: the coverage of its intervals, and `loo()` against real refits."""

import numpy as np
from scipy.special import ndtr

from probitvb import Normal, ProbitVB

from .harness import table

ROWS, PREDICTORS, NEW_ROWS, DATA_SETS = 100, 500, 50, 20
SCALES = 0.03, 0.15, 0.4  # the sd of a true standardized coefficient


def simulated(scale, seed, rows=ROWS + NEW_ROWS):
    """Outcomes, a matrix with an intercept and predictors of sd 0.5, and the true probabilities."""
    rng = np.random.default_rng([23, seed])
    x = 0.5 * rng.standard_normal((rows, PREDICTORS))
    chances = ndtr(x @ rng.normal(0, scale, PREDICTORS))
    return rng.random(rows) < chances, np.column_stack([np.ones(rows), x]), chances


def fit(y, x, method="ep"):
    return ProbitVB(y, x, prior=Normal("auto")).fit(method)


def coverage(scale, seed, method):
    """The share of new rows whose true probability is in its 95% interval; and the learnt scale."""
    y, x, chances = simulated(scale, seed)
    res = fit(y[:ROWS], x[:ROWS], method)
    lower, upper = res.get_prediction(x[ROWS:]).summary_frame().to_numpy()[:, 2:4].T
    return np.mean((lower <= chances[ROWS:]) & (chances[ROWS:] <= upper)), res.prior.scale[
        "order 1"
    ]


def scores_on_noise(seed, rows=60):
    """`loo()`'s elpd with its standard error, and the elpd from fitting without each row."""
    y, x, _ = simulated(0.0, seed, rows)
    scores, refitted = fit(y, x).loo(), 0.0
    for row in range(rows):
        chance = np.asarray(fit(np.delete(y, row), np.delete(x, row, 0)).predict(x[[row]]))[0]
        refitted += np.log(chance if y[row] else 1 - chance)
    return scores.elpd, scores.se, refitted


def run():
    rows = []
    for scale in SCALES:
        cells = []
        for method in "ep", "pfm":
            held, learnt = np.transpose([coverage(scale, k, method) for k in range(DATA_SETS)])
            cells.append(f"{held.mean():.1%} (least {held.min():.0%})")
        rows.append([scale, f"{learnt.min():.2f} to {learnt.max():.2f}", *cells])
    header = ["true scale", "its posterior median", "held by EP's intervals", "by PFM's"]
    noise = "; ".join("{:.1f} ± {:.1f} for {:.1f}".format(*scores_on_noise(k)) for k in range(3))
    return (
        f"{table(header, rows)}\n\nEach line is {DATA_SETS} data sets of {ROWS} rows and "
        f"{PREDICTORS} predictors, with the true probabilities of {NEW_ROWS} new rows each. On "
        f"three sets of pure noise, `loo()` against 60 real refits gives {noise}."
    )
