"""What a fit offers: coefficients, predictions, effects, tables, plots and files."""
