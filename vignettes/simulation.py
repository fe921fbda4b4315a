# %% [markdown]
# # The simulation study
#
# When can partially-factorized variational Bayes (PFM) stand in for the exact posterior? Section 3
# of Fasano, Durante and Zanella (Biometrika, 2022) compares it with the mean-field approximation
# (MF) on simulated data. This page repeats that study, adds expectation propagation (EP), and then
# watches three of the paper's theorems take hold as p grows.
#
# ## The design
#
# There are n rows and p coefficients, one of them the intercept. The true coefficients are uniform
# on (−5, 5), and the prior is normal with sd 5. The predictors are Gaussian, scaled to mean 0 and
# sd 0.5, and of three kinds:
#
# - independent;
# - with correlation 0.75 between any two columns;
# - with correlation 0.75 to the power |i − j| between rows i and j.
#
# Each setting has one data set and 100 new rows to predict. The random numbers are not the
# paper's, and our benchmark is `Exact` with 10,000 draws, where the paper's is Stan with 20,000.

# %%
import itertools
import os
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from probitvb import PFM, ApproximationWarning, Exact, MeanField, ProbitVB

QUICK = os.environ.get("VIGNETTES_QUICK") == "1"  # a small run, to check that the code works
KINDS = ["independent", "correlated columns", "correlated rows"]
SIZES = [20] if QUICK else [50, 100, 250]
RATIOS = [0.5, 1, 2, 4]
COLORS = {"MF": "C1", "PFM": "C0", "EP": "C2"}


def simulate(kind, n, p, rng):
    """The response, the design and 100 new rows."""
    x = rng.standard_normal((n + 100, p - 1))
    if kind == "correlated columns":
        x = np.sqrt(0.25) * x + np.sqrt(0.75) * rng.standard_normal((n + 100, 1))
    if kind == "correlated rows":  # a stationary autoregression down each column
        x[1:] *= np.sqrt(1 - 0.75**2)
        x = lfilter([1], [1, -0.75], x, axis=0)
    x = (x - x[:n].mean(axis=0)) / (2 * x[:n].std(axis=0, ddof=1))
    x = np.column_stack([np.ones(n + 100), x])
    y = x[:n] @ rng.uniform(-5, 5, p) + rng.standard_normal(n) > 0
    return y, x[:n], x[n:]


# %% [markdown]
# `ProbitVB(y, X)` takes a ready matrix. PFM and MF warn when they judge their own intervals
# to be off, which many of these settings provoke. We silence that, and keep the estimate
# behind PFM's warning to check it below.

# %%
warnings.simplefilter("ignore", ApproximationWarning)
PFM_CAVI = PFM(algorithm="cavi", tol=1e-3)  # the paper's algorithms and stopping rule
MF_CAVI = MeanField(algorithm="cavi", tol=1e-3)


def answers(fit, new):
    return {"mean": fit.params, "sd": fit.bse, "prediction": fit.predict(new)}


rng = np.random.default_rng(0)
errors, facts = {}, {}
for kind, n, ratio in itertools.product(KINDS, SIZES, RATIOS):
    y, X, new = simulate(kind, n, int(ratio * n), rng)
    model = ProbitVB(y, X, standardize=False)
    fits, found, seconds = {}, {}, {}
    for name in "exact", *COLORS:
        start = time.perf_counter()
        fits[name] = model.fit(Exact(draws=2_000 if QUICK else 10_000) if name == "exact" else name)
        found[name] = answers(fits[name], new)
        seconds[f"{name} seconds"] = time.perf_counter() - start
    for name, what in itertools.product(COLORS, found["exact"]):
        gap = (found[name][what] - found["exact"][what]).abs()
        errors[kind, what, name, n, ratio] = gap.quantile([0.25, 0.5, 0.75])
    gaps = (fits["PFM"].conf_int() - fits["exact"].conf_int()).abs()
    facts[kind, n, ratio] = seconds | {
        "PFM sweeps": model.fit(PFM_CAVI).n_iter,
        "MF sweeps": model.fit(MF_CAVI).n_iter,
        "true": gaps.div(found["exact"]["sd"], axis=0).max().max(),
        "estimated": fits["PFM"].diagnostics["bound_error"],
        "rhat": fits["exact"].diagnostics["rhat"],
        "ess": fits["exact"].diagnostics["ess"],
    }
