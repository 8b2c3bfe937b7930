"""`convert`: tables and arrays rewritten as well-chunked Zarr."""
