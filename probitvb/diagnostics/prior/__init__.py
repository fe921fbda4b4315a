"""Checks of the prior against the data, which every fit runs."""
