"""The refit gives each pruned layer the weights that best restore its old outputs."""
