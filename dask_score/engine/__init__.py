"""The plan, and the Dask map-reduce that follows it."""
