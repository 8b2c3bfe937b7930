"""Statistics: arrays in and out. Nothing here knows of Dask or of files."""
