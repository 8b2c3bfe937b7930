"""Zarr 2 and 3 stores as features and as samples."""
