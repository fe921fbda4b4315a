"""EP for group terms and ordered outcomes, against long runs of NumPyro's sampler."""

import pandas as pd

from probitvb import probit_vb

from .data import dataset, in_r, reference
from .harness import table

HOUSING = {"ordered": ["Low", "Medium", "High"], "freq_weights": "Freq"}
CASES = [
    ("geepack/ohio", "resp ~ age * smoke + (1 | id)", {}),
    ("lme4/cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", {}),
    ("mlmRev/Contraception", "use ~ age + urban + livch + (1 + urban | district)", {}),
    ("lme4/VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", {}),
    ("MASS/housing", "Sat ~ Infl + Type + Cont", HOUSING),
    ("ordinal/wine", "rating ~ temp + contact + (1 | judge)", {"ordered": True}),
]


def worst(found, truth):
    if found is None:
        return ""
    errors = (found - truth)[["mean", "ci_lower", "ci_upper"]].div(truth.sd, axis=0)
    return f"{errors.abs().max().max():.2f}"


def by_glmer():
    """lme4's default estimate of ohio's group sd, beside the posterior."""
    columns = dataset("geepack/ohio")[["resp", "age", "smoke", "id"]]
    model = "glmer(V1 ~ V2 * V3 + (1 | V4), as.data.frame(x), binomial('probit'))"
    (estimate,) = in_r(f"library(lme4); getME({model}, 'theta')", x=columns)
    truth = reference("ohio_nuts").loc["sd(Intercept | id)"]
    return (
        f"On ohio, with four rows in a group, `glmer` estimates the group sd as {estimate:.2f}. "
        f"Its posterior has the mean {truth['mean']:.2f} and the sd {truth.sd:.2f}."
    )


def run():
    rows = []
    for name, formula, options in CASES:
        res = probit_vb(formula, dataset(name), **options)
        truth = reference(f"{name.split('/')[1].lower()}_nuts")
        population = pd.concat([res.summary_frame(), getattr(res, "cutpoints", None)])
        errors = worst(population, truth), worst(getattr(res, "group_params", None), truth)
        model = formula.split("~")[1].strip().replace("|", r"\|")
        rows.append([f"`{name}`", f"`{model}`", *errors, f"{res.diagnostics['bound_error']:.2f}"])
    header = ["data", "predictors", "coefficients and cutpoints", "sds and correlations"]
    return table([*header, "the fit's own estimate"], rows) + f"\n\n{by_glmer()}"
