"""What a study asks for: the file's schema, each method's settings and ranges, and the presets."""
