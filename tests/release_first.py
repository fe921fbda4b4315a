"""The public names and the fits that pin release 5011c1f.

Run as a script with that commit first on the path, it writes `names.json`,
`numbers.json` and the fits in `releases/first`. They are never written again.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
from helpers import frame, problem
from scipy import sparse

import probitvb
from probitvb import PFM, Exact, Normal, ProbitVB, SpikeSlab

FOLDER = Path(__file__).parent / "releases" / "first"
DATA, NEW = frame(300, seed=5), frame(4, seed=6)
WIDE = "y ~ (x + z + g + h + C(k) + b)^4"
# These take or give the package's own internal objects, so no program could call them.
INTERNAL = {"solve", "iterate", "moments", "learnt"}
COV = [[4.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 2.0]]


def formula(text, method="pfm", data=DATA, **options):
    return lambda: (probitvb.probit_vb(text, data, method, context={}, **options), NEW)


def matrix(kind, n, p, method):
    y, x = problem(n, p, seed=2)
    return lambda: (ProbitVB(y, kind(x)).fit(method), x[:4])


FITS = {
    "pfm": formula("y ~ x + z + g"),
    "mf": formula("y ~ x * h + log(z)", "mf"),
    "ep": formula("y ~ x + C(k) + b + offset(z / 9)", "ep"),
    "exact": formula("y ~ x + g", Exact(seed=1)),
    "cavi": formula("y ~ bs(z, df=4) + scale(x)", PFM("cavi", tol=1e-12)),
    "wide": formula(WIDE, data=DATA[:40]),
    "counts": formula("cbind(k, 2 * y + b) ~ ns(z, df=2) + scale(x) + g"),
    "counts_wide": formula("cbind(k, y) ~ (x + z + g + h + b)^3", data=DATA[:20]),
    "counts_ep": formula("cbind(k, 2 * y) ~ poly(x, 2) + h", "ep"),
    "learnt": formula("y ~ (x + z + g)^2", prior=Normal({"order 1": "auto", "order 2": 0.5})),
    "spike": formula("y ~ x + z + g + h + b", "ep", prior=SpikeSlab()),
    "full_prior": formula("y ~ x + z", prior=Normal(mean=0.2, cov=COV), standardize=False),
    "gaps": formula("h ~ x + y", data=DATA.assign(x=DATA.x.where(DATA.k > 1)), event="u"),
    "matrix": matrix(np.asarray, 200, 4, "pfm"),
    "sparse_wide": matrix(sparse.csr_matrix, 20, 60, "pfm"),
}
FILES = {
    "square": formula("y ~ z + I(z^2) + I(x * z)", "ep"),
    "no_intercept": formula("y ~ 0 + g + x"),
    "nested": formula("y ~ g/z + poly(x, 2, raw=True)", "mf"),
    "counts": FITS["counts"],
    "counts_wide": FITS["counts_wide"],
    "counts_ep": FITS["counts_ep"],
    "counts_exact": formula("cbind(k, y) ~ x + h", Exact(draws=1200), DATA[:60]),
    "counts_spike": formula("cbind(k, y) ~ x + z + h", "ep", DATA[:60], prior=SpikeSlab()),
    "learnt": formula("y ~ x + z + g", "ep", prior=Normal("auto")),
    "matrix": FITS["matrix"],
    "sparse_wide": FITS["sparse_wide"],
}


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", probitvb.ProbitVBWarning)
        return make()


def numbers(res, new):
    """What a user would copy from a fit, of its first 30 coefficients."""
    return {
        "names": res.params.index[:30].tolist(),
        "nobs": res.nobs,
        "table": res.summary_frame()[:30].to_numpy().tolist(),
        "standardized": res.standardized.tvalues[:30].tolist(),
        "prediction": res.get_prediction(new).summary_frame().to_numpy().tolist(),
        "fitted": res.predict()[::29].tolist(),
        "elpd": res.loo().elpd,
        "log_evidence": res.log_evidence,
        "effects": res.get_margeff().summary_frame()[:8].to_numpy().tolist(),
    }


def arguments(item):
    """The name, kind and default of each argument, in order."""
    found = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(item):
    """Each public attribute, with its arguments if it is a method of ours."""
    found = {}
    for name in dir(item):
        if not name.startswith("_"):
            member = getattr(type(item), name, None)
            ours = inspect.isroutine(member) and "probitvb" in str(inspect.getmodule(member))
            found[name] = arguments(getattr(item, name)) if ours else None
    return found


def surface():
    """What the package exports, and the members of each thing that it hands back."""
    res = quietly(FITS["pfm"])[0]
    exported = {name: getattr(probitvb, name) for name in probitvb.__all__}
    functions = {
        name: item
        for name, item in exported.items()
        if callable(item) and not (inspect.isclass(item) and issubclass(item, BaseException))
    }
    returned = {
        "model": res.model,
        "results": res,
        "summary": res.summary(),
        "marginal": res.marginal("x"),
        "prediction": res.get_prediction(NEW),
        "effects": res.get_margeff(),
        "scores": res.loo(),
        "sun": res.sun_params(),
        **{name: exported[name]() for name in ("PFM", "MeanField", "EP", "Exact")},
        **{name: exported[name]() for name in ("Normal", "SpikeSlab")},
    }
    return {
        "probitvb": {n: arguments(functions[n]) if n in functions else None for n in exported},
        **{name: members(item) for name, item in returned.items()},
    }


def assert_still_offered(names, current):
    """Each released name is there, and takes its arguments in their order, with their defaults."""
    for name, released in names.items():
        if name in INTERNAL:
            continue
        assert name in current
        if released is None:
            continue
        now = current[name]
        positional = [a for a in released if a[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert [a for a in now if a in released] == released, name
        added = [a for a in now if a not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def write(path, content):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(FOLDER / "names.json", surface())
    found = {name: numbers(*quietly(make)) for name, make in FITS.items()}
    for name, make in FILES.items():
        res, new = quietly(make)
        res.save(FOLDER / f"{name}.pvb")
        found[f"{name}.pvb"] = numbers(res, new)
    write(FOLDER / "numbers.json", found)
