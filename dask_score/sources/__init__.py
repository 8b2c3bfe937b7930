"""One small reader for each format, behind the interfaces in `base`."""
