"""Reading texts, and turning them into a model's tokens."""
