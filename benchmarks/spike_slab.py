"""Under SpikeSlab(): the sampler against long reference chains, and EP against the sampler."""

import time

import numpy as np

from probitvb import SpikeSlab, cross_validate, probit_vb

from .data import dataset, papers_data, reference, with_response
from .harness import duration, table

LIKELY = 0.1  # the inclusion probability from which a coefficient's bounds are compared


def cases():
    """Each title and frame, and the name of its reference if it has one."""
    data = dataset("dslabs/brca")
    yield "`brca`", with_response(data, data.y == "M", "y"), "brca_gibbs"
    yield "Alzheimer", papers_data()["alzheimer"], "alzheimer_main_gibbs"
    data = dataset("ISLR/NCI60")
    yield "`NCI60`", with_response(data, data.labs == "RENAL", "labs"), None


def timed_fit(data, method):
    start = time.process_time()
    res = probit_vb("y ~ .", data, method, prior=SpikeSlab())
    return res.standardized, duration(time.process_time() - start)


def compared(title, data, name):
    """A row of the sampler's table, and one of EP's."""
    (exact, slow), (ep, quick) = timed_fit(data, "exact"), timed_fit(data, "ep")
    included, mixed = exact.inclusion_probs, exact.diagnostics
    error = f"{np.abs(included - reference(name).inclusion.values).max():.3f}" if name else ""
    size = f"{len(data)} × {len(included):,}"
    rhat, ess = f"{mixed['inclusion_rhat']:.3f}", f"{mixed['inclusion_ess']:,.0f}"
    bounds = ((ep.conf_int() - exact.conf_int()).abs().max(axis=1) / exact.bse)[included > LIKELY]
    of_ep = [title, quick, f"{(ep.inclusion_probs - included).abs().max():.2f}"]
    of_ep += [f"{bounds.median():.2f}", f"{bounds.max():.2f}"]
    for scores in ep.loo(), cross_validate("y ~ .", data, 10, prior=SpikeSlab()):
        of_ep.append(f"{scores.log_loss:.1f}, {scores.auc:.2f}")
    return [title, size, slow, rhat, ess, error], of_ep


def run():
    of_sampler, of_ep = zip(*(compared(*case) for case in cases()), strict=True)
    first = ['`"exact"`', "size", "CPU time", "inclusion R-hat", "inclusion ESS"]
    second = ['`"ep"`', "CPU time", "worst inclusion error", "median bound error", "worst"]
    second += ["`loo()`: log loss, AUC", "ten folds"]
    return table([*first, "worst inclusion error"], of_sampler) + "\n\n" + table(second, of_ep)
