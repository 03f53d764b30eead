"""Calibration and the refit for a language model, which hold only one block's statistics at a time."""
