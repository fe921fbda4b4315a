"""Five-fold log loss of each prior on wide data, beside glmnet's tuned logistic regressions.

It needs R, with the packages glmnet and ALL.
"""

import warnings

import numpy as np
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import PolynomialFeatures, scale

from probitvb import DataWarning, Normal, ProbitVB, SpikeSlab, cross_validate

from .data import in_r, papers_data, reference, wide_data
from .harness import table

PRIORS = {
    "`Normal()`": ("pfm", Normal()),
    '`Normal("auto")`': ("pfm", Normal("auto")),
    "`SpikeSlab()`": ("ep", SpikeSlab()),
}
PEERS = {"lasso": 1.0, "elastic net": 0.5, "ridge": 0.0}  # glmnet's alpha
# The penalty is tuned by five folds within each training fold. The path goes further down than
# glmnet's default, at whose end the best penalty would often lie. Ridge regression is unchanged by
# a rotation, and is far quicker on the principal components of the standardized columns.
GLMNET = """
    set.seed(0); predicted <- numeric(length(y)); ridge <- alpha[1] == 0
    for (k in unique(folds)) {
        train <- folds != k; z <- x
        if (ridge) {
            sds <- apply(x[train, ], 2, sd)
            z <- scale(x, colMeans(x[train, ]), ifelse(sds > 0, sds, Inf))
            gram <- tcrossprod(z)[, train]; parts <- eigen(gram[train, ], symmetric = TRUE)
            kept <- parts$values > 1e-9 * parts$values[1]
            z <- gram %*% t(t(parts$vectors[, kept]) / sqrt(parts$values[kept]))
        }
        tuned <- glmnet::cv.glmnet(
            z[train, ], y[train], family = "binomial", alpha = alpha[1], standardize = !ridge,
            nfolds = 5, nlambda = 40, lambda.min.ratio = if (ridge) 1e-7 else 1e-3)
        predicted[!train] <- predict(tuned, z[!train, ], "lambda.min", type = "response")
    }
    predicted
"""


def stratified_folds(y):
    folds = np.empty(len(y), dtype=int)
    for fold, (_, held) in enumerate(StratifiedKFold(5, shuffle=True, random_state=0).split(y, y)):
        folds[held] = fold
    return folds


def cases():
    """Each title, order of interaction, frame and folds. The paper's data keep its folds."""
    folds = reference("alzheimer_folds").fold.to_numpy()
    yield "Alzheimer, all pairs", 2, papers_data()["alzheimer"], folds
    for title, data in wide_data():
        papers = title == "lesion"
        folds = reference("lesion_folds").fold.to_numpy() if papers else stratified_folds(data.y)
        yield title, 1, data, folds


def base_rate_loss(y, folds):
    return log_loss(y, [y[folds != k].mean() for k in folds], normalize=False)


def our_loss(degree, data, folds, method, prior):
    return cross_validate(f"y ~ .^{degree}", data, folds, method=method, prior=prior).log_loss


def glmnet_loss(degree, data, folds, alpha):
    """Products are of standardized inputs, as ours are."""
    products = PolynomialFeatures(degree, interaction_only=True, include_bias=False)
    x = products.fit_transform(scale(ProbitVB.from_formula("y ~ .", data).exog[:, 1:]))
    predicted = in_r(GLMNET, x=x, y=data.y, folds=folds, alpha=[alpha])
    return log_loss(data.y, predicted, normalize=False)


def run():
    rows, losses = [], []
    for title, degree, data, folds in cases():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # a rare column is constant in some fold
            size = ProbitVB.from_formula(f"y ~ .^{degree}", data).exog_names
            scores = [base_rate_loss(data.y.to_numpy(), folds)]
            scores += [our_loss(degree, data, folds, *setting) for setting in PRIORS.values()]
            scores += [glmnet_loss(degree, data, folds, alpha) for alpha in PEERS.values()]
        cells = [f"**{loss:.1f}**" if loss == min(scores) else f"{loss:.1f}" for loss in scores]
        rows.append([title, f"{len(data)} × {len(size):,}", *cells])
        losses.append(scores)
    losses, names = np.array(losses), ["base rate", *PRIORS, *PEERS]
    for name in "base rate", *PEERS:
        wins = (losses < losses[:, [names.index(name)]]).sum(axis=0)
        cells = ["" if other == name else won for other, won in zip(names, wins, strict=True)]
        rows.append([f"beats the {name}, of {len(losses)}", "", *cells])
    return table(["data", "rows × coefficients", *names], rows)
