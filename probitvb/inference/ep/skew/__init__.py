"""Corrections for the skewness that EP's Gaussian leaves out."""
