"""Chains count as mixed only if R-hat and the effective sample size both say so."""

import numpy as np
import pytest
from helpers import fit_matrix

from probitvb import ConvergenceWarning, Exact

LINE = np.linspace(-1, 1, 30)
X = np.column_stack([np.ones(30), LINE])


def test_many_short_chains_fail_on_r_hat_alone():
    """Separated data slow each chain down, while a thousand of them make many effective draws."""
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        res = fit_matrix(LINE > 0, X, Exact(draws=4000, chains=1000, warmup=0))
    assert res.diagnostics["ess"] > 1000 and res.diagnostics["rhat"] > 1.05
    assert not res.converged and not res.diagnostics["converged"]


def test_a_few_good_draws_fail_on_their_number_alone():
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        res = fit_matrix(np.arange(30) % 2, X, Exact(draws=380, chains=2))
    assert res.diagnostics["ess"] < 400 and res.diagnostics["rhat"] < 1.05
    assert not res.converged


def test_the_counts_of_a_run_that_mixed():
    res = fit_matrix(np.arange(30) % 2, X, Exact(draws=2000, chains=10, warmup=50))
    diagnostics = res.diagnostics
    assert res.converged and 400 < diagnostics["ess"] <= 2000 and 0.99 < diagnostics["rhat"] < 1.05
    assert (diagnostics["draws"], diagnostics["chains"], res.n_iter) == (2000, 10, 50 + 200)


def test_chains_that_fail_are_run_again_for_longer_unless_they_were_specified():
    line = np.linspace(-1, 1, 200)
    with pytest.warns(ConvergenceWarning):
        once = fit_matrix(line > 0, np.vander(line, 2), Exact(draws=700, chains=7))
    twice = fit_matrix(line > 0, np.vander(line, 2), Exact(draws=700))
    assert twice.converged and twice.n_iter > 2 * once.n_iter
    assert twice.diagnostics["ess"] == min(twice.diagnostics[k] for k in ("ess_bulk", "ess_tail"))
