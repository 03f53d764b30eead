"""A pruned model in the user's own code: saved, loaded into their class, and trained with its masks held."""
