"""The numbers that a fit offers, as functions of it."""
