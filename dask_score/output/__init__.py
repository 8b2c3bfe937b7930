"""The output folder: parts, the result table and the record of a run."""
