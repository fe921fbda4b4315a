"""The Gaussian algebra that all methods share, in primal, dual and block forms."""
