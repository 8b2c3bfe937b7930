"""AnnData's conventions."""
