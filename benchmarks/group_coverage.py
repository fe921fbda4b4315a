"""How often 95% intervals hold coefficients and group sds that were drawn from their priors."""

import numpy as np
import pandas as pd

from probitvb import Normal, probit_vb

from .harness import shares, table

SHAPES = [(2, 150), (5, 60), (50, 12)]  # rows in each group, and groups
REPLICATES = 600


def simulate(size, levels, rng):
    """Data with both outcomes. Choosing data sets by their data leaves exact coverage at 95%."""
    group = np.repeat(np.arange(levels), size)
    while True:
        data = pd.DataFrame({"within": rng.normal(0, 0.5, len(group)), "g": group})
        data["between"] = rng.normal(0, 0.5, levels)[group]
        beta, sd = rng.standard_normal(3), rng.exponential()
        linear = beta[0] + data[["within", "between"]] @ beta[1:] + rng.normal(0, sd, levels)[group]
        data["y"] = linear + rng.standard_normal(len(group)) > 0
        if data.y.nunique() == 2:
            return data, np.append(beta, sd)


def run():
    rng, rows = np.random.default_rng(0), []
    for size, levels in SHAPES:
        covered = np.empty((REPLICATES, 2))
        for replicate in range(REPLICATES):
            data, truth = simulate(size, levels, rng)
            formula = "y ~ within + between + (1 | g)"
            res = probit_vb(formula, data, prior=Normal(1), standardize=False)
            bounds = pd.concat([res.summary_frame(), res.group_params])
            inside = ((bounds.ci_lower <= truth) & (truth <= bounds.ci_upper)).to_numpy()
            covered[replicate] = inside[:3].mean(), inside[3]
        rows.append([size, levels, *shares(covered)])
    return table(["rows in a group", "groups", "coefficients", "group sd"], rows)
