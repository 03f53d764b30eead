"""Winning back what pruning takes: calibration, refitting, the allocation of widths, and distillation."""
