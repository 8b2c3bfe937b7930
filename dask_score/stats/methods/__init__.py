"""The tests. `registry.py` lists them."""
