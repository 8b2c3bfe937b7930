"""Everything that needs only the samples: checking them, coding them, and fitting the null models."""
