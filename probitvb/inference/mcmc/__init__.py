"""The Markov chain samplers behind method="exact", and the posterior of their draws."""
