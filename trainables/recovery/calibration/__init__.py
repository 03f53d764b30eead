"""Calibration records what the dense model's layers receive and give, on a few samples."""
