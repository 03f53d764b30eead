"""Finding the groups of units that must be removed together, and proving that each can be cut."""
