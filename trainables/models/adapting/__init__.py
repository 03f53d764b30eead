"""Making a model, its data and its objective agree, so that every method can work on them."""
