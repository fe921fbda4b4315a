"""Seeded random models with group terms or an ordered outcome, and the tables of their fits.

A model has intercepts, slopes, nested or crossed factors of 3 to 300 levels, with group sds from
0.05 to 3. Its outcome is binary, counts of up to 10⁷ trials, or ordered; one in five has rare
events, and one in six frequency weights.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from probitvb import ProbitVBWarning, probit_vb

TERMS = {
    "(1 | g)": 0.36,
    "(1 + x | g)": 0.18,
    "(1 + x || g)": 0.08,
    "(1 | g) + (1 | h)": 0.16,
    "(1 | g/h)": 0.12,
    "": 0.10,  # an ordered outcome alone
}


class RandomModel(NamedTuple):
    population: str  # the formula without its group terms
    terms: str
    data: pd.DataFrame
    options: dict

    @property
    def formula(self):
        return f"{self.population} + {self.terms}" if self.terms else self.population

    def fit(self, method="ep", formula=None):
        """The results, and the warnings of the fit."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ProbitVBWarning)
            res = probit_vb(formula or self.formula, self.data, method, context={}, **self.options)
        return res, [item.message for item in caught]


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def predictors_and_groups(rng, terms, with_factor, most_rows):
    """A frame of x, t, f, g and h, and the linear predictor of its rows without an intercept."""
    levels = min(round(log_uniform(rng, 3, 300)), most_rows // 2)
    n = int(np.clip(levels * log_uniform(rng, 3, 40), 24, most_rows))
    shares = rng.dirichlet(np.full(levels, rng.choice([1.0, 50.0])))  # unequal or nearly equal
    g = np.append(np.arange(levels), rng.choice(levels, n - levels, p=shares))
    others = rng.integers(2, 5) if "/" in terms else round(log_uniform(rng, 3, min(40, n / 4)))
    h, x, f = rng.integers(others, size=n), rng.standard_normal(n), rng.integers(3, size=n)
    t = g % 2 if rng.random() < 0.4 else rng.integers(2, size=n)  # by group, or by row
    sds, slopes = log_uniform(rng, 0.05, 3, 2), rng.normal(0, 0.5, 3)
    first, second = rng.standard_normal((2, levels))
    linear = slopes[0] * x + slopes[1] * t + slopes[2] * (f == 1) * with_factor
    if terms:
        linear += sds[0] * first[g]
    if "x |" in terms:
        correlation = rng.uniform(-0.8, 0.8)
        linear += sds[1] * (correlation * first + np.sqrt(1 - correlation**2) * second)[g] * x
    if "h)" in terms:
        linear += sds[1] * rng.standard_normal((levels, others))[g * ("/" in terms), h]
    return pd.DataFrame({"x": x, "t": t, "f": np.array(list("abc"))[f], "g": g, "h": h}), linear


def random_model(seed, most_rows=1800):
    """The model of this seed. Its data have every outcome, so that it can be fitted."""
    rng = np.random.default_rng([21, seed])
    terms = rng.choice(list(TERMS), p=list(TERMS.values()))
    kind = rng.choice(["binary", "counts", "ordered"], p=[0.55, 0.25, 0.2]) if terms else "ordered"
    rare, weighted, with_factor = rng.random(3) < [0.2, 1 / 6, 0.3]
    right, options = "x + t" + " + f" * bool(with_factor), {}
    while True:
        data, linear = predictors_and_groups(rng, terms, with_factor, most_rows)
        n, spread = len(data), np.sqrt(1 + linear.var())
        linear += spread * (rng.uniform(-2.6, -1.6) if rare else rng.normal(0, 0.5)) - linear.mean()
        if kind == "counts":
            trials = np.ceil(log_uniform(rng, 2, 1e7 if rng.random() < 0.3 else 50) * rng.random(n))
            data["y"] = rng.binomial(trials.astype(int), ndtr(linear))
            data["no"] = trials.astype(int) - data.y
            complete = data.y.any() and data.no.any()
        else:
            cuts = np.zeros(1)
            if kind == "ordered":
                cuts = spread * np.sort(rng.uniform(-1.3, 1.3, rng.integers(2, 7)))
            data["y"] = np.digitize(linear + rng.standard_normal(n), cuts)
            data["y"] = np.unique(data.y, return_inverse=True)[1]
            complete = data.y.max() >= (2 if kind == "ordered" else 1)
        if complete:
            break
    if kind == "ordered":
        options["ordered"] = True
    if weighted:
        data["w"], options["freq_weights"] = rng.integers(1, 5, n), "w"
    left = "cbind(y, no)" if kind == "counts" else "y"
    return RandomModel(f"{left} ~ {right}", str(terms), data, options)


def tables(model, res, everything=True):
    """The estimates, sds and 95% bounds of the summary's tables, or of `everything` printed."""
    parts = {"coefficients": res.summary_frame()}
    if model.options.get("ordered"):
        parts["cutpoints"] = res.cutpoints
    if model.terms:
        parts["group sds and correlations"] = res.group_params
    if model.terms and everything:
        parts["group effects"] = pd.concat(res.random_effects.values())
        rows = model.data.drop_duplicates("g")[:40]
        parts["linear predictors"] = res.get_prediction(rows, which="linear").summary_frame()
    if everything:
        both = res.avg_predictions(), res.avg_comparisons("t")
        parts["averages"] = pd.concat([part.summary_frame() for part in both])
    return {name: table.to_numpy()[:, :4] for name, table in parts.items()}


def errors(table, reference):
    """For each row, how far its estimate or a bound is from the reference's, in that one's sds."""
    return np.abs(table - reference)[:, [0, 2, 3]].max(axis=1) / reference[:, 1]
