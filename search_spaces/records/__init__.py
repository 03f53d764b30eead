"""What a study stores beside its file: its facts, and the columns of its results."""
