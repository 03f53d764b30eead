"""Writing a model as a file that runs without prunetune, and checking that file."""
