"""The likelihoods, and each method of fitting with its own posterior."""
