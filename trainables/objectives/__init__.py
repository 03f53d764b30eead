"""What a model is trained by and judged by: classification, regression, or the user's own task."""
