"""Deciding how much each layer loses, by the error that calibration predicts."""
