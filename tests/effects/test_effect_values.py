"""Marginal effects and their bounds, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr
from two_coefficients import CASES, solved

# Room for the noise of draws, in sds. Bounds at twice the alpha would be off by 0.3 or more.
SLACK = 0.1


def effect_of_x(truth, rows):
    """At each grid point: the slope, or for two values the change per unit, averaged over rows."""
    shares = rows[["x", "w"]].value_counts(normalize=True)
    rows, x = shares.index.to_frame(), truth.data.x
    if x.nunique() > 2:
        return shares.to_numpy() @ stats.norm.pdf(truth.linear(rows)) * truth.slope
    low, high = (ndtr(truth.linear(rows.assign(x=end))) for end in (x.min(), x.max()))
    return shares.to_numpy() @ (high - low) / np.ptp(x)


@pytest.mark.parametrize("name", CASES)
def test_average_effects(name):
    res, truth, _ = case = solved(name)
    effects, values = res.get_margeff(), effect_of_x(truth, truth.data)
    for given, alpha in ([], 0.05), ([0.3], 0.3):
        table = effects.summary_frame(*given)[["dy/dx", "se", "ci_lower", "ci_upper"]]
        case.check(table.loc["x"], values, alpha, SLACK)
        apart = np.column_stack([effects.margeff, effects.margeff_se, effects.conf_int(*given)])
        case.check(apart[table.index.get_loc("x")], values, alpha, SLACK)


@pytest.mark.parametrize("name", ["ep", "exact"])
@pytest.mark.parametrize(
    "at, held",
    [("mean", {}), ("median", {}), ("mean", {"w": 1.5}), ("overall", {"x": 20, "w": 0.5})],
)
def test_effects_at_chosen_values(name, at, held):
    res, truth, _ = case = solved(name)
    rows = truth.data if at == "overall" else pd.DataFrame([truth.data.agg(at)])
    found = res.get_margeff(at, held or None).summary_frame(0.1).loc["x"]
    case.check(found, effect_of_x(truth, rows.assign(**held)), 0.1, SLACK)
