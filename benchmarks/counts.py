"""That the cost of effects follows the distinct rows and the levels, and not the trials."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from probitvb import probit_vb

from .harness import duration, seconds, table

ROWS = 50_000


def with_factor(levels):
    rng = np.random.default_rng(0)
    g, (x, z, noise) = rng.integers(levels, size=ROWS), rng.standard_normal((3, ROWS))
    linear = rng.normal(0, 0.5, levels)[g] + 0.5 * x - 0.3 * z
    return pd.DataFrame({"y": linear + noise > 0, "g": g, "x": x, "z": z})


def doses(trials):
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 20)
    events = rng.binomial(trials, ndtr(0.2 + 0.6 * x))
    return pd.DataFrame({"events": events, "others": trials - events, "x": x})


def row(job, time, peer, peer_time):
    return [job, duration(time), peer, duration(peer_time), f"{time / peer_time:.1f}×"]


def effects_against_fit(formula, levels):
    data, fits = with_factor(levels), []
    fit, effects = seconds(
        lambda: fits.append(probit_vb(formula, data)),
        lambda: fits.pop().get_margeff().summary_frame(),
        repeats=3,
    )
    return row(f"effects of `{formula}`, {levels} levels, {ROWS:,} rows", effects, "the fit", fit)


def whole_job(trials):
    data = doses(trials)

    def job():
        res = probit_vb("cbind(events, others) ~ x", data, "ep")
        return str(res.summary()), str(res.get_margeff().summary())

    return job


def run():
    formulas = "y ~ C(g)", "y ~ C(g) + x + z"
    rows = [effects_against_fit(formula, levels) for formula in formulas for levels in (25, 100)]
    many, few = seconds(whole_job(10**8), whole_job(100), repeats=11)
    job = "20 rows of 10⁸ trials: EP, summary and effects"
    return table(
        ["job", "time", "against", "its time", "ratio"],
        [*rows, row(job, many, "20 rows of 100", few)],
    )
