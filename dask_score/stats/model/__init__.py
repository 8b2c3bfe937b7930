"""A response's model: its samples, its covariates and its parameters."""
