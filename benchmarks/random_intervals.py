"""Every printed interval of EP against the sampler's, on hundreds of random models."""

import numpy as np

from probitvb import Exact

from .harness import table
from .random_invariants import resumed, sampling_error
from .random_models import errors, random_model, tables

SEEDS = range(200_700, 201_000)
TOLERATED = 0.25  # in sds
DRAWS = 6000, 36_000  # the second is for a model in which the first leaves the matter open
SAMPLING_ERRORS = 3  # of the reference's, which are not counted against EP


def compare(seed):
    """For each table of one model, its largest error in sds; and the reference's own error."""
    model = random_model(seed)
    res, warned = model.fit()
    ours = tables(model, res)
    for draws in DRAWS:
        exact = model.fit(Exact(draws, seed=1))[0]
        reference, noise = tables(model, exact), sampling_error(exact)
        worst = {name: float(errors(ours[name], reference[name]).max()) for name in ours}
        if max(worst.values()) < TOLERATED + noise:
            break
    return {
        "seed": seed,
        "errors": worst,
        "noise": float(np.hypot(noise, sampling_error(res))),
        "warned": bool(warned),
        "sampled": "ess" in res.diagnostics,
    }


def run():
    records, rows = resumed("intervals", SEEDS, compare), []
    silent = [item for item in records if not item["warned"]]
    for name in dict.fromkeys(name for item in records for name in item["errors"]):
        pairs = [(item["errors"][name], item["noise"]) for item in silent if name in item["errors"]]
        worst, noise = np.transpose(pairs)
        over = (worst > TOLERATED).sum(), (worst - SAMPLING_ERRORS * noise > TOLERATED).sum()
        rows.append([name, len(worst), f"{np.median(worst):.2f}", f"{worst.max():.2f}", *over])
    header = [
        "table",
        "models",
        "median",
        "largest",
        f"over {TOLERATED}",
        "beyond the chains' noise",
    ]
    sampled = sum(item["sampled"] for item in records)
    return (
        f"{table(header, rows)}\n\nOf {len(records)} models, {len(records) - len(silent)} warned "
        f"and are left out. EP handed {sampled} to the sampler."
    )
