"""What all other parts stand on: batches, devices, seeds, the user's code and torch's internals."""
