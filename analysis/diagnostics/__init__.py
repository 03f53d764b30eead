"""Pictures of the diagnostics that the methods return as data."""
