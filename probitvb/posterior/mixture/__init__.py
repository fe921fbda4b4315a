"""The posterior with group covariances and cutpoints integrated out."""
