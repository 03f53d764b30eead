"""What a user would write without prunetune. Each runs in a process of its own."""
