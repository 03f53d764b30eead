"""The sections of a study file, each as a pydantic model."""
