"""The one training loop, its checkpoints, and the stages that trials share."""
