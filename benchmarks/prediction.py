"""Five-fold log loss of each prior, beside scikit-learn's tuned logistic regressions."""

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from probitvb import Normal, ProbitVB, SpikeSlab, cross_validate

from .data import dataset, papers_data, reference
from .harness import table

PRIORS = {
    "`Normal()`, PFM": ("pfm", Normal()),
    '`Normal("auto")`, PFM': ("pfm", Normal("auto")),
    '`Normal("auto")`, EP': ("ep", Normal("auto")),
    "`SpikeSlab()`, EP": ("ep", SpikeSlab()),
}


def cases():
    for name, data in papers_data().items():
        title, degree = ("Alzheimer `.^2`", 2) if name == "alzheimer" else (name, 1)
        yield title, "y", degree, data, reference(f"{name}_folds").fold.to_numpy()
    speech = dataset("modeldata/pd_speech")
    speech["class"] = speech["class"] == "PD"
    folds = np.empty(len(speech), dtype=int)
    splits = StratifiedKFold(5, shuffle=True, random_state=0).split(speech, speech["class"])
    for fold, (_, held) in enumerate(splits):
        folds[held] = fold
    yield "`pd_speech`", "class", 1, speech, folds


def logistic(response, degree, data, folds, penalty):
    """The penalty is tuned inside each training fold; products are of standardized inputs."""
    model = ProbitVB.from_formula(f"{response} ~ .", data)
    tuned = LogisticRegressionCV(
        Cs=np.logspace(-4, 1, 11), l1_ratios=[float(penalty == "l1")], solver="liblinear",
        dual=penalty == "l2", scoring="neg_log_loss", intercept_scaling=3, random_state=0,
    )  # fmt: skip
    products = PolynomialFeatures(degree, interaction_only=True, include_bias=False)
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pipeline = make_pipeline(StandardScaler(), products, tuned)
        x, y = model.exog[:, 1:], model.endog
        predicted = cross_val_predict(pipeline, x, y, cv=splits, method="predict_proba")
    return log_loss(y, predicted, normalize=False)


def run():
    columns = {}
    for title, response, degree, data, folds in cases():
        formula = f"{response} ~ .^{degree}"
        ours = [cross_validate(formula, data, folds, method=m, prior=p) for m, p in PRIORS.values()]
        peers = [logistic(response, degree, data, folds, penalty) for penalty in ("l1", "l2")]
        columns[title] = [f"{loss:.1f}" for loss in [s.log_loss for s in ours] + peers]
    names = [*PRIORS, "scikit-learn, L1", "scikit-learn, L2"]
    return table(["", *columns], zip(names, *columns.values(), strict=True))
