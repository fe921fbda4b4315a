"""Fits that were saved without their rows, beside the originals."""

import tempfile
from pathlib import Path

import numpy as np

from probitvb import Normal, SpikeSlab, load, probit_vb

from .data import dataset
from .harness import table

MROZ = "lfp ~ k5 + k618 + age + wc + hc + lwg + inc"
BIRTHS = "low ~ age + lwt + C(race) + smoke + ht + ui"
MODELS = [
    ("PFM", "MASS/birthwt", BIRTHS, {}),
    ("EP", "MASS/birthwt", BIRTHS, {"method": "ep"}),
    ("EP, nearly separated", "datasets/mtcars", "am ~ wt + hp", {"method": "ep"}),
    ("exact", "MASS/birthwt", BIRTHS, {"method": "exact"}),
    ("learnt scales", "carData/Mroz", MROZ, {"method": "ep", "prior": Normal("auto")}),
    ("`SpikeSlab`", "carData/Mroz", MROZ, {"prior": SpikeSlab()}),
    ("ordered", "ordinal/wine", "rating ~ temp + contact", {"ordered": True}),
    ("groups of 4 rows", "geepack/ohio", "resp ~ age * smoke + (1 | id)", {}),
    ("1,595 groups", "mlmRev/guImmun", "immun ~ kid2p + rural + (1 | mom)", {}),
    ("group slopes", "mlmRev/Contraception", "use ~ age + urban + (1 + urban | district)", {}),
    ("60 clusters", "mlmRev/Contraception", "use ~ age + urban + livch", {"cluster": "district"}),
    (
        "15 clusters",
        "lme4/cbpp",
        "cbind(incidence, size - incidence) ~ period",
        {"cluster": "herd"},
    ),
    ("sampling weights", "MASS/birthwt", BIRTHS, {"sampling_weights": "bwt"}),
]


def compared(name, formula, options, path):
    data = dataset(name)
    res, rows = probit_vb(formula, data, **options), data[:: 1 + len(data) // 200]
    res.save(path, data=False)
    again = load(path)
    ours, theirs = (r.get_prediction(rows, "linear").summary_frame() for r in (again, res))
    errors = (ours - theirs)[["ci_lower", "ci_upper"]].div(theirs.se, axis=0).abs().to_numpy()
    return [
        "yes" if str(again.summary()) == str(res.summary()) else "no",
        f"{np.abs(again.predict(rows) - res.predict(rows)).to_numpy().max():.4f}",
        f"{np.median(errors):.3f}",
        f"{errors.max():.3f}",
        f"{path.stat().st_size / 1e6:.2f} MB",
    ]


def run():
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [kind, f"`{name}`", *compared(name, formula, options, Path(folder) / "fit.pvb")]
            for kind, name, formula, options in MODELS
        ]
    errors = ["worst error of a probability", "median error of a bound", "worst"]
    return table(["fit", "data", "same summary", *errors, "file"], rows)
