"""The one mechanism behind marginal effects, average predictions and their comparisons.

A *scene* is what is averaged over the rows: the probability under some setting of variables, or
its slope in one variable. A *target* makes reported numbers of the averages of a few scenes.
`estimate` evaluates targets at draws of the model's parameters, and summarizes them.
"""
