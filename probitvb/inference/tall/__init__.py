"""Fitting rows that stay with Dask's workers, through a calibrated sample of them."""
