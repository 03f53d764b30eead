"""Koopman pruning masks weights by the modes of their training. `method.py` is the place to start."""
