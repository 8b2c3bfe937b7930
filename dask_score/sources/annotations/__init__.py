"""Columns that describe the features in the results: `features.annotations`."""
