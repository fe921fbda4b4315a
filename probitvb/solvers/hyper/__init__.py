"""EP over hyperparameters: learning scales, and integrating over covariances and cutpoints."""
