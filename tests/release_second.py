"""The public names and the fits that pin release 35ff4db.

Run as a script with that commit first on the path, it writes `names.json`, `numbers.json` and the
fits in `releases/second`. They are never written again.
"""

import inspect
from pathlib import Path

import numpy as np
from helpers import frame, problem
from release_first import WIDE, arguments, members, quietly, write
from scipy import sparse

import probitvb
from probitvb import Exact, GroupPrior, Normal, ProbitVB, SpikeSlab
from probitvb.sklearn import ProbitVBClassifier

FOLDER = Path(__file__).parent / "releases" / "second"


def simulated(n, seed):
    """`frame`, with groups, weights, and responses that depend on the groups."""
    data, rng = frame(n, seed), np.random.default_rng(seed + 100)
    site, item = np.arange(n) % 40, rng.integers(8, size=n)
    effects = np.random.default_rng(1).standard_normal((3, 40))
    latent = 0.5 * (data.x - 2) + 0.4 * (data.h == "v") + 0.7 * effects[0, site]
    latent += 0.3 * effects[1, site] * (data.x - 2) + 0.5 * effects[2, item]
    events = (latent.to_numpy()[:, None] + rng.standard_normal((n, 6)) > 0).sum(axis=1)
    latent += rng.standard_normal(n)
    return data.assign(
        site=[f"s{k}" for k in site],
        item=item,
        w=rng.uniform(0.5, 3, n),
        event=(latent > 0).astype(int),
        grade=np.digitize(latent, [-0.7, 0.3, 1.2]) + 1,
        yes=events,
        no=6 - events,
    )


DATA, NEW = simulated(400, 5), simulated(4, 6)


def formula(text, method="ep", data=DATA, **options):
    return lambda: probitvb.probit_vb(text, data, method, context={}, **options)


def matrix(kind, n, p, method, **options):
    y, x = problem(n, p, seed=2)
    return lambda: ProbitVB(y, kind(x), **options).fit(method)


FITS = {
    "pfm": formula("y ~ x + z + g", "pfm"),
    "mf": formula("y ~ x * h + log(z)", "mf"),
    "pfm_wide": formula(WIDE, "pfm", DATA[:40]),
    "pfm_frequencies": formula("y ~ x + g", "pfm", freq_weights="k"),
    "matrix": matrix(np.asarray, 200, 4, "pfm", freq_weights=1 + np.arange(200) % 3),
    "sparse_wide": matrix(sparse.csr_matrix, 20, 60, "pfm"),
    "ep": formula("y ~ bs(x, df=4) + C(k) + b + offset(z / 9)"),
    "ep_wide": formula(WIDE, data=DATA[:40]),
    "ep_separated": formula("y ~ x + h", data=DATA[:40].assign(y=DATA.x > 2.4)),
    "counts": formula("cbind(k, 2 * y + b) ~ ns(z, df=2) + g"),
    "fractions": formula("y ~ x + g", freq_weights="w"),
    "survey": formula("y ~ x + g", sampling_weights="w"),
    "clusters": formula("event ~ x + h", cluster="site"),
    "ordered_clusters": formula("grade ~ x + h", ordered=True, cluster="site"),
    "learnt": formula("y ~ (x + z + g + h + b)^2", prior=Normal("auto")),
    "spike": formula("y ~ x + z + g + h + b", prior=SpikeSlab()),
    "intercepts": formula("event ~ x + h + (1 | site)"),
    "slopes": formula("event ~ x + h + (1 + x | site)", group_prior=GroupPrior(0.8, 1.5)),
    "independent": formula("event ~ x + (1 + x || site)"),
    "crossed": formula("event ~ x + (1 | site) + (1 | item)"),
    "nested": formula("cbind(yes, no) ~ x + (1 | item/h)"),
    "ordered": formula("grade ~ x + h", ordered=True),
    "ordered_groups": formula("grade ~ x + h + (1 | site)", ordered=True),
    "exact": formula("y ~ x + g", Exact(draws=8000, seed=1)),
    "exact_wide": formula(WIDE, Exact(draws=4000, seed=1), DATA[:30]),
    "exact_groups": formula("grade ~ x + (1 | item)", Exact(4000, 1), DATA[:120], ordered=True),
}
MATRICES = {"matrix": (200, 4), "sparse_wide": (20, 60)}
BOUNDS = ["mean", "sd", "ci_lower", "ci_upper"]


def tables(name, res):
    """What a user would copy from a fit: each table's labels, and its estimates, sds and bounds."""
    new = problem(*MATRICES[name], seed=2)[1][:4] if name in MATRICES else NEW
    prediction = res.get_prediction(new).summary_frame()
    found = {
        "coefficients": res.summary_frame()[:20],
        "standardized": res.standardized.summary_frame()[:20],
        "prediction": prediction.stack() if prediction.columns.nlevels > 1 else prediction,
        "effects": res.get_margeff().summary_frame()[:8],
    }
    if name not in MATRICES:
        found["average"] = res.avg_predictions().summary_frame()
    for part in "group_params", "cutpoints":
        if hasattr(res, part):
            found[part] = getattr(res, part)[BOUNDS]
    for factor, table in getattr(res, "random_effects", {}).items():
        found[f"effects of {factor}"] = table[BOUNDS][:8]
    return {
        key: {
            "index": [str(label) for label in table.index],
            "values": table.values[:, :4].tolist(),
        }
        for key, table in found.items()
    }


def numbers(name, res):
    scores = {"elpd": res.loo().elpd, "log_evidence": getattr(res, "log_evidence", None)}
    return {"tables": tables(name, res), "nobs": res.nobs, "llf": res.llf, **scores}


def surface():
    """What the package exports, and the members of each thing that it hands back."""
    res = quietly(FITS["pfm"])
    exported = {name: getattr(probitvb, name) for name in probitvb.__all__}
    made_by_users = "probit_vb ProbitVB load compare cross_validate PFM MeanField EP Exact"
    made_by_users = [*made_by_users.split(), "Normal", "SpikeSlab", "GroupPrior"]
    returned = {
        "model": res.model,
        "results": res,
        "summary": res.summary(),
        "marginal": res.marginal("x"),
        "prediction": res.get_prediction(NEW),
        "effects": res.get_margeff(),
        "averages": res.avg_predictions(),
        "contrasts": res.t_test("x = 0"),
        "wald": res.wald_test("x = 0"),
        "goodness": res.goodness_of_fit(),
        "scores": res.loo(),
        "sun": res.sun_params(),
        "classifier": ProbitVBClassifier().fit(DATA[["x", "z"]], DATA.y),
        **{name: exported[name]() for name in made_by_users[5:]},
    }
    return {
        "probitvb": {n: arguments(exported[n]) if n in made_by_users else None for n in exported},
        "sklearn": {"ProbitVBClassifier": arguments(ProbitVBClassifier)},
        "bases": {
            name: [base.__name__ for base in item.__mro__]
            for name, item in exported.items()
            if inspect.isclass(item) and issubclass(item, BaseException)
        },
        **{name: members(item) for name, item in returned.items()},
    }


if __name__ == "__main__":
    write(FOLDER / "names.json", quietly(surface))
    found = {}
    for name, make in FITS.items():
        res = quietly(make)
        res.save(FOLDER / f"{name}.pvb")
        found[name] = quietly(lambda name=name, res=res: numbers(name, res))
        found[name]["diagnostics"] = sorted(res.diagnostics)
    write(FOLDER / "numbers.json", found)
