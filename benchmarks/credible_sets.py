"""How often a 95% credible set holds a true predictor, with real genes and simulated outcomes.

It needs R with the package ALL.
"""

from unittest.mock import patch

import numpy as np

from probitvb import Exact, SpikeSlab, probit_vb
from probitvb.inference.mcmc import sparse_solver

from .data import dataset, leukaemia
from .harness import table

GENES = 500  # the most variable ones
# For the sake of many replicates: a tenth of the default's draws, from chains that are not thinned.
SAMPLER = Exact(draws=2000, chains=40, warmup=35)


def designs():
    """Each title, frame of standardized genes and number of replicates."""
    for title, genes, replicates in (
        ("`tissue_gene_expression`", dataset("dslabs/tissue_gene_expression"), 40),
        ("`ALL`", leukaemia(), 12),
    ):
        genes = genes.drop(columns="y")
        genes = genes[genes.var().nlargest(GENES).index]
        yield title, (genes - genes.mean()) / genes.std(), replicates


def replicate(genes, seed):
    """From none to three genes act, each by 0.5 to 1.5 on the probit scale for one sd."""
    rng = np.random.default_rng(seed)
    true = list(rng.choice(genes.columns, seed % 4, replace=False))
    effects = rng.uniform(0.5, 1.5, len(true)) * rng.choice([-1, 1], len(true))
    y = genes[true] @ effects + rng.standard_normal(len(genes)) > 0
    with patch.object(sparse_solver, "_MOST_THINNED", 1):
        res = probit_vb("y ~ .", genes.assign(y=y), SAMPLER, prior=SpikeSlab())
    sets = [set(terms) for terms in res.credible_sets().terms]
    return {
        "true": len(true),
        "sets": len(sets),
        "right": sum(not terms.isdisjoint(true) for terms in sets),
        "several": sum(len(terms) > 1 for terms in sets),
        "in a set": len(set(true) & set().union(*sets)),
        "alone": int((res.inclusion_probs[true] >= 0.95).sum()),
        "noise": int(not true),
        "false alarm": int(not true and len(sets) > 0),
    }


def run():
    rows = []
    for title, genes, replicates in designs():
        results = [replicate(genes, seed) for seed in range(replicates)]
        n = {key: sum(result[key] for result in results) for key in results[0]}
        shares = (
            ("right", "sets"),
            ("in a set", "true"),
            ("alone", "true"),
            ("false alarm", "noise"),
        )
        cells = [f"{n[part]} of {n[whole]}" for part, whole in shares]
        rows.append([title, f"{len(genes)} × {GENES}", cells[0], n["several"], *cells[1:]])
    header = ["genes", "size", "sets with a true gene", "sets of several genes"]
    header += ["true genes in a set", "true genes with inclusion ≥ 0.95", "pure noise with a set"]
    return table(header, rows)
