"""The sandwich against its equations, where an offset and a narrow prior both matter."""

import numpy as np
import pytest
from helpers import fit, frame
from scipy import sparse
from scipy.special import ndtr

from probitvb import ApproximationWarning, Normal, probit_vb
from probitvb.design.base import Combinations
from probitvb.results.groups import cutpoint_functionals

DATA = frame(120).assign(
    grade=lambda d: d.y + (d.z < 4), w=lambda d: d.k**2, id=lambda d: d.index // 3
)


def moments(res, ordered):
    """Of the coefficients, and then any cutpoints."""
    inner = res._fit
    parts = [inner.functionals, *([cutpoint_functionals(inner)[0]] if ordered else [])]
    rows = Combinations(sparse.vstack([part.matrix for part in parts], format="csr"))
    return rows.matvec(inner.posterior.mean), inner.posterior.covariance(rows)


@pytest.mark.parametrize("outcome", ["y", "grade"])
def test_the_covariance_is_bread_meat_bread(outcome):
    ordered, formula, scale = outcome == "grade", f"{outcome} ~ x + offset(1 - z / 5)", 0.15
    options = {"prior": Normal(scale), "standardize": False, "freq_weights": "w"}
    mean, bread = moments(fit(formula, DATA, "ep", ordered=ordered, **options), ordered)

    def by_cluster(theta):
        slope, cuts = (theta[0], theta[1:]) if ordered else (theta[1], -theta[:1])
        edges, linear = np.r_[-np.inf, cuts, np.inf], slope * DATA.x + 1 - DATA.z / 5
        p = ndtr(edges[DATA[outcome] + 1] - linear) - ndtr(edges[DATA[outcome]] - linear)
        return np.bincount(DATA.id, DATA.w * np.log(p))

    unit = np.eye(len(mean))
    scores = np.array([by_cluster(mean + h) - by_cluster(mean - h) for h in 1e-6 * unit]) / 2e-6
    prior_sds = np.array([scale, 5, 5] if ordered else [scale, scale])
    meat = 40 / 39 * scores @ scores.T + unit / prior_sds**2
    found = moments(fit(formula, DATA, ordered=ordered, cluster="id", **options), ordered)
    np.testing.assert_allclose(found[0], mean)
    np.testing.assert_allclose(found[1], bread @ meat @ bread, rtol=1e-6)


def test_thirty_clusters_are_enough_and_one_fewer_warns():
    probit_vb("y ~ x", DATA, cluster=DATA.index % 30)
    with pytest.warns(ApproximationWarning, match="only 29 clusters"):
        probit_vb("y ~ x", DATA, cluster=DATA.index % 29)
