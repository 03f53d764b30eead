"""Reading torch Datasets and DataLoaders, and the data that `prunetune.prune` is handed."""
