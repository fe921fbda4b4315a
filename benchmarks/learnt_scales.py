"""`Normal("auto")` on wide data: the coverage of its intervals, and `loo()` against real refits."""

from itertools import count, islice

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, softmax

from probitvb import Exact, Normal, ProbitVB

from .harness import table
from .random_models import errors

ROWS, PREDICTORS, NEW_ROWS, DATA_SETS = 100, 500, 50, 20
SCALES = 0.03, 0.15, 0.4  # the sd of a true standardized coefficient
MODELS, SAMPLED, LEVELS = 100, 20, [0.025, 0.5, 0.975]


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


def random_wide(seed):
    """Outcomes and a matrix: correlated numbers, or counts of words that are mostly rare."""
    rng = np.random.default_rng([27, seed])
    n = int(rng.choice([40, 80, 160]))
    p = int(n * rng.choice([0.5, 2, 8]))
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) * rng.random()
    if seed % 2:
        x = rng.poisson(np.exp(x / 2) * 3 / (3 + np.arange(p))).astype(float)
    active = x[:, : rng.choice([2, p])]
    signal = active @ rng.normal(size=active.shape[1])
    latent = (signal - signal.mean()) / signal.std() * rng.choice([0, 0.5, 1.5, 5])
    x = x[:, x.std(axis=0) > 0]
    return latent + rng.normal(size=n) > rng.choice([0, 0.7]), np.column_stack([np.ones(n), x])


def scale_error(y, x):
    """How far the median and 95% bounds of log τ are from those on a fine grid, in its sds.

    At each point of the grid a fit with that fixed scale gives the evidence.
    """
    model = ProbitVB(y, x, prior=Normal("auto"))
    res = model.fit("ep")
    if "ess" in res.diagnostics:  # it was sampled
        return np.nan
    scales, points = res._fit.finished.problem.scales, res._fit.posterior.mixture.points  # noqa: SLF001
    coarse, fine = np.arange(-7, 5.3, 0.4), np.linspace(-7, 5, 2000)
    priors = (Normal({"order 1": scales.sds(np.array([t]))[1], "default": 5}) for t in coarse)
    evidence = [ProbitVB(y, x, prior=prior).fit("ep").log_evidence for prior in priors]
    weights = softmax(CubicSpline(coarse, evidence)(fine) + scales.log_prior(fine[None]))
    exact = np.interp(LEVELS, weights.cumsum(), fine)
    ours = np.interp(LEVELS, points.weights.cumsum(), points.thetas[0])
    return np.abs(ours - exact).max() / np.sqrt(weights @ fine**2 - (weights @ fine) ** 2)


def average_error(y, x):
    """How far EP's average risk, and a comparison, are from the sampler's, in that one's sds."""
    model, tables = ProbitVB(y, x, prior=Normal("auto")), []
    for res in model.fit("ep"), model.fit(Exact(10_000)):
        averages = res.avg_predictions(size=10_000), res.avg_comparisons("x1", size=10_000)
        tables.append(np.vstack([part.summary_frame().to_numpy()[:, :4] for part in averages]))
    return errors(*tables).max()


def integration():
    """The second table: the errors of integrating over the scale."""
    small = (data for seed in count(MODELS) if len((data := random_wide(seed))[0]) <= 80)
    checks = {
        "log τ, against a fine grid": [scale_error(*random_wide(seed)) for seed in range(MODELS)],
        "averages, against the sampler": [average_error(*data) for data in islice(small, SAMPLED)],
    }
    rows = []
    for name, values in checks.items():
        values = np.array(values)[~np.isnan(values)]
        rows.append([name, len(values), f"{np.median(values):.2f}", f"{values.max():.2f}"])
    return table(["EP's error, in posterior sds", "random models", "median", "largest"], rows)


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
        f"\n\n{integration()}"
    )
