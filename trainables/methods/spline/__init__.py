"""Spline pruning removes the units that repeat another's line. `method.py` is the place to start."""
