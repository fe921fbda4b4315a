"""The one mechanism behind marginal effects, average predictions and their comparisons.

A *scene* is what is averaged over the rows: the probability under some setting of variables, or
its slope in one variable. An *estimand* makes reported numbers of the averages of a few scenes.
`estimate` evaluates estimands at draws of the model's parameters, and summarizes them.
"""
