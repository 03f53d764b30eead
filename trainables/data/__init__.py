"""The mechanics of data: splits, batches and normalisation. `sources` reads it."""
