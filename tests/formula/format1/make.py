"""Saves fits whose formulas meant something else to release 5011c1f. Run it under that release."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from probitvb import probit_vb

FOLDER = Path(__file__).parent
DATA = pd.read_csv(FOLDER.parent / "r" / "data.csv")
FORMULAS = {
    "operators": "b ~ I(10 * age %/% 10) + I(100 * k %% 7) + I(k == '2') + I(x > 0 & k != '1')",
    "functions": "b ~ pmax(x, k, tied) + pmin(x, k, z) + exp(x > 0) + round(x, 1) + I(z / max(z))"
    " + I(k.isin(c(1) + c(3)))",
    "logarithm": "b ~ I(np.floor(log(z, 10)))",
    "splines": "b ~ bs(x, knots=c(1, -1, 0)) + bs(age, df=5, Boundary.knots=c(25, 60))",
    "counts": "cbind(k, tied) ~ bs(age, df=5, Boundary.knots=c(25, 60)) + I(x - x.mean())"
    " + cut(z, 2) + I(x.groupby(g).transform(lambda v: center(v)))",
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    numbers = {}
    for name, formula in FORMULAS.items():
        res = probit_vb(formula, DATA, "ep", context={})
        res.save(FOLDER / f"{name}.pvb")
        linear = np.round(res.predict(which="linear"), 9).tolist()
        numbers[name] = {"params": res.params.round(9).to_dict(), "linear": linear}
        if name != "counts":
            numbers[name]["new"] = res.predict(DATA[::-1], "linear").round(9).tolist()
    (FOLDER / "numbers.json").write_text(json.dumps(numbers) + "\n")
