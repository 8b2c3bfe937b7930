"""Python objects as features and as samples."""
