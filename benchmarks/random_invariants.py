"""What must hold of every fit with group terms or an ordered outcome, on many random models."""

import json
import os
from collections import Counter
from pathlib import Path

import numpy as np

from probitvb import EP

from .harness import table
from .random_models import errors, random_model, tables

SEEDS = range(100_000, 101_800)  # none of them was used in developing the method
MOST_ROWS = 600  # so that they take about half an hour
REFITTED = SEEDS[::4]  # a second fit more than doubles the time
# A model's groups can absorb noise, and so sharpen a coefficient, but not by this much.
LEAST_SD_RATIO = 0.5
MOST_CHANGE = 0.25  # in sds, between a fit and that of the shuffled rows at a tighter tolerance
SAMPLING_ERRORS = 4  # how many Monte Carlo errors of that change are allowed besides


def sampling_error(res):
    """The Monte Carlo error of a fit's 95% bounds, in sds, if it was sampled."""
    return 2.7 / np.sqrt(res.diagnostics.get("ess", np.inf))


def change_on_refitting(model, res, first):
    """How far shuffled rows and a tighter tolerance move a number, and the noise in that."""
    shuffled = model._replace(data=model.data.sample(frac=1, random_state=0))
    again = shuffled.fit(EP(tol=1e-6))[0]
    second = tables(shuffled, again, everything=False)
    change = max(float(errors(second[name], first[name]).max()) for name in first)
    return change, float(np.hypot(sampling_error(res), sampling_error(again)))


def check(seed, refit=True):
    """The invariants that one model breaks, and some facts about its fit."""
    model = random_model(seed, MOST_ROWS)
    res, warned = model.fit()
    first, ratio = tables(model, res, everything=False), 1.0
    if model.terms:
        ratio = float((res.bse / model.fit(formula=model.population)[0].bse).min())
    change, noise = change_on_refitting(model, res, first) if refit else (0.0, 0.0)
    holds = {
        "finite": all(np.isfinite(rows).all() and rows[:, 1].min() > 0 for rows in first.values()),
        "sd": ratio >= LEAST_SD_RATIO,
        "same": change < MOST_CHANGE + SAMPLING_ERRORS * noise,
    }
    return {
        "seed": seed,
        "broken": [name for name, held in holds.items() if not held],
        "ratio": ratio,
        "refitted": refit,
        "change": change,
        "noise": noise,
        "sampled": "ess" in res.diagnostics,
        "warnings": sorted({getattr(warning, "code", "foreign") for warning in warned}),
    }


def record(seed):
    """`check`, with any exception as one more broken invariant."""
    try:
        return check(seed, refit=seed in REFITTED)
    except Exception as error:
        return {"seed": seed, "broken": ["raises"], "error": repr(error), "warnings": []}


def resumed(name, seeds, work):
    """The records of these seeds. With PROBITVB_RECORDS set to a folder, a run can be resumed."""
    if not (folder := os.environ.get("PROBITVB_RECORDS")):
        return [work(seed) for seed in seeds]
    records = []
    for seed in seeds:
        if not (path := Path(folder) / f"{name}-{seed}.json").exists():
            path.write_text(json.dumps(work(seed)))
        records.append(json.loads(path.read_text()))
    return records


def run():
    records = resumed("invariants", SEEDS, record)
    broken = Counter(name for item in records for name in item["broken"])
    fitted = [item for item in records if "change" in item]
    changes = [item["change"] for item in fitted if item["refitted"] and not item["noise"]]
    warned = Counter(code for item in records for code in item["warnings"])
    rows = [
        ["models", f"{len(records):,}"],
        ["an exception was raised", broken["raises"]],
        ["a number is not finite, or an sd is zero", broken["finite"]],
        [
            f"a coefficient's sd is under {LEAST_SD_RATIO} of that without groups",
            f"{broken['sd']} (the least ratio is {min(item['ratio'] for item in fitted):.2f})",
        ],
        [
            f"shuffled rows and a tighter tolerance move a number by {MOST_CHANGE} sd",
            f"{broken['same']} of {sum(item['refitted'] for item in fitted):,} (of fits that were "
            f"not sampled: {np.median(changes):.3f} sd in the median, {max(changes):.2f} at most)",
        ],
        ["EP handed the fit to the sampler", f"{np.mean([r['sampled'] for r in fitted]):.1%}"],
        [
            "the fit warned",
            f"{np.mean([bool(item['warnings']) for item in records]):.1%}"
            + "".join(f"; {count} `{code}`" for code, count in warned.most_common()),
        ],
    ]
    return table(["", "count"], rows)
