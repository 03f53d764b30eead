"""For each paper, its published figures beside ours, and whether its claims held."""
