"""A finished model: its file, its export and its latency."""
