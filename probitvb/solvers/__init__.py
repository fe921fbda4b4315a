"""Algorithms that turn a design, a response and a prior into a posterior."""
