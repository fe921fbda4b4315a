"""The cost and accuracy of "exact": on ordinary models, small hard ones, and learnt scales."""

import time

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, softmax

from probitvb import EP, Exact, Normal, ProbitVB, probit_vb
from probitvb.design.base import Dense
from probitvb.fitting import make_problem

from .data import dataset, reference
from .harness import duration, table

DRAWS = Exact().draws
SMALL_DRAWS = 8000
_TIMED = 10_000_000  # values of log_ndtr that are timed; the rest is in proportion
_BLOCK = 20_000  # values in one call


def simulated(n, p, levels=None):
    """p − 1 predictors, which are normal or else take a few whole values."""
    rng = np.random.default_rng(0)
    x = rng.integers(levels, size=(n, p - 1)) if levels else rng.standard_normal((n, p - 1))
    linear = x @ rng.normal(0, 0.3, p - 1)
    return pd.DataFrame(x).add_prefix("x").assign(y=linear + rng.standard_normal(n) > 0)


def cases():
    """Each model's name, formula, data and options, and its long chains in tests/reference."""
    mroz = "lfp ~ k5 + k618 + age + wc + hc + lwg + inc"
    yield "Mroz", mroz, dataset("carData/Mroz"), {}, None
    yield "20,000 × 10", "y ~ .", simulated(20_000, 10), {}, None
    yield "20,000 × 5, with 81 distinct rows", "y ~ .", simulated(20_000, 5, levels=3), {}, None
    for source, formula, options in [
        ("geepack/ohio", "resp ~ age * smoke + (1 | id)", {}),
        ("mlmRev/Contraception", "use ~ age + urban + livch + (1 + urban | district)", {}),
        ("lme4/VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", {}),
        ("ordinal/wine", "rating ~ temp + contact + (1 | judge)", {"ordered": True}),
    ]:
        name = source.split("/")[1]
        yield name, formula, dataset(source), options, reference(f"{name.lower()}_nuts")


def worst_error(res, expected, ordered):
    """Of the means and 95% bounds, in sds."""
    estimates = pd.concat(
        [res.summary_frame(), res.group_params, res.cutpoints if ordered else None]
    )
    columns = ["mean", "ci_lower", "ci_upper"]
    errors = estimates.loc[expected.index, columns] - expected[columns]
    return errors.div(expected.sd, axis=0).abs().max(axis=None)


def bare_seconds(rows, draws=DRAWS):
    """The time of one log_ndtr for each row and draw."""
    linear, passes = np.random.default_rng(0).standard_normal(_BLOCK), _TIMED // _BLOCK
    start = time.process_time()
    for _ in range(passes):
        log_ndtr(linear)
    return (time.process_time() - start) / (passes * _BLOCK) * rows * draws


def measure(name, formula, data, options, expected):
    start = time.process_time()
    res = probit_vb(formula, data, "exact", **options)
    ours, peer = time.process_time() - start, bare_seconds(len(data))
    error = "" if expected is None else f"{worst_error(res, expected, bool(options)):.2f}"
    size = f"{res.diagnostics['ess'] / DRAWS:.2f}"
    return [name, f"{len(data):,}", duration(ours), f"{ours / peer:.3g}×", size, error]


def build_problem(formula, data, **options):
    model = ProbitVB.from_formula(formula, data, **options)
    return make_problem(model._training, model.prior)  # noqa: SLF001


