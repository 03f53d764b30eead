"""EDMD replaces a span of layers by a Koopman matrix. `method.py` is the place to start."""
