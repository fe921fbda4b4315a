"""Saved fits: what a file holds, and how it is opened again."""