errors = pd.DataFrame(errors).T.rename_axis(["kind", "what", "method", "n", "p/n"]).sort_index()
facts = pd.DataFrame(facts).T.rename_axis(["kind", "n", "p/n"])
print(f"Benchmark: R-hat at most {facts.rhat.max():.3f}, ESS at least {facts.ess.min():,.0f}")

# %% [markdown]
# ## Accuracy
#
# As in the paper's Figures 1 and S1, a line is the median absolute error over the coefficients or
# the new rows, for one n, and its band spans the quartiles. Our axis is logarithmic, where the
# paper's has a square-root scale.

# %%
fig, axes = plt.subplots(3, 3, figsize=(10, 8.5), sharex=True, sharey="col", layout="constrained")
for kind, row in zip(KINDS, axes, strict=True):
    for what, ax in zip(["mean", "sd", "prediction"], row, strict=True):
        for name, color in COLORS.items():
            for n, style in zip(SIZES, [":", "--", "-"], strict=False):
                part = errors.loc[kind, what, name, n]
                ax.plot(RATIOS, part[0.5], style, color=color, label=f"{name}, n = {n}")
                ax.fill_between(RATIOS, part[0.25], part[0.75], color=color, alpha=0.1, lw=0)
        ax.set(xscale="log", yscale="log", title=f"Error in the {what}" if kind == KINDS[0] else "")
        ax.set_xticks(RATIOS, map(str, RATIOS))
        ax.minorticks_off()
    row[0].set_ylabel(kind.capitalize())
fig.supxlabel("p / n", fontsize=11)
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
plt.show()

print("Median absolute error, averaged over n")
medians = errors[0.5].groupby(["what", "kind", "method", "p/n"]).mean()
print(medians.unstack().reindex(KINDS, level="kind").round(3))

# %%
wins = errors[0.5].xs("PFM", level="method") < errors[0.5].xs("MF", level="method")
print(f"Of {len(KINDS) * len(SIZES)} settings, those where PFM's median error is below MF's")
print(wins.groupby(["what", "p/n"]).sum().unstack())

# %% [markdown]
# As in the paper, PFM's errors fall fast once p exceeds n while MF's stay large, the ratio p/n
# matters much more than n, and correlated rows are the hardest case for PFM. The paper finds PFM
# better than MF throughout. We do too, except for the predictions at p = n, where the two are about
# equally poor. With p ≤ n neither is near the exact posterior on these nearly noiseless data. EP is
# near it in every setting, and its small errors include the benchmark's own Monte Carlo noise.
#
# ## Sweeps and times
#
# The paper gives its sweep counts for independent predictors with p > n.

# %%
wide = facts.query("`p/n` > 1").groupby("kind", sort=False)
table = pd.DataFrame(
    {"PFM, at most": wide["PFM sweeps"].max(), "MF, on average": wide["MF sweeps"].mean()}
)
table.loc["independent, the paper"] = 6, 103
print(table.round().astype(int))

largest = facts.loc["independent", SIZES[-1], 4].filter(like="seconds")
print(f"\nAt n = {SIZES[-1]} and p = {4 * SIZES[-1]}:")
print(largest.round(2).to_string())

# %% [markdown]
# At that size the paper reports a fraction of a second for PFM and several hours for Stan, on its
# own hardware. Our exact sampler works on the n latent variables and not on the p coefficients.
#
# ## Does PFM know when it is off?
#
# `diagnostics["bound_error"]` estimates how far PFM's worst 95% bound is from the exact one, in sds
# and without sampling. Above 0.25 the fit warns and suggests EP. Each point is one setting.

# %%
fig, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
ends = 0.01, 30
ax.loglog(ends, ends, color="0.6", linewidth=1)
ax.axhspan(0.25, ends[1], color="0.94", zorder=0, label="PFM warns")
for (ratio, part), marker in zip(facts.groupby("p/n"), "osv^", strict=True):
    ax.plot(part["true"], part["estimated"], marker, alpha=0.8, label=f"p/n = {ratio:g}")
ax.set(xlabel="Worst error against the sampler", ylabel="PFM's own estimate", xlim=ends, ylim=ends)
ax.legend(loc="lower right")
plt.show()

off = facts[["true", "estimated"]] > 0.25
print(pd.crosstab(off["true"].rename("truly above 0.25"), off["estimated"].rename("warned")))

