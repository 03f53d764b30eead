"""`prunetune.prune`: one method on a model in memory. `pruning.py` is the place to start."""
