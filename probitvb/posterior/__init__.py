"""Distributions of the coefficients and of linear functionals of them."""
