"""EP integrated over group covariances, cutpoints and learnt prior scales."""
