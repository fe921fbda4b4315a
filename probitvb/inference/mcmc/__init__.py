"""The Markov chains behind method="exact"."""
