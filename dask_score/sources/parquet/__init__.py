"""Parquet files as features and as samples."""
