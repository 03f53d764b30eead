"""What a study does next: its cells, their settings, and the work that can start."""
