"""Spectral pruning removes the units with small eigenvalues. `method.py` is the place to start."""
