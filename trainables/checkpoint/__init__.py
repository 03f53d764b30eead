"""A stored model's file: writing it, loading it, and proving that it gives the same outputs."""
