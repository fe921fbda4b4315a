"""The skew that EP's Gaussian leaves out: of marginals, of moments and of joint draws."""
