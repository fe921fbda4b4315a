"""Average predictions, comparisons and marginal effects."""
