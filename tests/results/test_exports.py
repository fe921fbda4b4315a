"""What ArviZ is handed can be written to a netCDF file, and read again."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, frame

from probitvb import NotAvailableError, load

az = pytest.importorskip("arviz")


def test_awkward_names_and_labels_reach_a_file(tmp_path):
    data = frame(90).set_axis(pd.date_range("2020-03-01", periods=90, tz="Europe/Rome"))
    data["mg/l"], data["mg_l"] = pd.cut(data.z, [0, 3, 6, 9]), np.arange(90) % 5
    res = fit("y ~ x + (1 | `mg/l`) + (1 | mg_l)", data, "ep")
    res.to_arviz(size=400, predictive=True).to_netcdf(path := str(tmp_path / "draws.nc"))
    draws = az.from_netcdf(path)
    assert draws.posterior["mg_l__level"].values.tolist() == ["(0, 3]", "(3, 6]", "(6, 9]"]
    assert draws.posterior["mg_l_level"].values.tolist() == [0, 1, 2, 3, 4]
    effects = res.random_effects["mg/l"]
    means = draws.posterior["effects_mg_l_"].mean(("chain", "draw")).values.ravel()
    assert np.all(np.abs(means - effects["mean"]) < 0.2 * effects["sd"])
    assert draws.observed_data["row"].values[-1] == "2020-05-29 00:00:00+02:00"


def test_a_fit_without_rows_gives_its_posterior_alone(tmp_path):
    res = fit("y ~ x", frame(90), "ep")
    res.save(tmp_path / "fit.pvb", data=False)
    again = load(tmp_path / "fit.pvb")
    sds = again.to_arviz().posterior["beta"].std(("chain", "draw"))
    np.testing.assert_allclose(sds, res.bse, rtol=0.05)
    with pytest.raises(NotAvailableError, match="data=False"):
        again.to_arviz(predictive=True)
