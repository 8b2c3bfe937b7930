"""Maximum likelihood: the solver, and the log-likelihoods that it maximises."""
