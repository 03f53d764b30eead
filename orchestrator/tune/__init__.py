"""The search as one Ray Tuner: our searcher and scheduler, on Tune's base classes."""
