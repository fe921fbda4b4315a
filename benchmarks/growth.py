"""How time and memory grow at ten times the rows or the columns."""

from probitvb import probit_vb

from .data import simulated
from .harness import duration, peak_memory, seconds, table


def make_fit(n, d):
    data = simulated(n, d)

    def job():
        res = probit_vb("y ~ .", data)
        return res.params, res.bse

    return job


def make_prediction(rows, d):
    res, new = probit_vb("y ~ .", simulated(5000, d), "pfm"), simulated(rows, d, seed=1)
    return lambda: res.predict(new)


STEPS = [
    ("fit, tall: rows", make_fit, (100_000, 50), (1_000_000, 50), 10),
    ("fit, tall: columns", make_fit, (100_000, 20), (100_000, 200), 100),
    ("fit, wide: rows", make_fit, (200, 20_000), (2000, 20_000), 100),
    ("fit, wide: columns", make_fit, (500, 5000), (500, 50_000), 10),
    ("predict: rows", make_prediction, (100_000, 20), (1_000_000, 20), 10),
]


def run():
    rows = []
    for name, make, small, large, allowed in STEPS:
        before, after = seconds(make(*small), make(*large), repeats=3)
        least, most = (peak_memory(make, *shape)[1] for shape in (small, large))
        rows.append(
            [
                name,
                "{:,} × {:,} → {:,} × {:,}".format(*small, *large),
                f"{duration(before)} → {duration(after)}",
                f"{after / before:.1f}×",
                f"{allowed}×",
                f"{least / 1e6:.0f} → {most / 1e6:.0f} MB",
                f"{most / (8 * large[0] * large[1]):.1f}× the data",
            ]
        )
    header = ["ten times the", "shape", "time", "growth", "np·min(n,p)", "memory added", "which is"]
    return table(header, rows)
