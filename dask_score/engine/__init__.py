"""The plan, the Dask map-reduce, and clusters."""
