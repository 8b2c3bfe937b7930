"""Find the features that are associated with a response, at any scale."""

__version__ = "0.1.0"
