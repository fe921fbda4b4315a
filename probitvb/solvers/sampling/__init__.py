"""The Markov chains behind `Exact`."""
