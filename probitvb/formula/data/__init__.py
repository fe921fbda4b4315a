"""Frames and columns of any kind, read into plain tables."""