def hard_cases():
    """Small models on which a normal approximation is poor."""
    rng = np.random.default_rng(1)

    def grouped(levels, size, sd):
        g, x = np.repeat(np.arange(levels), size), rng.standard_normal(levels * size)
        latent = 0.5 * x + sd * rng.standard_normal(levels)[g] + rng.standard_normal(len(x))
        return pd.DataFrame({"g": g, "x": x, "y": latent > 0.3})

    intercepts, slopes = "y ~ x + (1 | g)", "y ~ x + (1 + x | g)"
    yield "separated, 8 groups of 5", intercepts, grouped(8, 5, 0).eval("y = x > 0"), {}
    yield "separated, 20 groups of 10", intercepts, grouped(20, 10, 0).eval("y = x > 0"), {}
    one_event = grouped(20, 10, 0).assign(y=np.arange(200) == 17)
    yield "one event in 20 groups of 10, with slopes", slopes, one_event, {}
    yield "3 groups of 40", intercepts, grouped(3, 40, 0.7), {}
    yield "30 groups of 8, sd 0.05", intercepts, grouped(30, 8, 0.05), {}
    yield "30 groups of 8, sd 3", intercepts, grouped(30, 8, 3), {}
    yield "200 rows in 198 groups", intercepts, grouped(200, 1, 0.5).eval("g = g % 198"), {}
    arms = pd.DataFrame({"g": np.arange(8) // 2, "x": [0, 1] * 4})
    arms["n"] = np.repeat([10**5, 10**6, 3 * 10**6, 10**7], 2)
    arms["k"] = rng.binomial(arms.n, ndtr(0.3 * arms.x + rng.normal(-1, 0.3, 8)))
    yield "4 studies of 10⁵ to 10⁷ trials an arm", "cbind(k, n - k) ~ x + (1 + x | g)", arms, {}
    rare = pd.DataFrame({"y": [0, 1, 2] * 2, "x": [0, 0, 0, 1, 1, 1]})
    options = {"ordered": True, "freq_weights": [12e6, 14, 8e6, 9e6, 16, 11e6]}
    yield "a middle category of 30 in 40 million", "y ~ x", rare, options


def timed(problem, draws):
    """A solution, and the cells of a table that say how long it took and how well it mixed."""
    start = time.process_time()
    solution = Exact(draws).run(problem)
    seconds, mixing = time.process_time() - start, solution.diagnostics
    ratio = seconds / bare_seconds(len(problem.likelihood), draws)
    cells = [duration(seconds), f"{ratio:,.0f}×", f"{mixing['ess']:,.0f}", f"{mixing['rhat']:.3f}"]
    return solution, cells


def error_against_fixed_scales(problem, solution):
    """The worst error in sds, of the means and 95% bounds of 20 coefficients and 20 predictors.

    The reference pools fits at fixed scales on a grid, weighted by the prior and EP's evidence.
    """
    rng, grid = np.random.default_rng(0), np.arange(-2, 4.7, 0.35)[:, None]
    fixed = [problem.at_scales(theta) for theta in grid]
    evidence = [EP(1e-3).solve(model.space()).evidence.log_evidence for model in fixed]
    sizes = np.round(2 * DRAWS * softmax(evidence + problem.scales.log_prior(grid.T))).astype(int)
    rows = Dense(np.vstack([np.eye(20, problem.design.shape[1]), problem.design.dense()[:20]]))
    pooled = np.hstack(
        [
            Exact(max(int(size), 400)).solve(model.space()).posterior.draws_of(rows, size, rng)
            for model, size in zip(fixed, sizes, strict=True)
            if size
        ]
    )
    bounds = np.array([[0.025, 0.975]])
    expected = np.vstack([pooled.mean(axis=1), np.quantile(pooled, bounds[0], axis=1)])
    posterior = solution.posterior
    ours = [rows.matvec(posterior.mean), *posterior.evaluate(rows, lambda law: law.ppf(bounds)).T]
    return np.max(np.abs(ours - expected) / pooled.std(axis=1))


def learnt_scale_rows():
    rng, prior = np.random.default_rng(0), Normal("auto")
    x = rng.standard_normal((100, 500))
    y = x @ rng.normal(0, 0.15, 500) + rng.standard_normal(100) > 0
    problem = build_problem("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y), prior=prior)
    solution, cells = timed(problem, DRAWS)
    yield ["100 × 500, one scale", *cells, f"{error_against_fixed_scales(problem, solution):.2f}"]
    problem = build_problem("Class ~ .^2", dataset("modeldata/ad_data"), prior=prior)
    yield ["Alzheimer's pairs, two scales", *timed(problem, DRAWS)[1], ""]


def run():
    probit_vb("y ~ .", simulated(100, 2), "exact")  # loads the modules
    cost = ["CPU time", "over log_ndtr × rows × draws"]
    accuracy = ["least ESS / draws", "worst mean or bound against NUTS, in sds"]
    ordinary = table(["model", "rows", *cost, *accuracy], [measure(*case) for case in cases()])
    columns = [*cost, "least ESS", "worst R-hat"]
    hard = [
        [name, *timed(build_problem(formula, data, **options), SMALL_DRAWS)[1]]
        for name, formula, data, options in hard_cases()
    ]
    hard = table([f"small model, {SMALL_DRAWS:,} draws", *columns], hard)
    header = ["learnt scales", *columns, "worst mean or bound against fixed scales, in sds"]
    return "\n\n".join([ordinary, hard, table(header, learnt_scale_rows())])