# %% [markdown]
# The estimate follows the true error closely. The smallest errors include the sampler's own noise.
#
# ## The theorems, as p grows
#
# Now n stays at 50 while p grows. The predictors are independent with sd 0.5, and are not centred
# on their sample means, which would tie the rows together.
#
# - **Theorem 1.** The length of MF's mean vector, in prior sds, goes to 0, while the exact one goes
#   to √(2n/π). MF's predictions therefore collapse to one half.
# - **Theorem 3.** The Kullback–Leibler divergence of PFM from the posterior goes to 0, and with it
#   the error of its predictions. The log evidence less the ELBO bounds that divergence from above;
#   `log_evidence` is EP's estimate.
# - **Theorem 4.** One sweep of PFM's coordinate ascent is enough in the limit.
#
# For a new row that is unrelated to all the training rows, even the exact prediction tends to one
# half. So each new row here has correlation 0.8 with one training row.

# %%
n, growth = 50, {}
for p in [50, 200, 800] if QUICK else [50, 200, 800, 3_200, 12_800, 51_200]:
    X = rng.normal(0, 0.5, (n, p))
    new = 0.8 * X + 0.6 * rng.normal(0, 0.5, (n, p))
    y = X @ rng.uniform(-5, 5, p) + rng.standard_normal(n) > 0
    model = ProbitVB(y, X, standardize=False)
    exact, again = (model.fit(Exact(draws=2_000 if QUICK else 50_000, seed=s)) for s in (0, 1))
    fits = {"exact": exact, "PFM": model.fit("pfm"), "MF": model.fit("mf")}
    chances = {name: fit.predict(new) for name, fit in fits.items()}
    row = growth[p] = {}
    for name, fit in fits.items():
        row["length of mean", name] = np.linalg.norm(fit.params) / 5
        row["|prediction − 0.5|", name] = (chances[name] - 0.5).abs().mean()
    for name, cavi in ("PFM", PFM_CAVI), ("MF", MF_CAVI):
        row["largest prediction error", name] = (chances[name] - chances["exact"]).abs().max()
        row["sweeps", name] = model.fit(cavi).n_iter
    noise = (again.predict(new) - chances["exact"]).abs().max()
    row["largest prediction error", "exact, another seed"] = noise
    first_sweep = model.fit(PFM_CAVI).elbo_trace[0]
    row["divergence bound", "PFM"] = exact.log_evidence - fits["PFM"].elbo
    row["divergence bound", "PFM, one sweep"] = exact.log_evidence - first_sweep
growth = pd.DataFrame(growth).rename_axis(columns="p").sort_index()
print(growth.to_string(float_format="{:.3g}".format))
print(f"\nTheorem 1's limit for the exact length: {np.sqrt(2 * n / np.pi):.2f}")

panels = {
    "length of mean": ("Theorem 1: length of the mean", "linear"),
    "|prediction − 0.5|": ("Theorem 1: mean |prediction − 0.5|", "linear"),
    "largest prediction error": ("Theorem 3: largest prediction error", "log"),
    "divergence bound": ("Theorems 3 and 4: divergence bound", "log"),
    "sweeps": ("Theorem 4: sweeps", "log"),
}
styles = {"exact": "k+:", "PFM": "C0o-", "MF": "C1s-"}
styles |= {"PFM, one sweep": "C4x--", "exact, another seed": "C7^:"}
fig, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
lines = {}
for (what, (title, scale)), ax in zip(panels.items(), axes.flat, strict=False):
    for name, values in growth.loc[what].iterrows():
        (lines[name],) = ax.plot(values, styles[name], markersize=5)
    ax.set(xscale="log", yscale=scale, xlabel="p")
    ax.set_title(title, fontsize=11)
axes[1, 2].legend(lines.values(), lines, loc="center", frameon=False)
axes[1, 2].axis("off")
plt.show()

# %% [markdown]
# All three show. MF's mean and predictions collapse, while PFM's join the exact ones. PFM's
# prediction error stops falling only where it meets the Monte Carlo noise of the benchmark, which a
# second exact run measures; the divergence bound has no such noise, and keeps falling about as 1/p.
# The first sweep soon does all the work. The count stops at two, because it takes a second sweep to
# see that the ELBO no longer moves.
