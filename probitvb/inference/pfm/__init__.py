"""Partially-factorized variational Bayes."""
