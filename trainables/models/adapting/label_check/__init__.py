"""Checking trained weights against the labels that come with them. `verdict.py` is the place to start."""
