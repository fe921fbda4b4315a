"""How well a model predicts and fits its data."""
