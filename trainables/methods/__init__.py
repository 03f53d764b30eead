"""The pruning methods, in plain PyTorch."""
