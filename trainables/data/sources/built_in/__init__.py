"""The built-in data sets, which a study asks for by name."""
