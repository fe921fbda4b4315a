"""Expectation propagation under a spike-and-slab prior."""
