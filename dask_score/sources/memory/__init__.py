"""Python objects as features and as samples."""

from dask_score.sources.memory.indexes import index_mismatch
from dask_score.sources.memory.inputs import open_objects

__all__ = ["index_mismatch", "open_objects"]
