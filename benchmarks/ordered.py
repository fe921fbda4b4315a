"""An ordered outcome beside statsmodels' OrderedModel, from frame to printed summary."""

import numpy as np
import pandas as pd
from statsmodels.miscmodels.ordinal_model import OrderedModel

from probitvb import probit_vb

from .data import dataset
from .harness import duration, seconds, table

FORMULA = "poverty ~ religion + degree + country + age + gender"
LEVELS = ["Too Little", "About Right", "Too Much"]


def run():
    data = dataset("carData/WVS")
    data["poverty"] = pd.Categorical(data.poverty, LEVELS, ordered=True)
    # Ages within the year keep the ten copies of a row distinct.
    large = pd.concat([data] * 10, ignore_index=True)
    large["age"] += np.random.default_rng(0).random(len(large))

    def peer():
        model = OrderedModel.from_formula(FORMULA, data, distr="probit")
        return str(model.fit(method="bfgs", disp=0).summary())

    ours, theirs, tenfold = seconds(
        lambda: str(probit_vb(FORMULA, data, ordered=True).summary()),
        peer,
        lambda: str(probit_vb(FORMULA, large, ordered=True).summary()),
        repeats=9,
    )
    rows = [
        (f"`carData/WVS`, {len(data):,} rows", ours, "`OrderedModel`, by BFGS", theirs),
        ("ten times the rows", tenfold, "the line above", ours),
    ]
    cells = [
        [job, duration(a), against, duration(b), f"{a / b:.2f}×"] for job, a, against, b in rows
    ]
    return table(["job", "time", "against", "its time", "ratio"], cells)
