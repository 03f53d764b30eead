"""What runs only on a Ray worker: the Trainable, its device, and the check of its node."""
