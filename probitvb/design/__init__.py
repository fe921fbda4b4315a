"""The standardized design matrix, as an operator that works in blocks."""
