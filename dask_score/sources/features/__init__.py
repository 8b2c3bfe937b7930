"""The features of any format: which are chosen, and how their values are read."""
