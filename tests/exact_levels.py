"""The exact posterior of `y ~ x + t`, with an ordered outcome, a group intercept or both.

Each level's effect is integrated out on a grid, and the rest is sampled by importance. The prior is
the default one, in data units.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, ndtr


def simulate(levels, size, sd, cuts=(0,), slopes=(0.5, 0.5), seed=0):
    """x varies within levels, and t between them."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(levels), size)
    data = pd.DataFrame({"g": g, "x": rng.integers(3, size=len(g)) - 1.0})
    data["t"] = rng.integers(2, size=levels)[g]
    latent = data[["x", "t"]] @ slopes + sd * rng.standard_normal(levels)[g]
    return data.assign(y=np.searchsorted(cuts, latent + rng.standard_normal(len(g))))


def table(res):
    """The slopes, the cutpoints (or minus the intercept) and any sd: mean, sd and bounds."""
    found = res.summary_frame().iloc[:, :4]
    if "Intercept" in found.index:
        parts = [found[1:], found[:1].iloc[:, [0, 1, 3, 2]] * [-1, 1, -1, -1]]
    else:
        parts = [found, res.cutpoints]
    return np.vstack([*parts, *([res.group_params] if "|" in res.model.formula else [])])


def exact(data, grouped, start, draws):
    """That table, and the log evidence. `start` is a rough version of the table."""
    kinds, kind = np.unique(data[["x", "t", "y"]], axis=0, return_inverse=True)
    levels = data.g.to_numpy() * grouped
    patterns = np.zeros((levels.max() + 1, len(kinds)))
    np.add.at(patterns, (levels, kind.ravel()), 1)
    patterns, repeats = np.unique(patterns, axis=0, return_counts=True)
    x, y, count = kinds[:, :2], kinds[:, 2].astype(int), data.y.max()
    z = np.linspace(-6, 6, 61) if grouped else np.zeros(1)

    def natural(u):
        cuts = np.cumsum(np.vstack([u[2], np.exp(u[3 : 2 + count])]), axis=0)
        return np.vstack([u[:2], cuts, np.exp(u[2 + count :])])

    def log_posterior(u):
        v = natural(u)
        edges = np.pad(v[2 : 2 + count], ((1, 1), (0, 0)), constant_values=((-1e3, 1e3), (0, 0)))
        f = (x @ v[:2])[:, :, None] + v[-1, :, None] * z
        low, high = edges[y, :, None] - f, edges[y + 1, :, None] - f
        rows = np.log(ndtr(np.minimum(high, -low)) - ndtr(np.minimum(low, -high)) + 1e-300)
        levels = np.tensordot(patterns, rows, 1) - z**2 / 2 - logsumexp(-(z**2) / 2)
        peak = levels.max(axis=2)
        total = repeats @ (peak + np.log(np.exp(levels - peak[:, :, None]).sum(axis=2)))
        prior = stats.norm.logpdf(v[: 2 + count], 0, 5).sum(axis=0) - grouped * v[-1]
        return total + prior + u[3:].sum(axis=0) + np.log(np.arange(1, count + 1)).sum()

    positive = np.append(np.diff(start[2 : 2 + count, 0]), start[2 + count :, 0])
    mean = np.append(start[:3, 0], np.log(positive))
    covariance = np.diag(np.append(start[:3, 1], np.minimum(start[3:, 1] / positive, 0.7)) ** 2)
    for seed, size in enumerate([draws // 8] * 3 + [draws]):
        proposal = stats.multivariate_t(mean, covariance, df=5, seed=seed)
        u = proposal.rvs(size).T
        logs = np.hstack([log_posterior(part) for part in np.array_split(u, size // 200, axis=1)])
        logs -= proposal.logpdf(u.T)
        weights = np.exp(logs - logsumexp(logs))
        mean, covariance = u @ weights, np.cov(u, aweights=weights)
    assert 1 / (weights @ weights) > draws / 4
    rows = []
    for values in natural(u):
        order, centre = np.argsort(values), values @ weights
        bounds = np.interp([0.025, 0.975], np.cumsum(weights[order]), values[order])
        rows.append([centre, np.sqrt((values - centre) ** 2 @ weights), *bounds])
    return np.array(rows), logsumexp(logs) - np.log(draws)
