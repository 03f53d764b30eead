"""Shipping a trial's model: writing the file, describing its inputs, and making it 8-bit."""
