"""Checks of a fit: of its approximation, of its prior, and of its predictions."""
