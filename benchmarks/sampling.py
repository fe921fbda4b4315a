"""The cost of "exact", against one bare log_ndtr for each row and draw; and its accuracy."""

import time

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from probitvb import Exact, probit_vb

from .data import dataset, reference
from .harness import duration, table

DRAWS = Exact().draws
_TIMED = 10_000_000  # values of log_ndtr that are timed; the rest is in proportion
_BLOCK = 20_000  # values in one call


def simulated(n, p, levels=None):
    """p − 1 predictors, which are normal or else take a few whole values."""
    rng = np.random.default_rng(0)
    x = rng.integers(levels, size=(n, p - 1)) if levels else rng.standard_normal((n, p - 1))
    linear = x @ rng.normal(0, 0.3, p - 1)
    return pd.DataFrame(x).add_prefix("x").assign(y=linear + rng.standard_normal(n) > 0)


def cases():
    """Each model's name, formula, data and options, and its long chains in tests/reference."""
    mroz = "lfp ~ k5 + k618 + age + wc + hc + lwg + inc"
    yield "Mroz", mroz, dataset("carData/Mroz"), {}, None
    yield "20,000 × 10", "y ~ .", simulated(20_000, 10), {}, None
    yield "20,000 × 5, with 81 distinct rows", "y ~ .", simulated(20_000, 5, levels=3), {}, None
    for source, formula, options in [
        ("geepack/ohio", "resp ~ age * smoke + (1 | id)", {}),
        ("mlmRev/Contraception", "use ~ age + urban + livch + (1 + urban | district)", {}),
        ("lme4/VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", {}),
        ("ordinal/wine", "rating ~ temp + contact + (1 | judge)", {"ordered": True}),
    ]:
        name = source.split("/")[1]
        yield name, formula, dataset(source), options, reference(f"{name.lower()}_nuts")


def worst_error(res, expected, ordered):
    """Of the means and 95% bounds, in sds."""
    found = pd.concat([res.summary_frame(), res.group_params, res.cutpoints if ordered else None])
    columns = ["mean", "ci_lower", "ci_upper"]
    errors = found.loc[expected.index, columns] - expected[columns]
    return errors.div(expected.sd, axis=0).abs().max(axis=None)


def bare_seconds(rows):
    linear, passes = np.random.default_rng(0).standard_normal(_BLOCK), _TIMED // _BLOCK
    start = time.process_time()
    for _ in range(passes):
        log_ndtr(linear)
    return (time.process_time() - start) / (passes * _BLOCK) * rows * DRAWS


def measure(name, formula, data, options, expected):
    start = time.process_time()
    res = probit_vb(formula, data, "exact", **options)
    ours, peer = time.process_time() - start, bare_seconds(len(data))
    error = "" if expected is None else f"{worst_error(res, expected, bool(options)):.2f}"
    size = f"{res.diagnostics['ess'] / DRAWS:.2f}"
    return [name, f"{len(data):,}", duration(ours), f"{ours / peer:.3g}×", size, error]


def run():
    probit_vb("y ~ .", simulated(100, 2), "exact")  # loads the modules
    header = ["model", "rows", "CPU time", "over log_ndtr × rows × draws", "least ESS / draws"]
    header.append("worst mean or bound against NUTS, in sds")
    return table(header, [measure(*case) for case in cases()])
