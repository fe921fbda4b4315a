"""Average predictions, comparisons, marginal effects and doses, all from one mechanism.

Each reported number is an `Estimand`: a function of the average probability over a `Population` of
rows, under some counterfactuals. `estimation.estimate` evaluates estimands at joint draws of the
posterior, and `tables.Averaged` summarizes them. Start reading at `averages`.
"""
