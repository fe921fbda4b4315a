"""Migrations of the files of earlier releases."""
