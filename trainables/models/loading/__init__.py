"""Reading networks and weights that were made elsewhere. No code in a file of weights is ever run."""
