"""The steps from inputs as the user's data holds them to the model's, which an export includes."""
