"""The plan, the Dask map-reduce, clusters and batch submission."""
