"""EP's correction for skew against the sampler, on the kinds of data that strain it most."""

import warnings

import numpy as np
import pandas as pd

from probitvb import ApproximationWarning, Exact, probit_vb

from .harness import table
from .random_models import errors

MODELS, DRAWS, NEW_ROWS = 12, 30_000, 20


def numbers(rng, n, p):
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")


def sparse_levels(rng):
    levels = rng.integers(20, 120)
    data = numbers(rng, 3 * levels, 1).assign(g=[f"g{k % levels}" for k in range(3 * levels)])
    return data.assign(y=data.x0 + rng.normal(size=len(data)) > rng.uniform(0, 1.5))


def few_events(rng):
    data = numbers(rng, rng.integers(30, 300), rng.integers(1, 5))
    latent = data.x0 + rng.normal(size=len(data))
    return data.assign(y=latent.rank(ascending=False) <= rng.integers(1, 3))


def separated(rng):
    data = numbers(rng, rng.integers(80, 200), rng.integers(24, 48))
    return data.assign(y=data @ rng.normal(size=data.shape[1]) > 0)


KINDS = {
    "20 to 120 levels of three rows": sparse_levels,
    "one or two events": few_events,
    "separated by two to four dozen predictors": separated,
}


def compare(data):
    """The worst errors of the coefficients and of some probabilities, and whether EP warned."""

    def tables(method):
        res = probit_vb("y ~ .", data, method)
        both = res.summary_frame(), res.get_prediction(data[:NEW_ROWS]).summary_frame()
        return [part.to_numpy()[:, :4] for part in both]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = tables("ep")
    warned = any(w.category is ApproximationWarning and "EP" in str(w.message) for w in caught)
    first, second = (tables(Exact(DRAWS, seed)) for seed in (1, 2))
    exact = [(one + other) / 2 for one, other in zip(first, second, strict=True)]
    return (
        errors(ours[0], exact[0]).max(),
        errors(first[0], exact[0]).max(),  # half the runs' difference is as noisy as their mean
        np.abs(ours[1] - exact[1])[:, [0, 2, 3]].max(),
        errors(ours[1], exact[1]).max(),
        warned,
    )


def run():
    rows = []
    for kind, (name, make) in enumerate(KINDS.items()):
        results = np.array(
            [compare(make(np.random.default_rng([28, kind, k]))) for k in range(MODELS)]
        )
        silent = results[results[:, -1] == 0, :-1]
        cells = [f"{np.median(part):.2f}; {part.max():.2f}" for part in silent.T]
        rows.append([name, f"{MODELS - len(silent)} of {MODELS}", *cells])
    header = ["data", "EP warns", "coefficients, in sds", "the sampler's noise in that"]
    return table([*header, "probabilities", "the same, in their sds"], rows)
