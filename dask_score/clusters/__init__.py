"""Where work runs: the resources granted, and local, remote and queue clusters."""
