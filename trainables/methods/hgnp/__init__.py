"""HGNP removes units in rounds, under a penalty on curvature. `method.py` is the place to start."""
